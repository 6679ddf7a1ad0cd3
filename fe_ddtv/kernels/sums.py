"""The running sums of a certificate."""

import numpy as np

from .generator import Lanes, Variable, converted
from .generator.machine import vector_bytes
from .steps import Terms


class Sums:
    """Adds up `Terms` lane by lane, in float64."""

    def __init__(self) -> None:
        zero = converted(0.0, np.float64, vector_bytes() // 8)
        self._totals = [Variable(zero) for _ in Terms._fields]

    def add(self, terms: Terms, lanes: Lanes) -> None:
        """Add the terms of the lanes within the mask."""
        for total, term in zip(self._totals, terms, strict=True):
            if not isinstance(term, float):
                total += lanes.masked(term)

    def store(self, out: np.ndarray, row: int) -> None:
        """Write the three sums into a row of `out`."""
        for k, total in enumerate(self._totals):
            out[len(self._totals) * row + k] = total.get().total()
