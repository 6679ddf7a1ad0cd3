"""A primal and a dual point, and what they prove."""

import math
from typing import NamedTuple

import numpy as np


class Certificate(NamedTuple):
    """A primal point, a feasible dual point, the energy of `u`, and how far it can be from optimal.

    `error` is the primal energy less the dual value. `bulk_error` and `bulk_energy` leave out what
    sits in outliers, and the latter also what no u can lower. They prove nothing, but a solve must
    bring their ratio down too.
    """

    u: np.ndarray
    p: np.ndarray
    energy: float
    error: float
    bulk_energy: float
    bulk_error: float

    @property
    def gap(self) -> float:
        """The error relative to the size of the energy."""
        return relative(self.error, self.energy)

    @property
    def bulk_gap(self) -> float:
        """The same of the bulk."""
        return relative(self.bulk_error, self.bulk_energy)

    def meets(self, tolerance: float) -> bool:
        """Tell whether both gaps are within `tolerance`."""
        return self.gap <= tolerance and self.bulk_gap <= tolerance


def relative(error: float, energy: float) -> float:
    """Return an error over the size of an energy."""
    if energy:
        return error / abs(energy)
    return math.inf if error else 0.0
