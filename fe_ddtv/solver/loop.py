"""One solve of a model by a method: its precisions, its checks and its stopping tests."""

import math

import numpy as np

from ..domain import Interface
from ..driver import Check, Driver, Monitors, Patience, Stepper
from ..methods.run import MethodRun
from ..model import Certificate, Model
from ..model.polish import with_known_mean
from ..result import Record
from .progress import Progress
from .rest import Rest

# Below this gap float32 iterates are mostly rounding noise.
_SINGLE_PRECISION_FLOOR = 5e-7


class OuterLoop(Stepper[Record]):
    """One solve: the method in float32 if that may suffice, and in float64 if it does not.

    Parameters
    ----------
    run
        The method and its options.
    model
        What to minimise.

    Attributes
    ----------
    driver
        It has the count of iterations and the history.
    best
        The certificate of the answer.
    multipliers
        The method's `interface_values`.
    """

    best: Certificate
    multipliers: tuple[Interface, np.ndarray] | None = None

    def __init__(self, run: MethodRun, model: Model) -> None:
        options = run.options
        self.run = run
        self.model = model
        self.options = options
        self.stop = options["stop"]
        self.rtol = options["rtol"]
        self.target = self.rtol if self.stop == "gap" else 0.0
        max_it = options.get("max_it", 200_000 if run.kind.cheap else 10_000)
        self.driver: Driver[Record] = Driver(max_it, Monitors(options, model.domain.layout))

    def solve(self, u: np.ndarray | None, p: np.ndarray | None, keep: bool) -> str:
        """Leave the answer in `best`, and return the reason for stopping.

        With `keep`, a method that can take the data of a later solve is left set up.
        """
        cold = u is None and p is None
        u, p = self._start(u, p)
        precisions = self._precisions()
        try:
            self.run.pose(self.model, precisions[0], u, p)
            del u, p  # the method has its own copies
            reason = self._iterate(cold, provisional=len(precisions) > 1)
            if reason == "stalled" and len(precisions) > 1:
                self.run.pose(self.model, precisions[1], self.best.u, self.best.p)
                reason = self._iterate(cold=False, provisional=False)
        finally:
            if keep:
                self.run.pause()
            else:
                self.run.close()
        if reason == "gap":
            self.best = with_known_mean(self.model, self.best)
        return reason

    def _precisions(self) -> list[type]:
        chosen = self.options["precision"]
        if chosen != "auto":
            return [np.float32 if chosen == "single" else np.float64]
        kind = self.run.kind
        single = (
            self.target >= _SINGLE_PRECISION_FLOOR
            and self.model.suits_single_precision()
            # A local gap would see the rounding of the outliers.
            and (kind.cheap or not self.model.data.outliers)
            and kind.single_precision(self.model, self.options)
        )
        return [np.float32, np.float64] if single else [np.float64]

    def _start(
        self, u: np.ndarray | None, p: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the caller's starting point, unless the data is optimal as it stands.

        The least energy may then be 0, and no other point would ever have a small relative gap.
        """
        model = self.model
        first = model.start(u)
        # The papers' methods run from the start that they are given.
        shortcuts = self.run.kind.flatten and self.run.kind.shortcuts
        if u is not None and self.target and (shortcuts or not model.div_scale):
            data = model.default_start()
            if not model.certify(data, model.domain.space.faces(data.dtype)).error:
                return data, None
        return first, p

    def _iterate(self, cold: bool, provisional: bool) -> str:
        """Run the method in one precision, which is `provisional` if a higher one can follow."""
        method = self.run.method
        method.cold = cold
        self._provisional = provisional
        self._first_iteration = self.driver.iterations
        self._flatten = self.options.get("flatten", method.flatten and self.model.proves)
        self._every = 1 if self.stop == "change" else self.options["check_every"]
        self._before: np.ndarray | None = None
        self._rest = Rest(self.model)
        self._progress = Progress(self.model, self.target, self._flatten)
        reason = self.driver.run(self)
        self.multipliers = method.interface_values() or self.multipliers
        return reason

    def advance(self, most: int) -> int:
        """Take the steps up to the next check."""
        del self.best  # it may hold a copy of u
        self.run.prepare()
        if self.stop == "change":
            self._before = self.run.method.u.copy()
        steps = min(self._every or self._steps_to_next_check(), most)
        self.run.advance(steps)
        return steps

    def _steps_to_next_check(self) -> int:
        method = self.run.method
        if planned := method._planned_steps():
            return planned
        if method.cheap:
            return self._progress.steps_to_next_check(method.expected_steps)
        return method.check_every

    def certify(self, iteration: int, seconds: float) -> Check[Record]:
        """Certify the method's iterate, or a better point that it leads to."""
        method = self.run.method
        units = self.model.units
        done = iteration - self._first_iteration
        change = None if self._before is None else self._change(self._before, method.u)
        flatten = self._flatten and (done > 0 or method.shortcuts)
        best = self._progress.best(done, self.model.certify(method.u, method._checked_p()), flatten)
        self.best = best
        method.energy = best.bulk_energy
        method.gap = self._progress.gap
        record = Record(
            iteration=iteration,
            energy=best.energy * units.energy,
            gap=best.gap if self.model.proves else math.inf,
            time=seconds,
            change=change,
            jump=None if method.jump is None else method.jump * units.dual,
            local_iterations=method.local_iterations,
        )
        return Check(
            record=record,
            verdict=self._verdict(record),
            finite=math.isfinite(best.energy),
            errors=(best.error, best.bulk_error),
            patience=self._patience(),
            bulk_gap=best.bulk_gap,
            residual=None if self.model.proves else best.gap,
        )

    def _change(self, before: np.ndarray, u: np.ndarray) -> float:
        """Return the relative change of u, without its outliers. This overwrites `before`."""
        domain = self.model.domain
        units = self.model.units
        data = self.model.data
        if data.outliers:
            before = np.clip(before, *data.bulk)
            u = np.clip(u, *data.bulk)
        before -= u
        full = u + units.offset / units.scale
        return math.sqrt(domain.dot(before, before) / (domain.dot(full, full) or 1.0))

    def _verdict(self, record: Record) -> str | None:
        if self.stop != "none" and self.best.meets(self.target):
            return "gap" if self.model.proves else "residual"
        if record.change is None or not record.change < self.rtol:
            return None
        if self.run.kind.may_stall and self._stops_short(record):
            return "stalled"
        return "change"

    def _stops_short(self, record: Record) -> bool:
        """Tell whether the gap is too large, and far larger than the energy's latest moves."""
        recent = self.driver.history[-max(record.iteration // 4, 1) :]
        energies = [earlier.energy for earlier in recent] + [record.energy]
        moved = max(energies) - min(energies)
        error = self.best.gap * abs(record.energy)
        return not self.best.meets(self.rtol) and moved < 0.1 * error

    def _patience(self) -> Patience | None:
        method = self.run.method
        if not (self.target or (self.stop == "change" and method.may_stall)):
            return None
        iterations = method.patience or (2000 if method.cheap else 100)
        # Slow progress near the floor is enough to leave float32.
        if self._provisional and self._progress.gap < 1e-4:
            return Patience(iterations // 4, 0.7)
        return Patience(iterations)

    def is_at_rest(self) -> bool:
        """Confirm a stall by u, which may move under a flat gap, as while it fills a wide hole."""
        if self._provisional or self.run.kind.may_stall:
            return True
        return self._rest.is_reached(self.driver.iterations - self._first_iteration, self.best.u)
