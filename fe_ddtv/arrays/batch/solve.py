"""The solve of a batch.

Small members that are alike are stacked and solved as one, since a solve has a fixed cost. A stack
stops on its total gap, so those of its members that miss their own go on in another.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import cast

import numpy as np

from ...model.checks import checked_weight
from ...parallel import ThreadPool, collective
from ...parallel.communicator import Ranks
from ...parallel.threads import default_threads, even_parts
from ...problems.restoration import common_solver
from ...problems.traits import Traits
from ...problems.weight import Choice
from ...regularisers import Anisotropic
from ...result import ConvergenceError, ConvergenceWarning, Noise, Record, Result, Trial
from ...solver.history import continued
from ...solver.solver import callers_level
from ..blocks import precision
from ..checked import CheckedCall
from ..checks import check_output, checked_axes, checked_axis, sliceable
from ..memory import Shortage, budget_for, in_bytes, need, room_in
from ..request import Earlier, Faces, Request
from ..types import Sliceable, Weight, is_array
from .answer import Answer, Chunk, Outcome
from .arguments import Arguments, face_sources
from .layout import Box, Layout
from .likeness import Summary, stacks_of
from .members import Members, Stack
from .weights import SAMPLE, Weights

# About the values in a stack.
_STACK = 2**18
# The bytes of a member's statistics, while the weights are chosen.
_PER_MEMBER = 256
_NOT_BEGUN = Outcome(0.0, math.inf, 0, False, "", [])


def is_batch(request: Request) -> bool:
    """Tell whether a request is for several problems."""
    return request.axes is not None or _parts_channels(request, None)


def _can_stack(request: Request) -> bool:
    """Tell whether several members of a request can be solved as one."""
    return request.task in ("denoise", "inpaint")


def _parts_channels(request: Request, axes: Sequence[int] | None) -> bool:
    """Tell whether the channels have their own weights per face, and so are members."""
    weight = request.weight
    if request.channel_axis is None or not isinstance(weight, tuple) or not _can_stack(request):
        return False
    shape = np.shape(request.image)
    channel = checked_axis(request.channel_axis, shape, 64)
    layout = Layout(shape, _differenced(axes, channel, len(shape)), channel)
    return any(channel in part.labels for part in face_sources(layout, weight, False) or ())


def _is_direct(request: Request) -> bool:
    """Tell whether the members of a request, if they are signals, are solved exactly."""
    plain = request.denoises and request.bounds is None and not np.any(request.smoothing)
    return plain and request.tv in ("anisotropic", Anisotropic())


class Batch:
    """The members of a `request` with `axes`."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.ranks = ranks = Ranks(request.comm)
        out = request.out
        with collective(ranks.comm):
            image = sliceable(request.image, pairs=not request.scalar)
            channel = checked_axis(request.channel_axis, image.shape, 64)
            axes = _differenced(request.axes, channel, len(image.shape))
            apart = _parts_channels(request, axes)
            self.layout = layout = Layout(image.shape, axes, channel, apart)
            self.labels = layout.every_axis(not request.scalar)
            if out is not None:
                check_output(out, layout.shape_of(self.labels), image.dtype.kind == "c")
            # Ranks share the members out if there are enough, and otherwise solve each together.
            self.shares = ranks.size > 1 and bool(layout.others) and layout.counts[0] >= ranks.size
            shared = replace(
                request,
                axes=None,
                out=None,
                comm=None if self.shares else request.comm,
                answer_dtype=getattr(out, "dtype", None),
            )
            self.arguments = Arguments(layout, image, shared, axes)
        self.options = options = common_solver(
            ranks.comm, request.solver_parameters, request.options_prefix, request.rtol
        ).options
        self.box = layout.whole
        if self.shares:
            mine = even_parts(0, layout.counts[0], ranks.size)[ranks.rank]
            self.box = (slice(*mine), *layout.whole[1:])
        self.threads = options.get("threads", 1 if ranks.comm else default_threads())
        usual = options["type"] == "auto" and options.stops_on_gap and options["subdomains"] is None
        self.stacks = _can_stack(request) and usual and (self.shares or ranks.size == 1)
        # With a budget and an `out`, nothing of the size of all members is kept.
        self.answer = Answer(layout, out, keeps=options["memory"] is None or out is None)
        # The values in a stack, and the number of stacks that are solved at once.
        self.room = _STACK
        self.at_once = self.threads if self.stacks and out is None else 1
        if options["memory"] is not None:
            self._divide(options["memory"], image)

    def _divide(self, budget: float, image: Sliceable) -> None:
        """Divide a budget between the answer and the stacks. Each stack then checks its share."""
        layout = self.layout
        kept = self._kept_bytes(image)
        room = room_in(budget) - kept
        if room <= 0:
            advice = ": give out" if self.answer.keeps else ""
            raise ValueError(
                f"the result needs about {in_bytes(budget_for(kept))} of memory, but "
                f"ddtv_memory is {in_bytes(budget)}{advice}"
            )
        values = math.prod(layout.shape) // layout.count
        read = 0 if isinstance(image, np.ndarray) else values * image.dtype.itemsize
        self.arguments.shared.reserved = kept + read
        member = self._simplest_member(image)
        least = need(CheckedCall(member))
        if least > room_in(budget):
            raise ValueError(str(Shortage(least, budget)))
        # The members' arrays as they are read, and the answers that wait for the rest of a chunk.
        fields = 2 * (1 + len(self.arguments.sources)) + 2 * (1 + len(layout.axes))
        per_value = fields * _value_bytes(image) + self._most_for(member) / values
        self.at_once = max(min(self.at_once, int(room / per_value / values)), 1)
        self.room = int(min(_STACK, room / self.at_once / per_value))

    def _kept_bytes(self, image: Sliceable) -> float:
        """Return the size of what is kept of all members."""
        layout = self.layout
        size = _PER_MEMBER * layout.count if self.request.chooses_weight else 0
        values = math.prod(layout.shape_of(self.labels))
        if self.request.scalar:
            size += values  # the mask
        if not self.answer.keeps:
            return size
        fields = 1 + sum(1 + 1 / n for n in layout.grid)  # u and p
        if self.request.operator is not None:
            fields += 2 * 8 / precision(image.dtype).itemsize  # the multipliers, in float64
        follows_noise = self.request.chooses_weight or self.request.sigma is not None
        if self.request.denoises and follows_noise:
            fields += 1  # the strength
        return size + values * (fields * _value_bytes(image) + 1)  # and a mask

    def _simplest_member(self, image: Sliceable) -> Request:
        """Return a request like a member's, with numbers for its arguments and no data to read."""
        layout = self.layout
        shape = layout.grid
        if layout.channel is not None:
            shape += (layout.shape[layout.channel],)
        shared = self.arguments.shared
        return replace(
            shared,
            image=np.broadcast_to(np.zeros((), image.dtype), shape),
            weight=1.0,
            data_weight=None if shared.data_weight is None else 1.0,
            sigma=None,
            means=None,
            smoothing=float(np.max(self.arguments.settings.get("smoothing", shared.smoothing))),
            bounds=None if shared.bounds is None else (0.0, 1.0),
            spacing=(1.0,) * len(layout.grid),
            channel_axis=None if layout.channel is None else -1,
        )

    def _most_for(self, member: Request) -> float:
        """Return the most that a member of a stack can need, whatever its data is."""
        # Numbers that differ within a stack become fields.
        field = np.broadcast_to(1.0, self.layout.grid)
        # Members that miss their own gap go on from their answer.
        answer = field if member.scalar else sliceable(member.image, pairs=True)
        worst = replace(
            member,
            weight=field,
            data_weight=None if member.data_weight is None else field,
            initial=Earlier(answer, Faces()),
            reserved=0.0,
        )
        return need(CheckedCall(worst), Traits.worst())

    def solve(self) -> Result:
        """Solve all members."""
        layout = self.layout
        trials = self._choose_weights() if self.request.chooses_weight else None
        chunks = layout.chunks(self.box, self.room if self.stacks else 0)
        team = ThreadPool(self.at_once)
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
            trials=trials,
            box=tuple(slice(*side.indices(n)[:2]) for side, n in sides),
            **outcome._asdict(),
            **self.answer.attributes(),
        )

    def _choose_weights(self) -> list[Trial] | None:
        """Give each member its weight, and return the trials if one choice serves all."""
        layout = self.layout
        arguments = self.arguments
        alone = self.ranks.comm if self.shares else None
        with collective(alone):
            parts = [
                Summary.of(arguments.read(box), layout.grid, SAMPLE)
                for box in layout.chunks(self.box, self.room)
            ]
        summary = Summary(*map(self._of_all_ranks, zip(*parts, strict=True)))

        def choice(member: Members) -> Choice:
            return Stack(member, len(layout.grid)).call.choice()

        with collective(alone):
            chosen = Weights(arguments, summary, self.request.is_automatic, choice, self.room)
        arguments.settings["weight"] = chosen.weights
        if any(chosen.noises):
            arguments.settings["sigma"] = chosen.noises
        return chosen.trials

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
        for places in stacks_of(members, self.layout.grid, _is_direct(self.request)):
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
        stack = Stack(members, len(self.layout.grid))
        result = stack.solve(**options)
        solution = stack.call.solution
        del stack
        chunk.put(members.numbers, result)
        outcome = Outcome.of(result)._replace(
            iterations=before.iterations + result.iterations,
            history=continued(before.history, cast(list[Record], result.history)),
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

    def _weight(self) -> Weight:
        """Return the caller's weight, or the chosen ones as a number or an array to pass again."""
        if not self.request.chooses_weight:
            weight = self.request.weight
            return weight if is_array(weight) else checked_weight(weight)
        layout = self.layout
        weights = self.arguments.settings["weight"]
        if np.all(weights == weights[0]):
            return float(weights[0])
        return weights.reshape([layout.shape[a] if a in layout.others else 1 for a in self.labels])

    def _noise(self) -> Noise | np.ndarray | None:
        """Return the `Noise` of all members, or an array with that of each, or None."""
        noises = self.arguments.settings.get("sigma")
        if noises is None:
            sigma = self.request.sigma
            return sigma if isinstance(sigma, Noise) else None
        if all(noise is noises[0] for noise in noises):
            return noises[0]
        return noises.reshape(self.layout.counts)


def _value_bytes(image: Sliceable) -> int:
    """Return the size of a value of u."""
    size = precision(image.dtype).itemsize
    return 2 * size if image.dtype.kind == "c" else size


def _differenced(
    axes: int | Sequence[int] | None, channel: int | None, ndim: int
) -> tuple[int, ...]:
    """Return the checked `axes`, by default all but that of the channels."""
    return checked_axes(
        [a for a in range(ndim) if a != channel] if axes is None else axes, channel, ndim
    )
