"""One input restored into one output."""

from __future__ import annotations

import math
import os
import time
from argparse import Namespace
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..arrays.call import ArrayCall
from ..arrays.checked import CheckedCall
from ..arrays.memory import budget_for, in_bytes, need, need_of_data, room_in
from ..arrays.request import Request
from ..imaging import solved
from ..io.field import Companion, Field, like_frames, matching_frame
from ..io.memory import default_budget, shortage
from ..io.output import Output, on_root
from ..io.picture import FileError, Picture, Whole, note, size
from ..io.psf import Corrections, load_kernel
from ..io.slices import open_picture
from ..options import Options
from ..parallel import Ranks, collective
from ..parallel.communicator import Communicator
from ..problems.traits import Traits
from ..result import Noise, Record, Result, Trial
from ..streaming import obstacle
from . import plot
from .console import Bar, Console

if TYPE_CHECKING:
    from mpi4py import MPI

# The flags that are arguments of the library as they stand. A command may lack some.
_FLAGS = ("sigma", "tv", "fidelity", "bounds", "means", "boundary", "smoothing", "rtol")
# What is kept of each frame: its `Field`, and its `_Outcome` with the history of the solve.
_BYTES_PER_FRAME = 4096


class _Outcome(NamedTuple):
    """A frame's `Result` without its arrays. `weight` is None if it was a file."""

    weight: float | None
    energy: float
    gap: float
    rounded_gap: float | None
    iterations: int
    converged: bool
    reason: str
    history: list[Record]
    noise: Noise | None
    means: list[float] | None
    trials: list[Trial]

    @classmethod
    def of(cls, result: Result) -> _Outcome:
        return cls(
            result.weight if isinstance(result.weight, float) else None,
            result.energy,
            result.gap,
            result._quantised_gap,
            result.iterations,
            result.converged,
            result.reason,
            cast(list[Record], result.history),
            result.noise if isinstance(result.noise, Noise) else None,
            None if result.means is None else np.asarray(result.means, float).tolist(),
            result.trials or [],
        )


