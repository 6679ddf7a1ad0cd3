"""The distance from the data."""

from math import inf

import numpy as np

from .base import BuiltIn, Traits, select


class L1(BuiltIn):
    """The fidelity ∫ abs(u - f), for impulse noise. The arguments are those of `Fidelity`."""

    default_weight = 0.6
    _traits = Traits(least_at_data=True, translates=True, polyhedral=True)

    @staticmethod
    def value(u: float, f: float) -> float:
        """Return abs(u - f)."""
        return abs(u - f)

    @staticmethod
    def prox(v: float, tau: float, f: float) -> float:
        """Return the point within tau of v that is nearest to f."""
        return np.minimum(np.maximum(f, v - tau), v + tau)

    @staticmethod
    def conjugate(z: float, f: float) -> float:
        """Return z f if abs(z) <= 1, and otherwise infinity."""
        return select(abs(z) <= 1, z * f, inf)

    @staticmethod
    def _increase(y: float, u: float, f: float) -> float:
        between = np.clip(f, np.minimum(u, y), np.maximum(u, y))
        return abs(u - between) - abs(y - between)

    @staticmethod
    def _maximiser(z: float, f: float, c: float) -> float:
        return select(abs(z) <= c, f, np.copysign(inf, z))

    @staticmethod
    def _ascent(q: float, z: float, sigma: float, f: float, c: float) -> float:
        return np.clip(q + sigma * (z - f), -c, c)

    @staticmethod
    def _slopes(f: float, c: float) -> tuple[float, float]:
        return -c, c
