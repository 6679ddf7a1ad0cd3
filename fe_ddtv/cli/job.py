"""One input restored into one output."""

import math
import os
import time
from argparse import Namespace
from contextlib import closing
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import fe_ddtv

from ..arrays.memory import budget_for, in_bytes, room_in
from ..io.field import Companion, Field, like_frames, matching_frame
from ..io.memory import default_budget, shortage
from ..io.output import Output, on_root
from ..io.picture import FileError, Picture, Whole, note, size
from ..io.psf import load_kernel
from ..io.slices import open_picture
from ..options import Options
from ..parallel import Ranks, collective
from ..streaming import obstacle
from . import plot
from .console import Bar, Console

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
        flags = {"ddtv_rtol": arguments.rtol, "ddtv_memory": arguments.memory}
        flags["ddtv_scratch"] = arguments.scratch
        with collective(comm):
            self.options = Options(
                {key: value for key, value in flags.items() if value is not None}
            )
            picture = open_picture(source, arguments.dataset)
            labels, fills = (arguments.command == name for name in ("segment", "inpaint"))
            self.couples = labels or arguments.tv == "isotropic"
            self.field = Field(
                picture, arguments.channel_axis, arguments.spacing, self.couples, arguments.axes
            )
            lacks = None
            if not (arguments.no_memory_check or self.options["memory"]):
                lacks = shortage(self.field, ranks, neighbours, self._memory_factor())
            self.output = Output(
                destination, self.field, arguments.overwrite, arguments.dtype, labels, fills
            )
            self._open = cache(open_picture)
            if arguments.command == "deblur":
                self._kernel = load_kernel(arguments.kernel, self.field.spacing)
            keywords = self._keywords(self.field)
        self.memory = self._budget(keywords, lacks, neighbours)
        on_root(comm, self._check_destinations)

    def _budget(self, keywords: dict[str, Any], lacks: str | None, neighbours: int) -> float | None:
        """Return the solver's ``ddtv_memory``, which it gets unasked if the machine `lacks` any."""
        layout, budget, picture = Ranks(self.comm), self.options["memory"], self.field.picture
        if lacks := next(filter(None, layout.gather(lacks)), None):
            budget = -layout.max(-default_budget(neighbours))
            is_denoising = self.arguments.command == "denoise"
            if reason := obstacle(keywords, self.options) if is_denoising else "except for denoise":
                raise FileError(
                    f"{lacks}, and {reason} it cannot go block by block; spread it over more "
                    "machines with mpiexec, or try anyway with --no-memory-check"
                )
        if budget is None:
            return None
        whole = (
            isinstance(picture.load, Whole)
            * math.prod(picture.shape)
            * picture.encoding.dtype.itemsize
        )
        # The output is put together when the solve has freed its memory.
        needed = 2 * max(whole, self.output.memory_needed)
        if needed > room_in(budget):
            path = picture.path if needed == 2 * whole else self.output.picture.path
            problem = (
                f"the format of {path} holds an image or a page as a whole, which needs "
                f"{in_bytes(budget_for(needed))} of memory; use .npy, HDF5 or Zarr"
            )
            raise FileError(f"{lacks}; {problem}" if lacks else problem)
        if lacks:
            note(f"{lacks}, so it is solved block by block, within {in_bytes(budget)}")
        return budget - whole

    def _memory_factor(self) -> float:
        """Return roughly how much more the solve needs than plain denoising by ``auto``."""
        method = 1 if self.options["type"] == "auto" else 3
        return method + (8 if self.arguments.command == "deblur" else 0)

    def _keywords(self, field: Field) -> dict[str, Any]:
        """Return the library's arguments for a frame. Without a flag, one keeps its default."""
        arguments, open_picture = self.arguments, self._open
        given: dict[str, Any] = {name: getattr(arguments, name, None) for name in _KEYWORDS}
        given |= {"channel_axis": field.channel_axis, "spacing": field.spacing}
        for name in ("weight", "data_weight"):
            if isinstance(given[name], Path):
                flag = f"--{name.replace('_', '-')}"
                if not given[name].exists():
                    raise ValueError(f"{flag} {given[name]} is neither a number nor a file")
                given[name] = Companion(open_picture(given[name]), field, flag)
        if arguments.initial:
            picture = like_frames(open_picture(arguments.initial), field)
            guess = matching_frame(
                Field(picture, arguments.channel_axis, None, self.couples, arguments.axes), field
            )
            if guess.shape != self.output.shape:
                raise ValueError(
                    f"--initial {arguments.initial} is {size(guess.shape)}, "
                    f"but the result is {size(self.output.shape)}"
                )
            given["initial"] = guess
        if arguments.command == "deblur":
            given["kernel"] = self._kernel
        if arguments.command == "inpaint" and arguments.mask:
            given["missing"] = Companion(open_picture(arguments.mask), field, "--mask", mask=True)
        elif arguments.command == "inpaint" and not _can_mark(field.picture):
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
        output, comm, frames = self.output, self.comm, self.field.each_frame()
        frames.insert(0, frames.pop(self._leading(frames)))
        results, common, panels = [], dict[str, Any](), None
        with closing(output):
            for k, frame in enumerate(frames, 1):
                output.frame = frame
                if len(frames) > 1 and on_root(comm, partial(_is_empty, frame)):
                    on_root(comm, partial(output.leave, frame))
                else:
                    results.append(
                        result := self._solve(frame, common, console, f"{k}/{len(frames)}")
                    )
                    if not common and result["weight"]:
                        common = {
                            "weight": result["weight"],
                            "sigma": result["noise"],
                            "means": result["means"],
                        }
                output.flush(comm)
                # The input is sampled first, because the output may replace it.
                if self.figure and results and panels is None:
                    panels = on_root(comm, partial(plot.panels, frame, output, results[0]["means"]))
            if not results:
                raise ValueError(f"no frame of {self.field.picture.path} has any data")
            output.write(comm)
        facts = self._facts(results) | {"frames": len(frames)}
        if self.figure and panels:
            draw = partial(
                plot.draw, self.figure, panels, results[0]["history"], self.options["rtol"]
            )
            on_root(comm, partial(draw, self.arguments.overwrite))
        return facts

    def _leading(self, frames: list[Field]) -> int:
        """Return which frame makes the choices for all: the middle one, or one that has objects."""
        if self.arguments.command == "denoise" or len(frames) == 1:
            return len(frames) // 2
        some = np.unique(np.linspace(0, len(frames) - 1, 16).round()).astype(int).tolist()
        return on_root(self.comm, lambda: max(some, key=lambda k: _contrast(frames[k])))

    def _solve(self, frame: Field, common: dict[str, Any], console: Console, count: str) -> Any:
        """Solve a frame into the output. Return the result's attributes, without its arrays."""
        name = frame.picture.path.name + f" {count}" * bool(frame.frames)
        parameters: dict[str, Any] = {
            "ddtv_memory": self.memory,
            "ddtv_scratch": self.options["scratch"],
        }
        parameters = {key: value for key, value in parameters.items() if value}
        # Lines of the solver's own monitor would overwrite the progress bar.
        if not self.options["monitor"]:
            parameters["ddtv_monitor"] = Bar(console, name, self.options["rtol"])
        with collective(self.comm):
            keywords = self._keywords(frame) | {k: v for k, v in common.items() if v is not None}
        result = getattr(fe_ddtv, self.arguments.command)(
            frame,
            **keywords,
            solver_parameters=parameters,
            comm=self.comm,
            out=self.output,
        )
        names = ("weight", "energy", "gap", "iterations", "converged", "reason", "history", "noise")
        means = result.means and np.asarray(result.means, float).tolist()
        facts = {name: getattr(result, name) for name in names} | {"means": means}
        facts["rounded_gap"] = result._quantised_gap
        return facts if isinstance(result.weight, float) else facts | {"weight": None}

    def _facts(self, results: list[dict[str, Any]]) -> dict[str, Any]:
        """Return the summary: the frames' total energy, and the worst of their ends."""
        field, given = self.field, self.arguments.weight
        first = next((result for result in results if result["weight"]), results[0])
        worst = min(results, key=lambda result: result["converged"])
        facts = {
            "input": str(field.picture.path),
            "output": str(self.output.picture.path),
            "shape": field.shape,
            "channel_axis": field.channel_axis,
            "spacing": field.spacing,
            "weight": str(given) if isinstance(given, Path) else float(first["weight"]),
            "energy": float(sum(result["energy"] for result in results)),
            "gap": float(np.max([result["gap"] for result in results])),
            "iterations": int(max(result["iterations"] for result in results)),
            "converged": bool(worst["converged"]),
            "reason": worst["reason"],
            "time": time.perf_counter() - self.start,
        }
        if first["rounded_gap"] is not None:
            facts["rounded_gap"] = float(np.max([result["rounded_gap"] for result in results]))
            facts["dtype"] = self.output.picture.encoding.dtype.name
        if first["means"]:
            facts["means"] = first["means"]
        if noise := first["noise"]:
            facts["noise"] = {
                "sigma": noise.sigma.tolist(),
                "correlated": noise.correlated,
                "varying": bool(any(map(np.ptp, noise.levels))),
            }
        return facts


def _contrast(frame: Field) -> float:
    """Return how much a frame varies, from about a million of its values."""
    stride = math.ceil((math.prod(frame.shape) / 2**20) ** (1 / frame.ndim))
    values = np.ma.masked_invalid(frame[(slice(None, None, stride),) * frame.ndim]).compressed()
    return float(values.std(dtype=float)) if values.size else 0.0


def _is_empty(frame: Field) -> bool:
    """Tell whether a frame has no data at all; its first slab mostly settles that."""
    if not (frame.picture.nodata or frame.picture.valid):
        return False
    return all(np.ma.getmaskarray(frame[k : k + 16]).all() for k in range(0, frame.shape[0], 16))


def _can_mark(picture: Picture) -> bool:
    return picture.encoding.dtype.kind == "f" or bool(picture.nodata or picture.valid)


def _ranks_on_this_machine(comm: Any) -> int:
    from mpi4py import MPI

    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count: int = machine.size
    machine.Free()
    return count
