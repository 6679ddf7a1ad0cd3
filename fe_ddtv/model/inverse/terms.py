"""The fidelities of A u, as the primal-dual iteration and the certificate need them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..fidelity import L1, L2, Poisson


class DataSpaceTerm(ABC):
    """F(z) = the sum of c phi(z, f), for z = A u, whose multiplier is q.

    If the channels are `paired`, each two are one complex value.
    """

    def __init__(self, f: np.ndarray, c: Any, paired: bool) -> None:
        self.f, self.c, self.paired = f, np.asarray(c, f.dtype), paired

    @abstractmethod
    def measure(self, z: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's part of F(z), and of F(z) + F*(q) - q z for a `q` in the domain."""

    @abstractmethod
    def ascend(self, q: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return the proximal point of sigma F* at q + sigma z."""

    def confine(self, q: np.ndarray) -> np.ndarray:
        """Return the nearest point in the domain of F*."""
        return q

    def excess(self, q: np.ndarray) -> np.ndarray:
        """Return by what each value of `q` must be divided to lie in that domain."""
        return np.zeros_like(q)


class Squares(DataSpaceTerm):
    """phi = ½ |z - f|²."""

    def measure(self, z: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c, residual = self.c, z - self.f
        return c / 2 * residual**2, np.square(c * residual - q) / (2 * np.where(c > 0, c, 1.0))

    def ascend(self, q: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return (q + sigma * (z - self.f)) * (self.c / (self.c + sigma))


class Distances(DataSpaceTerm):
    """phi = |z - f|."""

    def _sizes(self, z: np.ndarray) -> np.ndarray:
        return np.hypot(z[::2], z[1::2]).repeat(2, axis=0) if self.paired else np.abs(z)

    def measure(self, z: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = self.c / (1 + self.paired) * self._sizes(residual := z - self.f)
        return value, value - q * residual

    def ascend(self, q: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return self.confine(q + sigma * (z - self.f))

    def confine(self, q: np.ndarray) -> np.ndarray:
        return q / np.maximum(self.excess(q), 1) if self.paired else np.clip(q, -self.c, self.c)

    def excess(self, q: np.ndarray) -> np.ndarray:
        return ratio(self._sizes(q), self.c)


class Counts(DataSpaceTerm):
    """phi = z - f + f log(f / z), with F*(q) = -c f log(1 - q / c)."""

    def measure(self, z: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c, f = self.c, self.f
        counted, room = c * f > 0, 1 - ratio(q, c)
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = np.where(counted, f * np.log(f / np.maximum(z, 0)), 0)
            # Rounding can take z just below 0 where nothing was counted.
            z = np.where((z < -1e-9 * np.abs(z).max(initial=0)) & (c > 0), np.inf, np.maximum(z, 0))
            conjugate = np.where(counted, -f * np.log(room), 0)
            return c * (z - f + logarithm), c * (room * z - f + logarithm + conjugate)

    def ascend(self, q: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        b, product = (q + sigma * z - self.c) / 2, sigma * self.c * self.f
        far = np.abs(b) + np.sqrt(b * b + product)
        return (self.c - np.where(b > 0, ratio(product, far), far)) * (self.c > 0)

    def confine(self, q: np.ndarray) -> np.ndarray:
        return np.minimum(q, self.c * np.where(self.f > 0, 1 - 2.0**-20, 1).astype(q.dtype))

    def excess(self, q: np.ndarray) -> np.ndarray:
        return ratio(q, self.c) * (1 + 1e-12 * (self.f > 0))


#: The term of each built-in fidelity.
TERMS: dict[Any, type[DataSpaceTerm]] = {L2: Squares, L1: Distances, Poisson: Counts}


def ratio(size: np.ndarray, bound: Any) -> np.ndarray:
    """Return a quotient in which 0 / 0 is 0, and anything else over 0 is infinite."""
    with np.errstate(divide="ignore"):
        return np.divide(size, bound, out=np.zeros_like(size), where=size != 0)
