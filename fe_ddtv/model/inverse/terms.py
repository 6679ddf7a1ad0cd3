"""A fidelity of A u, as the primal-dual iteration and the certificate need it."""

import numpy as np

from ...domain import GridDomain
from ...domain.objective import Index
from ...domain.storage import aligned_empty
from ...fidelities.term import BuiltInTerm
from ..operator import Gram


class DataSpaceTerm:
    """F(z) is the sum of c phi(z, f), for z = A u. Its multiplier is q."""

    def __init__(
        self, cells: GridDomain, term: BuiltInTerm, f: np.ndarray, c: np.ndarray | float
    ) -> None:
        self.cells = cells
        self.term = term
        self.f = f
        self.c = np.asarray(c, f.dtype)
        self._weight = self.c if self.c.ndim else float(self.c)

    def measure(self, z: np.ndarray, q: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's part of F(z), and of F(z) + F*(q) - q z for a `q` in the domain.

        It may overwrite `z`.
        """
        errors = np.empty_like(z)
        least = 0.0 if self.term.traits.nonnegative else -np.inf
        inputs = (self.term, z, q, self.f, self._weight, least)
        self.cells.space.pointwise(_measured, (z, errors), inputs, self.cells.team)
        return z, errors

    def weights(self, at: Index) -> np.ndarray:
        """Return c at an index."""
        return self.c[at] if self.c.ndim else self.c

    def ascend(
        self, q: np.ndarray | float, z: np.ndarray, step: float, gram: Gram = 1.0
    ) -> np.ndarray:
        """Return the proximal point of sigma F* at q + sigma z, for sigma = step / gram."""
        out = aligned_empty(z.shape, z.dtype)
        inputs = (self.term, q, z, step, gram, self.f, self._weight)
        self.cells.space.pointwise(_ascent, (out,), inputs, self.cells.team)
        return out

    def confine(self, q: np.ndarray) -> np.ndarray:
        """Return the nearest point in the domain of F*."""
        return q if self.term.traits.quadratic else np.clip(q, *self.term.slopes(self.f, self.c))

    def excess(self, q: np.ndarray, at: Index) -> np.ndarray:
        """Return by what each value of q, `at` an index, must be divided to lie in that domain."""
        least, greatest = self.term.slopes(self.f[at], self.weights(at))
        return ratio(q, np.where(q > 0, greatest, least))


def _measured(
    term: BuiltInTerm, z: float, q: float, f: float, c: float, least: float
) -> tuple[np.ndarray, np.ndarray]:
    return term.measure(z, q, f, c, (least, np.inf))


def _ascent(
    term: BuiltInTerm, q: float, z: float, step: float, gram: float, f: float, c: float
) -> tuple[np.ndarray]:
    return (term.ascent(q, z, step / gram, f, c),)


class ComplexDistances(DataSpaceTerm):
    """The L1 fidelity of complex values, whose two parts are neighbouring channels."""

    def measure(self, z: np.ndarray, q: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        residual = z - self.f
        value = self.c / 2 * _moduli(residual)
        return value, value - q * residual

    def ascend(
        self, q: np.ndarray | float, z: np.ndarray, step: float, gram: Gram = 1.0
    ) -> np.ndarray:
        return self.confine(q + step / gram * (z - self.f))

    def confine(self, q: np.ndarray) -> np.ndarray:
        return q / np.maximum(self.excess(q, ()), 1)

    def excess(self, q: np.ndarray, at: Index) -> np.ndarray:
        return ratio(_moduli(q), self.weights(at))


def _moduli(z: np.ndarray) -> np.ndarray:
    """Return the modulus of each value in both its channels."""
    return np.hypot(z[::2], z[1::2]).repeat(2, axis=0)


def ratio(size: np.ndarray, bound: np.ndarray | float) -> np.ndarray:
    """Return a quotient in which 0 / 0 is 0, and anything else over 0 is infinite."""
    with np.errstate(divide="ignore"):
        return np.divide(size, bound, out=np.zeros_like(size), where=size != 0)
