"""A step size that adapts to the iterates."""

import math

import numpy as np

from ...domain import Domain
from ...model.units import rounded
from .scaling import UNSCALED, Scaling

# The greatest factor by which a step size changes at once, and in all.
_CHANGE = 4
_RANGE = 2**14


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
        """Keep the two fields, and return a step size that has gone half the way to the ratio."""
        earlier = self._earlier
        self._earlier = (variable, multiplier)
        if earlier is None:
            return self._size
        move, change = earlier
        move -= variable
        change -= multiplier
        primal = self._cells.dot(move, move if scaling.steps is None else move / scaling.steps)
        dual = self._multiplier_cells.dot(change, scaling.gram * change)
        if primal > 0 and dual > 0:
            size = math.sqrt(self._size * math.sqrt(primal / dual))
            size = min(max(size, self._size / _CHANGE), self._size * _CHANGE)
            self._size = rounded(min(max(size, self._first / _RANGE), self._first * _RANGE))
        return self._size
