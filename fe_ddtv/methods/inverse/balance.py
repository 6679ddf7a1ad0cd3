"""A step size that adapts to the iterates."""

import math

import numpy as np

from ...domain import Domain
from ...model.checks import is_field
from ...model.units import rounded
from .scaling import UNSCALED, Scaling

# The greatest factor by which a step size changes at once, and in all.
_CHANGE = 4
_RANGE = 2**14
# The cells in which the distances are measured.
_SAMPLE = 2**14


class Balance:
    """The step size of a variable that moves along another, its multiplier.

    The error bounds of splitting methods are least if the step is the ratio of the distances that
    the two have yet to go. The distances that they have just gone stand for those.

    Parameters
    ----------
    cells, multiplier_cells
        The domains of the two.
    first
        The step size to begin with.
    """

    def __init__(self, cells: Domain, multiplier_cells: Domain, first: float) -> None:
        self._cells = cells
        self._multiplier_cells = multiplier_cells
        self._first = self._size = first
        self._earlier: tuple[np.ndarray, np.ndarray] | None = None

    def step(
        self, variable: np.ndarray, multiplier: np.ndarray, scaling: Scaling = UNSCALED
    ) -> float:
        """Note the two fields, and return a step size that has gone half the way to the ratio."""
        earlier = self._earlier
        self._earlier = (
            _sample(self._cells, variable),
            _sample(self._multiplier_cells, multiplier),
        )
        if earlier is None:
            return self._size
        move, change = (now - before for now, before in zip(self._earlier, earlier, strict=True))
        steps = 1.0 if scaling.steps is None else _sample(self._cells, scaling.steps)
        gram = scaling.gram
        if is_field(gram):
            gram = _sample(self._multiplier_cells, gram)
        primal = np.sum(move**2 / steps) * self._cells.size / move.shape[1]
        dual = np.sum(change**2 * gram) * self._multiplier_cells.size / change.shape[1]
        # A variable that its bounds hold still gets a short step, which lets the multiplier move.
        if dual > 0:
            size = math.sqrt(self._size * math.sqrt(primal / dual))
            size = min(max(size, self._size / _CHANGE), self._size * _CHANGE)
            self._size = rounded(min(max(size, self._first / _RANGE), self._first * _RANGE))
        return self._size


def _sample(cells: Domain, field: np.ndarray) -> np.ndarray:
    return cells.sample(field, _SAMPLE).astype(np.float64)
