"""Advance and certify in turn, until there is a reason to stop."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ..result import MisfitRecord, Record
from .monitors import Monitors
from .stall import LeastErrors, Patience


class Check[R: (Record, MisfitRecord)](NamedTuple):
    """What a `Stepper` has found out about its iterate. It is the same on all ranks.

    Attributes
    ----------
    record
        The entry for the history and the monitors.
    verdict
        The reason to stop that the stepper's own test gives, such as ``"gap"``, or None.
    finite
        Whether the iterate has a finite energy.
    errors
        The measures of error, of which at least one must keep falling.
    patience
        How little progress makes a stall, or None if the run cannot stall.
    bulk_gap
        The gap without outliers, which the monitor shows if it is the larger.
    residual
        What the monitor shows in place of the gap of a `Record`, if there is no gap.
    """

    record: R
    verdict: str | None
    finite: bool = True
    errors: tuple[float, ...] = ()
    patience: Patience | None = None
    bulk_gap: float = 0.0
    residual: float | None = None


class Stepper[R: (Record, MisfitRecord)](ABC):
    """An iteration that a `Driver` can run.

    Attributes
    ----------
    certifies_start
        Whether the starting point is checked, and so may be the answer.
    """

    certifies_start: ClassVar[bool] = True

    @abstractmethod
    def advance(self, most: int) -> int:
        """Take the steps up to the next check, but at most `most`, and return their number.

        Return 0 if no step can be taken, which is a stall.
        """

    @abstractmethod
    def certify(self, iteration: int, seconds: float) -> Check[R]:
        """Measure the iterate, which has taken so many iterations and seconds."""

    def is_at_rest(self) -> bool:
        """Confirm a stall. This is asked at each check at which the errors have stopped falling."""
        return True


class Driver[R: (Record, MisfitRecord)]:
    """Runs steppers, and keeps the count and the history of all its runs together.

    Parameters
    ----------
    max_it
        The most iterations.
    monitors
        Who hears of each check. An inner solve has none.
    """

    def __init__(self, max_it: int, monitors: Monitors | None = None) -> None:
        self.max_it = max_it
        self.iterations = 0
        self.history: list[R] = []
        self._monitors = monitors
        self._began = time.perf_counter()

    def run(self, stepper: Stepper[R]) -> str:
        """Run `stepper`, and return the reason for stopping, as `Result.reason` names it."""
        first = self.iterations
        errors = LeastErrors()
        if not stepper.certifies_start:
            self.iterations += stepper.advance(self.max_it - self.iterations)
        while True:
            check = stepper.certify(self.iterations, time.perf_counter() - self._began)
            interrupted = self._record(check)
            if not check.finite or math.isnan(check.record.gap):
                return "diverged"
            if interrupted:
                return "callback"
            if check.verdict is not None:
                return check.verdict
            if self.iterations >= self.max_it:
                return "max_it"
            if check.patience is not None:
                errors.add(self.iterations - first, check.errors)
                if errors.are_flat(check.patience) and stepper.is_at_rest():
                    return "stalled"
            steps = stepper.advance(self.max_it - self.iterations)
            if not steps:
                return "stalled"
            self.iterations += steps

    def _record(self, check: Check[R]) -> bool:
        """Keep and announce a check, and tell whether the caller wants to stop."""
        # A second run starts from the iterate that the first run has already recorded.
        if self.history and self.history[-1].iteration == self.iterations:
            return False
        self.history.append(check.record)
        if self._monitors is None:
            return False
        return self._monitors.announce(check.record, check.bulk_gap, check.residual)
