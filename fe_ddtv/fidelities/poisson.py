"""The Kullback-Leibler divergence from counts."""

from math import inf

import numpy as np

from .base import BuiltIn, Traits, select


class Poisson(BuiltIn):
    """The fidelity ∫ u - f + f log(f / u), for counts. The arguments are those of `Fidelity`."""

    default_weight = 0.25
    _traits = Traits(least_at_data=True, curved=True, nonnegative=True)

    @staticmethod
    def value(u: float, f: float) -> float:
        """Return u - f + f log(f / u)."""
        both = (u > 0) & (f > 0)
        logarithm = np.log(select(both, f, 1.0) / select(both, u, 1.0))
        return select(both | ((u >= 0) & (f <= 0)), u - f + f * logarithm, inf)

    @staticmethod
    def prox(v: float, tau: float, f: float) -> float:
        """Return the positive root of u² - (v - tau) u - tau f."""
        return _positive_root(0.5 * (v - tau), tau * f)

    @staticmethod
    def conjugate(z: float, f: float) -> float:
        """Return -f log(1 - z) if z < 1."""
        finite = (z < 1) | ((z == 1) & (f == 0))
        return select(finite, -f * np.log(select(z < 1, 1 - z, 1.0)), inf)

    @staticmethod
    def _increase(y: float, u: float, f: float) -> float:
        ratio = select(f > 0, np.divide(y, u), 1.0)
        # With one rounded ratio in both terms, their errors cancel where y is near u.
        return select((f > 0) & (u > 0), u * (1 - ratio), u - y) + f * np.log(ratio)

    @staticmethod
    def _maximiser(z: float, f: float, c: float) -> float:
        at_the_edge = select((z == c) & (c * f == 0), 0.0, inf)
        return select(z < c, np.divide(c * f, c - z), at_the_edge)

    @staticmethod
    def _ascent(q: float, z: float, sigma: float, f: float, c: float) -> float:
        return (c - _positive_root(0.5 * (c - q - sigma * z), sigma * c * f)) * (c > 0)

    @staticmethod
    def _slopes(f: float, c: float) -> tuple[float, float]:
        # Where there are counts the conjugate is infinite at c itself.
        return -inf, select(f > 0, (1 - 2.0**-20) * c, c)


def _positive_root(b: float, product: float) -> float:
    """Return that of x² - 2 b x - product, in the form that does not cancel."""
    far = abs(b) + np.sqrt(b * b + product)
    return select(b >= 0, far, product / select(far > 0, far, 1.0))
