"""One input restored into one output."""

import os
import time
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fe_ddtv

from ..io.field import Companion, Field
from ..io.memory import check_memory
from ..io.output import Output, on_root
from ..io.picture import size
from ..io.psf import load_kernel
from ..io.slices import open_picture
from ..options import Options
from ..parallel import collective
from . import plot
from .console import Console

_KEYWORDS: tuple[str, ...] = ("weight", "sigma", "tv", "fidelity", "bounds", "means", "boundary")
_KEYWORDS += ("data_weight", "smoothing", "rtol")


class Job:
    """Checks all that can be checked from headers when it is made, and solves in `run`."""

    def __init__(
        self, arguments: Namespace, source: Path, destination: Path, figure: Path | None, comm: Any
    ) -> None:
        self.arguments, self.figure, self.comm = arguments, figure, comm
        self.start = time.perf_counter()
        ranks, neighbours = (1, 1) if comm is None else (comm.size, _ranks_on_this_machine(comm))
        with collective(comm):
            self.options = Options({} if arguments.rtol is None else {"ddtv_rtol": arguments.rtol})
            picture = open_picture(source, arguments.dataset)
            self.field = Field(picture, arguments.channel_axis, arguments.spacing)
            if not arguments.no_memory_check:
                check_memory(self.field, ranks, neighbours, self._memory_factor())
            labels = arguments.command == "segment"
            self.output = Output(
                destination, self.field, arguments.overwrite, arguments.dtype, labels
            )
            self.keywords = self._keywords()
        on_root(comm, self._check_destinations)

    def _memory_factor(self) -> float:
        """Return roughly how much more the solve needs than plain denoising by ``auto``."""
        method = 1 if self.options["type"] == "auto" else 3
        return method + (8 if self.arguments.command == "deblur" else 0)

    def _keywords(self) -> dict[str, Any]:
        """Return the library's arguments. A flag that was not given leaves it its default."""
        arguments, field = self.arguments, self.field
        given: dict[str, Any] = {name: getattr(arguments, name, None) for name in _KEYWORDS}
        given |= {"channel_axis": field.channel_axis, "spacing": field.spacing}
        for name in ("weight", "data_weight"):
            if isinstance(given[name], Path):
                flag = f"--{name.replace('_', '-')}"
                if not given[name].exists():
                    raise ValueError(f"{flag} {given[name]} is neither a number nor a file")
                given[name] = Companion(open_picture(given[name]), field, flag)
        if arguments.initial:
            guess = Field(open_picture(arguments.initial), arguments.channel_axis)
            if guess.shape != self.output.shape:
                raise ValueError(
                    f"--initial {arguments.initial} is {size(guess.shape)}, "
                    f"but the result is {size(self.output.shape)}"
                )
            given["initial"] = guess
        if arguments.command == "deblur":
            given["kernel"] = load_kernel(arguments.kernel, field.spacing)
        if arguments.command == "inpaint" and arguments.mask:
            given["missing"] = Companion(open_picture(arguments.mask), field, "--mask", mask=True)
        elif arguments.command == "inpaint" and field.picture.encoding.dtype.kind != "f":
            raise ValueError(f"{field.picture.path} cannot mark missing cells by NaN: give --mask")
        return {name: value for name, value in given.items() if value is not None}

    def _check_destinations(self) -> None:
        self.output.check()
        if self.figure:
            others = (self.field.picture.path, self.output.picture.path)
            if os.path.realpath(self.figure) in map(os.path.realpath, others):
                raise ValueError(f"--plot {self.figure} would replace the input or the result")
            plot.check(self.figure, self.arguments.overwrite)

    def run(self, console: Console) -> dict[str, Any]:
        """Solve, write, and return the facts for the summary."""
        field, output, comm = self.field, self.output, self.comm
        source = field.picture.path
        monitor = partial(console.progress, name=source.name, target=self.options["rtol"])
        result = getattr(fe_ddtv, self.arguments.command)(
            field,
            **self.keywords,
            # Lines of the solver's own monitor would overwrite the progress bar.
            solver_parameters={} if self.options["monitor"] else {"ddtv_monitor": monitor},
            comm=comm,
            out=output,
        )
        varying = isinstance(self.arguments.weight, Path)
        facts = {
            "input": str(source),
            "output": str(output.picture.path),
            "shape": field.shape,
            "channel_axis": field.channel_axis,
            "spacing": field.spacing,
            "weight": str(self.arguments.weight) if varying else float(result.weight),
            "energy": float(result.energy),
            "gap": float(result.gap),
            "iterations": int(result.iterations),
            "converged": bool(result.converged),
            "reason": result.reason,
        }
        if self.arguments.command == "segment":
            facts["means"] = np.asarray(result.means, float).tolist()
        history = result.history
        del result  # frees the solver's arrays before the output is encoded

        # The input is sampled first, because the output may replace it.
        panels = plot.panels(field, output, facts.get("means"), comm) if self.figure else None
        output.write(comm)
        facts["time"] = time.perf_counter() - self.start
        if self.figure and panels:
            draw = partial(plot.draw, self.figure, panels, history, self.options["rtol"])
            on_root(comm, partial(draw, self.arguments.overwrite))
        return facts


def _ranks_on_this_machine(comm: Any) -> int:
    from mpi4py import MPI

    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count: int = machine.size
    machine.Free()
    return count
