"""Half the squared distance from the data."""

from math import inf

import numpy as np

from .base import BuiltIn, Traits, select


class L2(BuiltIn):
    """The fidelity ½ ∫ (u - f)², for Gaussian noise. The arguments are those of `Fidelity`."""

    _traits = Traits(least_at_data=True, translates=True, quadratic=True, curved=True)

    @staticmethod
    def value(u: float, f: float) -> float:
        """Return ½ (u - f)²."""
        return 0.5 * (u - f) * (u - f)

    @staticmethod
    def prox(v: float, tau: float, f: float) -> float:
        """Return the mean of v and f, with the weights 1 and tau."""
        # A kernel divides once for all cells that share tau.
        return f + (v - f) * (1 / (1 + tau))

    @staticmethod
    def conjugate(z: float, f: float) -> float:
        """Return z f + ½ z²."""
        return z * (0.5 * z + f)

    @staticmethod
    def _increase(y: float, u: float, f: float) -> float:
        return 0.5 * (u - y) * ((u - f) + (y - f))

    @staticmethod
    def _maximiser(z: float, f: float, c: float) -> float:
        return select(z == 0, f, f + np.divide(z, c))

    @staticmethod
    def _ascent(q: float, z: float, sigma: float, f: float, c: float) -> float:
        return (q + sigma * (z - f)) * (c / (c + sigma))

    @staticmethod
    def _slopes(f: float, c: float) -> tuple[float, float]:
        return -inf, inf
