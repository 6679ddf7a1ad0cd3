"""The outer loop: steps, checks, monitors and stopping tests."""

import math
import time
from typing import Any

import numpy as np

from ..domain import Interface
from ..methods import Method
from ..methods.run import run, started
from ..model import Certificate, Model
from ..model.polish import with_known_mean
from ..options import Options
from ..parallel import Ranks, collective
from ..result import Record
from .output import show
from .progress import Progress

# Below this gap float32 iterates are mostly rounding noise.
_SINGLE_PRECISION_FLOOR = 5e-7


class OuterLoop:
    """One solve: the method in float32 if that may suffice, and in float64 if it does not."""

    best: Certificate
    multipliers: tuple[Interface, np.ndarray] | None = None

    def __init__(
        self, kind: type[Method], model: Model, options: Options, gains: list[float] | None
    ) -> None:
        self.kind, self.model, self.options, self.gains = kind, model, options, gains
        self.max_it = options.get("max_it", 200_000 if kind.cheap else 10_000)
        self.target = options["rtol"] if options.stops_on_gap else 0.0
        self.iterations, self.began = 0, time.perf_counter()
        self.history: list[Record] = []

    def _precisions(self) -> list[type]:
        chosen = self.options["precision"]
        if chosen != "auto":
            return [np.float32 if chosen == "single" else np.float64]
        single = (
            self.target >= _SINGLE_PRECISION_FLOOR
            and self.model.suits_single_precision()
            # A local gap would see the rounding of the outliers.
            and (self.kind.cheap or not self.model.data.outliers)
            and self.kind.single_precision(self.model, self.options)
        )
        return [np.float32, np.float64] if single else [np.float64]

    def _start(self, u: np.ndarray | None, p: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """Return the caller's starting point, unless the data is optimal as it stands.

        The least energy may then be 0, and no other point would ever have a small relative gap.
        """
        model, first = self.model, self.model.start(u)
        # The papers' methods run from the start that they are given.
        shortcuts = self.kind.flatten and self.kind.shortcuts
        if u is not None and self.target and (shortcuts or not model.div_scale):
            data = model.default_start()
            if not model.certify(data, model.domain.space.faces(data.dtype)).error:
                return data, None
        return first, p

    def solve(self, u: np.ndarray | None, p: np.ndarray | None) -> str:
        """Leave the answer in `best`, and return the reason for stopping."""
        cold = u is None and p is None
        u, p = self._start(u, p)
        model, precisions = self.model, self._precisions()
        for dtype in precisions:
            method = started(self.kind, model, self.options, dtype, u, p)
            method.cold = cold and dtype is precisions[0]
            reason = self._iterate(method, provisional=dtype is not precisions[-1])
            self.multipliers = method.interface_values() or self.multipliers
            del method
            u, p = self.best.u, self.best.p
            if reason != "stalled":
                break
        if reason == "gap":
            self.best = with_known_mean(model, self.best)
        return reason

    def _iterate(self, method: Method, provisional: bool) -> str:
        options, first = self.options, self.iterations
        flatten = options.get("flatten", method.flatten)
        # On a small problem a trial that fails costs less than one more step.
        hopeful = method.cheap or self.model.domain.size <= 2**17
        progress = Progress(self.model, self.target, flatten, hopeful, self.gains)
        by_change = options["stop"] == "change"
        every = 1 if by_change else options["check_every"]
        watched = self.target or (by_change and method.may_stall)
        reason, before = "", None

        def finished(done: int) -> bool:
            nonlocal reason
            self.iterations = first + done
            change = None if before is None else self._change(before, method.u)
            progress.flatten = flatten and (done > 0 or method.shortcuts)
            self.best = progress.best(done, self.model.certify(method.u, method.p))
            method.energy, method.gap = self.best.bulk_energy, progress.gap
            reason = self._check(method, change, repeated=bool(first and not done))
            if not reason and watched and self._stalled(method, progress, provisional):
                reason = "stalled"
            if not reason:
                del self.best  # it may hold a copy of u
            return bool(reason)

        def batch() -> int:
            nonlocal before
            before = method.u.copy() if by_change else None
            steps = every or method.check_every
            if method.cheap and not every:
                steps = progress.steps_to_next_check(method.expected_steps)
            elif steps > 1 and self.target and not every:
                steps = progress.steps_at_most(steps)
            return min(steps, self.max_it - self.iterations)

        run(method, finished, batch)
        return reason

    def _stalled(self, method: Method, progress: Progress, provisional: bool) -> bool:
        patience = method.patience or (2000 if method.cheap else 100)
        # Slow progress near the floor is enough to leave float32.
        if provisional and progress.gap < 1e-4 and progress.flat(patience // 4, 0.7):
            return True
        if provisional or method.may_stall:
            return progress.flat(patience)
        # The gap can be flat for long while u still moves, as while it fills a wide hole.
        at_rest = progress.flat(patience // 4) and progress.at_rest(self.best.u)
        return at_rest and progress.flat(patience)

    def _change(self, before: np.ndarray, u: np.ndarray) -> float:
        domain, units, data = self.model.domain, self.model.units, self.model.data
        if data.outliers:
            before, u = np.clip(before, *data.bulk), np.clip(u, *data.bulk)
        before -= u
        full = u + units.offset / units.scale
        return math.sqrt(domain.dot(before, before) / (domain.dot(full, full) or 1.0))

    def _check(self, method: Method, change: float | None, repeated: bool) -> str:
        """Record and show the state, and return the reason to stop, if there is one."""
        options, layout, units = self.options, self.model.domain.layout, self.model.units
        record = Record(
            self.iterations,
            self.best.energy * units.energy,
            self.best.gap,
            time.perf_counter() - self.began,
            change,
            method.jump and method.jump * units.dual,
            method.local_iterations,
        )
        stop, wanted = options["stop"], False
        if not repeated:
            self.history.append(record)
            wanted = announce(options, record, self.best.bulk_gap, layout)
        if math.isnan(record.gap) or not math.isfinite(self.best.energy):
            return "diverged"
        if wanted:
            return "callback"
        if stop != "none" and self.best.meets(self.target):
            return "gap"
        if change is not None and change < options["rtol"]:
            return "stalled" if method.may_stall and self._resting() else "change"
        return "max_it" if self.iterations >= self.max_it else ""

    def _resting(self) -> bool:
        """Tell whether the energy has lately moved by little against a gap that is too large."""
        last = self.history[-1]
        energies = [record.energy for record in self.history[-1 - max(last.iteration // 4, 1) :]]
        moved = max(energies) - min(energies)
        error = last.gap * abs(last.energy)
        return not self.best.meets(self.options["rtol"]) and moved < 0.1 * error


def announce(options: Options, record: Record, bulk_gap: float, layout: Ranks) -> bool:
    """Show a record to the monitor, and do as `ask_callbacks` does."""
    if options["monitor"] and layout.rank == 0:
        show(options["monitor"], _monitor_line(record, bulk_gap, options.prefix))
    return ask_callbacks(options, record, layout)


def ask_callbacks(options: Options, record: Any, layout: Ranks) -> bool:
    """Pass a record to the caller's functions, and tell whether any rank's wants to stop."""
    stop = options["stop"]
    with collective(layout.comm):
        for callback in options.callbacks:
            callback(record)
        wanted = callable(stop) and bool(stop(record))
    return callable(stop) and bool(layout.max(wanted))


def _monitor_line(record: Record, bulk_gap: float, prefix: str) -> str:
    line = f"{record.iteration:5d} {prefix}ddtv energy {record.energy:.12e} gap {record.gap:.3e}"
    if bulk_gap > 1.01 * record.gap:
        line += f" bulk gap {bulk_gap:.3e}"
    if record.change is not None:
        line += f" change {record.change:.3e}"
    if record.jump is not None:
        line += f" interface jump {record.jump:.3e}"
    if record.local_iterations is not None:
        line += f" local iterations {record.local_iterations}"
    return line
