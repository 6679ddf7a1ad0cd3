"""The solve of a batch.

Small members that are alike are stacked and solved as one, since a solve has a fixed cost. A stack
stops on its total gap, so those of its members that miss their own go on in another.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from ...parallel import ThreadPool, collective
from ...parallel.communicator import Ranks
from ...parallel.threads import default_threads, even_parts
from ...problems.restoration import common_solver
from ...result import ConvergenceError, ConvergenceWarning, Result
from ...solver.history import continued
from ...solver.solver import callers_level
from ..blocks import precision
from ..call import is_array
from ..checks import check_output, checked_axes, checked_axis, sliceable
from ..memory import budget_for, in_bytes, room_in
from .answer import Answer, Chunk, Outcome
from .arguments import Arguments, face_sources
from .layout import Box, Layout
from .likeness import Summary, stacks_of
from .members import Members, Stack, Task
from .weights import SAMPLE, Weights

# About the values in a stack.
_STACK = 2**18
_NO_STEP = {"ddtv_stop": "none", "ddtv_max_it": 0}
_NOT_BEGUN = Outcome(0.0, math.inf, 0, False, "", [])


class Batch:
    """The members of a call with `axes`, which has the parameters of `run`."""

    def __init__(
        self,
        task: Task,
        arguments: dict[str, Any],
        axes: Any,
        *,
        image: Any,
        channel_axis: Any,
        spacing: Any,
        initial: Any,
        out: Any,
        comm: Any,
        **call: Any,
    ) -> None:
        self.task = task
        self.weight = arguments["weight"]
        self.ranks = ranks = Ranks(comm)
        scalar = call.get("scalar", False)
        with collective(ranks.comm):
            image = sliceable(image, pairs=not scalar)
            channel = checked_axis(channel_axis, image.shape, 64)
            axes = _differenced(axes, channel, len(image.shape))
            apart = self.parts_channels(task, self.weight, image, channel, axes)
            self.layout = layout = Layout(image.shape, axes, channel, apart)
            self.labels = layout.every_axis(not scalar)
            if out is not None:
                check_output(out, layout.shape_of(self.labels), image.dtype.kind == "c")
            given = arguments | {"spacing": spacing, "initial": initial}
            self.arguments = Arguments(layout, image, given, axes, scalar)
        self.options = options = common_solver(
            ranks.comm, call["solver_parameters"], call["options_prefix"], call["rtol"]
        ).options
        # Ranks share the members out if there are enough, and otherwise solve each together.
        self.shares = ranks.size > 1 and bool(layout.others) and layout.counts[0] >= ranks.size
        self.box = layout.whole
        if self.shares:
            mine = even_parts(0, layout.counts[0], ranks.size)[ranks.rank]
            self.box = (slice(*mine), *layout.whole[1:])
        self.call = call | {"comm": None if self.shares else comm}
        self.call["answer_dtype"] = getattr(out, "dtype", None)
        self.threads = options.get("threads", 1 if ranks.comm else default_threads())
        usual = options["type"] == "auto" and options.stops_on_gap and options["subdomains"] is None
        self.stacks = task.stacks and usual and (self.shares or ranks.size == 1)
        self.room = int(min(_STACK, room_in(options["memory"] or math.inf) / 400))
        # With a budget and an `out`, nothing of the size of all members is kept.
        keeps = options["memory"] is None or out is None
        needed = math.prod(image.shape) * precision(image.dtype).itemsize * (1 + len(axes))
        if options["memory"] and keeps and needed > room_in(options["memory"]) / 2:
            raise ValueError(
                f"the result needs about {in_bytes(budget_for(2 * needed))} of memory, but "
                f"ddtv_memory is {in_bytes(options['memory'])}: give out"
            )
        self.answer = Answer(layout, out, keeps)

    @staticmethod
    def parts_channels(
        task: Task, weight: Any, image: Any, channel_axis: Any, axes: Any = None
    ) -> bool:
        """Tell whether the channels have their own weights per face, and so are members."""
        if not task.stacks or channel_axis is None or not isinstance(weight, tuple):
            return False
        shape = np.shape(image)
        channel = checked_axis(channel_axis, shape, 64)
        layout = Layout(shape, _differenced(axes, channel, len(shape)), channel)
        return any(channel in part.labels for part in face_sources(layout, weight, False) or ())

    def solve(self) -> Result:
        """Solve all members."""
        layout = self.layout
        if self.weight is None or isinstance(self.weight, str):
            self._choose_weights()
        chunks = layout.chunks(self.box, self.room if self.stacks else 0)
        team = ThreadPool(self.threads if self.stacks and self.answer.out is None else 1)
        threads = 1 if min(team.size, len(chunks)) > 1 else self.threads
        with collective(self.ranks.comm if self.shares else None), closing(team):
            outcome = Outcome.of_all(team.map(lambda box: self._solve_box(box, threads), chunks))
        if self.shares:
            outcome = Outcome.of_all(self.ranks.gather(outcome))
            self.answer.share(self.ranks, self.box)
        self._report(outcome)
        sides = zip(layout.index(self.box, self.labels), layout.shape_of(self.labels), strict=True)
        return Result(
            weight=self._weight(),
            noise=self._noise(),
            box=tuple(slice(*side.indices(n)[:2]) for side, n in sides),
            **outcome._asdict(),
            **self.answer.attributes(),
        )

    def _choose_weights(self) -> None:
        layout = self.layout
        arguments = self.arguments
        alone = self.ranks.comm if self.shares else None
        with collective(alone):
            parts = [
                Summary.of(arguments.read(box), layout.grid, SAMPLE)
                for box in layout.chunks(self.box, self.room)
            ]
        summary = Summary(*map(self._of_all_ranks, zip(*parts, strict=True)))
        call = self.call | {"solver_parameters": _NO_STEP, "options_prefix": None}

        def choice(member: Members) -> Result:
            return Stack(member, len(layout.grid), **call).solve(self.task, threads=self.threads)

        with collective(alone):
            chosen = Weights(arguments, summary, self.task.denoises, choice, self.room)
        arguments.choose("weight", chosen.weights)
        if any(chosen.noises):
            arguments.choose("sigma", chosen.noises)

    def _of_all_ranks(self, parts: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return an array with a row for each member, given those of this rank's chunks."""
        rows = np.zeros((self.layout.count, *parts[0].shape[1:]))
        rows[self.layout.numbers(self.box)] = np.concatenate(parts)
        if self.shares:
            self.ranks.add_up(rows)
        return rows

    def _solve_box(self, box: Box, threads: int) -> Outcome:
        members = self.arguments.read(box)
        chunk = Chunk(members.numbers)
        outcomes: list[Outcome] = []
        for places in stacks_of(members, self.layout.grid, self.task.direct):
            outcomes += self._solve_alike(members.take(places), chunk, threads, _NOT_BEGUN)
        self.answer.store(box, chunk)
        return Outcome.of_all(outcomes)

    def _solve_alike(
        self, members: Members, chunk: Chunk, threads: int, before: Outcome
    ) -> Iterator[Outcome]:
        """Solve members that have got as far as `before`, and yield how they end."""
        rtol = self.options["rtol"]
        max_it = self.options["max_it"]
        options = {"threads": threads, "rtol": rtol if len(members) == 1 else rtol / 2}
        if max_it is not None:
            options["max_it"] = max_it - before.iterations
        stack = Stack(members, len(self.layout.grid), **self.call)
        result = stack.solve(self.task, **options)
        solution = stack.call.solution
        del stack
        chunk.put(members.numbers, result)
        outcome = Outcome.of(result)._replace(
            iterations=before.iterations + result.iterations,
            history=continued(before.history, result.history),
        )
        if len(members) == 1:
            self.answer.note(members.numbers[0], result)
            yield outcome
            return

        assert solution.by_problem is not None
        energies = solution.by_problem[:, 0]
        errors = np.maximum(solution.by_problem[:, 1], 0)
        gaps = np.divide(errors, np.abs(energies), np.where(errors, np.inf, 0), where=energies != 0)
        met = (gaps <= rtol) & (solution.bulk_gap <= rtol)

        def of(some: np.ndarray) -> Outcome:
            return outcome._replace(energy=float(energies[some].sum()), gap=float(gaps[some].max()))

        if met.any():
            yield of(met)._replace(converged=True, reason="gap")
        if met.all():
            return
        if result.reason == "max_it" or not (result.converged or met.any()):
            yield of(~met)
            return
        # If none has ended, the same stack would end in the same place.
        left = np.flatnonzero(~met)
        members = members.starting_from(result)
        for places in [left] if met.any() else left[:, np.newaxis]:
            yield from self._solve_alike(members.take(places), chunk, threads, outcome)

    def _report(self, outcome: Outcome) -> None:
        if outcome.converged or (self.options["stop"] == "none" and outcome.reason == "max_it"):
            return
        message = f"a problem did not converge due to {outcome.reason}, with gap {outcome.gap:.3e}"
        if self.options["error_if_not_converged"]:
            raise ConvergenceError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=callers_level())

    def _weight(self) -> Any:
        """Return the caller's weight, or the chosen ones as a number or an array to pass again."""
        if not (self.weight is None or isinstance(self.weight, str)):
            return self.weight if is_array(self.weight) else float(self.weight)
        layout = self.layout
        weights = self.arguments.settings["weight"]
        if np.all(weights == weights[0]):
            return float(weights[0])
        return weights.reshape([layout.shape[a] if a in layout.others else 1 for a in self.labels])

    def _noise(self) -> Any:
        """Return the `Noise` of all members, or an array with that of each, or None."""
        noises = self.arguments.settings.get("sigma")
        if noises is None:
            return self.arguments.shared.get("sigma")
        if all(noise is noises[0] for noise in noises):
            return noises[0]
        return noises.reshape(self.layout.counts)


def _differenced(axes: Any, channel: int | None, ndim: int) -> tuple[int, ...]:
    """Return the checked `axes`, by default all but that of the channels."""
    return checked_axes(
        [a for a in range(ndim) if a != channel] if axes is None else axes, channel, ndim
    )
