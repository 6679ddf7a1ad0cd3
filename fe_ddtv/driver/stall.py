"""The rule for a stall: the later half of a run has lowered none of its errors by much."""

from bisect import bisect_right
from typing import NamedTuple


class Patience(NamedTuple):
    """How little progress makes a stall.

    Attributes
    ----------
    iterations
        A shorter run has not stalled.
    factor
        The later half of a run must bring some error below this share of its earlier value.
    """

    iterations: int
    factor: float = 0.98


class LeastErrors:
    """The least value that each error of a run has had, as of each check."""

    def __init__(self) -> None:
        self._iterations: list[int] = []
        self._least: list[tuple[float, ...]] = []

    def add(self, iteration: int, errors: tuple[float, ...]) -> None:
        """Note the errors at a check."""
        if self._least:
            errors = tuple(map(min, self._least[-1], errors, strict=True))
        self._iterations.append(iteration)
        self._least.append(errors)

    def are_flat(self, patience: Patience) -> bool:
        """Tell whether the later half of the run has cut no error by the patience's factor."""
        done = self._iterations[-1]
        if done < max(patience.iterations, 1):
            return False
        early_checks = bisect_right(self._iterations, done // 2)
        if not early_checks:
            return False
        pairs = zip(self._least[-1], self._least[early_checks - 1], strict=True)
        return all(now >= patience.factor * halfway for now, halfway in pairs)
