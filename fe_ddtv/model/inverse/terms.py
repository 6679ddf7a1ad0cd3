"""A fidelity of A u, as the primal-dual iteration and the certificate need it."""

import numpy as np

from ...fidelities.term import BuiltInTerm


class DataSpaceTerm:
    """F(z) is the sum of c phi(z, f), for z = A u. Its multiplier is q."""

    def __init__(self, term: BuiltInTerm, f: np.ndarray, c: np.ndarray | float) -> None:
        self.term = term
        self.f = f
        self.c = np.asarray(c, f.dtype)
        self.least, self.greatest = term.slopes(f, self.c)

    def measure(self, z: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's part of F(z), and of F(z) + F*(q) - q z for a `q` in the domain."""
        if not self.term.traits.nonnegative:
            return self.term.measure(z, q, self.f, self.c, (-np.inf, np.inf))
        # Rounding can take z just below 0 where nothing was counted.
        z = np.where(z < -1e-9 * np.abs(z).max(initial=0), z, np.maximum(z, 0))
        return self.term.measure(z, q, self.f, self.c, (0.0, np.inf))

    def ascend(self, q: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return the proximal point of sigma F* at q + sigma z."""
        return self.term.ascent(q, z, sigma, self.f, self.c)

    def confine(self, q: np.ndarray) -> np.ndarray:
        """Return the nearest point in the domain of F*."""
        return q if self.term.traits.quadratic else np.clip(q, self.least, self.greatest)

    def excess(self, q: np.ndarray) -> np.ndarray:
        """Return by what each value of `q` must be divided to lie in that domain."""
        return ratio(q, np.where(q > 0, self.greatest, self.least))


class ComplexDistances(DataSpaceTerm):
    """The L1 fidelity of complex values, whose two parts are neighbouring channels."""

    def measure(self, z: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual = z - self.f
        value = self.c / 2 * _moduli(residual)
        return value, value - q * residual

    def ascend(self, q: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return self.confine(q + sigma * (z - self.f))

    def confine(self, q: np.ndarray) -> np.ndarray:
        return q / np.maximum(self.excess(q), 1)

    def excess(self, q: np.ndarray) -> np.ndarray:
        return ratio(_moduli(q), self.c)


def _moduli(z: np.ndarray) -> np.ndarray:
    """Return the modulus of each value in both its channels."""
    return np.hypot(z[::2], z[1::2]).repeat(2, axis=0)


def ratio(size: np.ndarray, bound: np.ndarray | float) -> np.ndarray:
    """Return a quotient in which 0 / 0 is 0, and anything else over 0 is infinite."""
    with np.errstate(divide="ignore"):
        return np.divide(size, bound, out=np.zeros_like(size), where=size != 0)