class Job:
    """Checks all that can be checked from headers when it is made, and solves in `run`.

    Attributes
    ----------
    memory
        The solver's ``ddtv_memory``, or None. It gets one unasked if the machine lacks memory.
    """

    def __init__(
        self,
        arguments: Namespace,
        source: Path,
        destination: Path,
        figure: Path | None,
        comm: Communicator,
    ) -> None:
        self.arguments = arguments
        self.figure = figure
        self.comm = comm
        self.start = time.perf_counter()
        self._neighbours = 1 if comm is None else _ranks_on_this_machine(comm)
        self._open = cache(open_picture)
        flags = {
            "ddtv_rtol": arguments.rtol,
            "ddtv_memory": arguments.memory,
            "ddtv_scratch": arguments.scratch,
        }
        labels = arguments.command == "segment"
        fills = arguments.command == "inpaint"
        self.couples = labels or arguments.tv == "isotropic"
        with collective(comm):
            self.options = Options({k: value for k, value in flags.items() if value is not None})
            picture = open_picture(source, arguments.dataset)
            self.field = Field(
                picture, arguments.channel_axis, arguments.spacing, self.couples, arguments.axes
            )
            self._require_room_for_frames()
            self.output = Output(
                destination, self.field, arguments.overwrite, arguments.dtype, labels, fills
            )
            if arguments.command == "deblur":
                self._kernel = self._load_kernel()
            request = self._request(self.field)
        self.memory: float | None = None
        self._depends_on_data = False
        if self.options["memory"] is not None:
            self.memory = self._left_for_the_solve(self.options["memory"])
        elif not arguments.no_memory_check:
            self._check_memory(request)
        on_root(comm, self._check_destinations)

    def _load_kernel(self) -> np.ndarray:
        arguments = self.arguments
        corrections = Corrections(
            arguments.kernel_scale, arguments.centre_kernel, arguments.subtract_kernel_offset
        )
        return load_kernel(arguments.kernel, self.field.spacing, self.field, corrections)

    def _frame_count(self) -> int:
        return math.prod(self.field.picture.shape[axis] for axis in self.field.frames)

    def _require_room_for_frames(self) -> None:
        """Refuse a file with so many frames that even a list of them would not fit."""
        count = self._frame_count()
        lacks = shortage(count * _BYTES_PER_FRAME, self._neighbours)
        if lacks and count > 1 and not self.arguments.no_memory_check:
            raise FileError(f"{self._name()} has {count} frames, and the record of them {lacks}")

    def _name(self) -> str:
        picture = self.field.picture
        return f"{picture.path} ({size(picture.shape)})"

    def _check_memory(self, request: Request) -> None:
        """Tell from the header whether a frame fits into the machine, or whether its data must."""
        checked = CheckedCall(request)
        self._fall_back_on_blocks(request, self._lacks(need(checked)))
        if self.memory is None:
            self._depends_on_data = self._lacks(need(checked, Traits.worst())) is not None

    def _lacks(self, solve: float) -> str | None:
        """Say what any rank's machine lacks for a solve that needs so many bytes."""
        # Only rank 0 puts the output together.
        lacks = shortage(solve + self._input_held(), self._neighbours, self.output.memory_needed)
        lacks = next(filter(None, Ranks(self.comm).gather(lacks)), None)
        return None if lacks is None else f"{self._name()} {lacks}"

    def _fall_back_on_blocks(self, request: Request, lacks: str | None) -> None:
        """Set a budget if the machine `lacks` memory, or refuse what cannot go by blocks."""
        if lacks is None:
            return
        reason = obstacle(request, self.options)
        if reason is not None:
            raise FileError(
                f"{lacks}, and {reason} it cannot go block by block; spread it over more "
                "machines with mpiexec, or try anyway with --no-memory-check"
            )
        budget = -Ranks(self.comm).max(-default_budget(self._neighbours))
        self.memory = self._left_for_the_solve(budget, f"{lacks}; ")
        self._depends_on_data = False
        note(f"{lacks}, so it is solved block by block, within {in_bytes(budget)}")

    def _input_held(self) -> int:
        """Return the bytes of an input whose format can only be read as a whole."""
        picture = self.field.picture
        if not isinstance(picture.load, Whole):
            return 0
        return math.prod(picture.shape) * picture.encoding.dtype.itemsize

    def _left_for_the_solve(self, budget: float, context: str = "") -> float:
        """Return what the files leave of a budget, or refuse a format that needs too much."""
        held = self._input_held()
        # The output is put together when the solve has freed its memory.
        needed = 2 * max(held, self.output.memory_needed)
        if needed > room_in(budget):
            picture = self.field.picture if needed == 2 * held else self.output.picture
            raise FileError(
                f"{context}the format of {picture.path} holds an image or a page as a whole, which "
                f"needs {in_bytes(budget_for(needed))} of memory; use .npy, HDF5 or Zarr"
            )
        return budget_for(room_in(budget) - held) if held else budget

    def _request(self, field: Field) -> Request:
        """Return the library's arguments for a frame. Without a flag, one keeps its default."""
        arguments = self.arguments
        flags = {name: getattr(arguments, name, None) for name in _FLAGS}
        request = Request(
            field,
            self._number_or_file("weight", field),
            task=arguments.command,
            data_weight=self._number_or_file("data_weight", field),
            channel_axis=field.channel_axis,
            spacing=field.spacing,
            comm=self.comm,
            out=self.output,
            **{name: value for name, value in flags.items() if value is not None},
        )
        if arguments.initial:
            request.initial = self._first_guess(field)
        if arguments.command == "deblur":
            from ..model.inverse.kernel import operator_of

            request.kernel = self._kernel
            request.operator = operator_of(self._kernel, request.boundary)
        elif arguments.command == "inpaint" and arguments.mask:
            request.missing = Companion(self._open(arguments.mask), field, "--mask", mask=True)
        elif arguments.command == "inpaint" and not _can_mark(field.picture):
            raise ValueError(f"{field.picture.path} cannot mark missing cells by NaN: give --mask")
        return request

    def _number_or_file(self, name: str, field: Field) -> float | str | Companion | None:
        given = getattr(self.arguments, name, None)
        if not isinstance(given, Path):
            return given
        flag = f"--{name.replace('_', '-')}"
        if not given.exists():
            raise ValueError(f"{flag} {given} is neither a number nor a file")
        return Companion(self._open(given), field, flag)

    def _first_guess(self, field: Field) -> Field:
        arguments = self.arguments
        picture = like_frames(self._open(arguments.initial), field)
        whole = Field(picture, arguments.channel_axis, None, self.couples, arguments.axes)
        guess = matching_frame(whole, field)
        if guess.shape != self.output.shape:
            raise ValueError(
                f"--initial {arguments.initial} is {size(guess.shape)}, "
                f"but the result is {size(self.output.shape)}"
            )
        return guess

    def _check_destinations(self) -> None:
        self.output.check()
        if self.figure:
            others = (self.field.picture.path, self.output.picture.path)
            if os.path.realpath(self.figure) in map(os.path.realpath, others):
                raise ValueError(f"--plot {self.figure} would replace the input or the result")
            plot.check(self.figure, self.arguments.overwrite)

    def run(self, console: Console) -> dict[str, object]:
        """Solve, write, and return the facts for the summary."""
        output = self.output
        comm = self.comm
        frames = self.field.each_frame()
        frames.insert(0, frames.pop(self._leading(frames)))
        outcomes: list[_Outcome] = []
        leader = None
        panels = None
        with closing(output):
            for k, frame in enumerate(frames, 1):
                output.frame = frame
                if len(frames) > 1 and on_root(comm, partial(_is_empty, frame)):
                    on_root(comm, partial(output.leave, frame))
                else:
                    outcomes.append(self._solve(frame, leader, console, f"{k}/{len(frames)}"))
                    if leader is None and outcomes[-1].weight:
                        leader = outcomes[-1]
                output.flush(comm)
                # The input is sampled first, because the output may replace it.
                if self.figure and outcomes and panels is None:
                    panels = on_root(comm, partial(plot.panels, frame, output, outcomes[0].means))
            if not outcomes:
                raise ValueError(f"no frame of {self.field.picture.path} has any data")
            output.write(comm)
        facts = self._facts(outcomes) | {"frames": len(frames)}
        if self.figure and panels:
            chooser = leader or outcomes[0]
            history = outcomes[0].history
            curves = plot.Curves(history, self.options["rtol"], chooser.trials, chooser.weight)
            on_root(comm, partial(plot.draw, self.figure, panels, curves, self.arguments.overwrite))
        return facts

    def _leading(self, frames: list[Field]) -> int:
        """Return which frame makes the choices for all: the middle one, or one that has objects."""
        # Gaussian noise shows in any frame. Counts and a blur need a frame with objects.
        measures_noise = (
            self.arguments.command == "denoise" and self.arguments.fidelity != "poisson"
        )
        if measures_noise or len(frames) == 1:
            return len(frames) // 2
        some = np.unique(np.linspace(0, len(frames) - 1, 16).round()).astype(int).tolist()
        return on_root(self.comm, lambda: max(some, key=lambda k: _contrast(frames[k])))

    def _solve(
        self, frame: Field, leader: _Outcome | None, console: Console, count: str
    ) -> _Outcome:
        """Solve a frame into the output, with the choices of the `leader` if there is one."""
        with collective(self.comm):
            request = self._request(frame)
        if leader is not None:
            request.weight = leader.weight
            request.sigma = leader.noise or request.sigma
            request.means = leader.means or request.means
        if self._depends_on_data:
            needed = need_of_data(ArrayCall(CheckedCall(request)))
            self._fall_back_on_blocks(request, self._lacks(needed))
        given = {"ddtv_memory": self.memory, "ddtv_scratch": self.options["scratch"]}
        parameters = {key: value for key, value in given.items() if value}
        # Lines of the solver's own monitor would overwrite the progress bar.
        if not self.options["monitor"]:
            name = frame.picture.path.name
            label = f"{name} {count}" if frame.frames else name
            parameters["ddtv_monitor"] = Bar(console, label, self.options["rtol"])
        return _Outcome.of(solved(replace(request, solver_parameters=parameters)))

    def _facts(self, outcomes: list[_Outcome]) -> dict[str, object]:
        """Return the summary: the frames' total energy, and the worst of their ends."""
        field = self.field
        given = self.arguments.weight
        first = next((outcome for outcome in outcomes if outcome.weight), outcomes[0])
        worst = min(outcomes, key=lambda outcome: outcome.converged)
        facts: dict[str, object] = {
            "input": str(field.picture.path),
            "output": str(self.output.picture.path),
            "shape": field.shape,
            "channel_axis": field.channel_axis,
            "spacing": field.spacing,
            "weight": str(given) if isinstance(given, Path) else first.weight,
            "energy": float(sum(outcome.energy for outcome in outcomes)),
            "gap": float(np.max([outcome.gap for outcome in outcomes])),
            "iterations": int(max(outcome.iterations for outcome in outcomes)),
            "converged": bool(worst.converged),
            "reason": worst.reason,
            "time": time.perf_counter() - self.start,
        }
        if first.rounded_gap is not None:
            gaps = np.array([outcome.rounded_gap for outcome in outcomes], float)
            facts["rounded_gap"] = float(gaps.max())
            facts["dtype"] = self.output.picture.encoding.dtype.name
        if first.means:
            facts["means"] = first.means
        if first.trials:
            facts["trials"] = [
                {"weight": float(trial.weight), "score": float(trial.score)}
                for trial in first.trials
            ]
        if first.noise is not None:
            facts["noise"] = {
                "sigma": first.noise.sigma.tolist(),
                "correlated": first.noise.correlated,
                "varying": bool(any(map(np.ptp, first.noise.levels))),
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


def _ranks_on_this_machine(comm: MPI.Intracomm) -> int:
    from mpi4py import MPI

    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count: int = machine.size
    machine.Free()
    return count
