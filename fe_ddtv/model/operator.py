"""The linear operator A in a fidelity of A u."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..domain import GridDomain

#: The diagonal of a bound on A A*: a number, or a cell field of the data.
Gram = float | np.ndarray
#: For each axis, a number of cells before the first and a number after the last.
Margins = tuple[tuple[int, int], ...]


class Operator(ABC):
    """A linear map from the cell fields of `domain` to those of `data_domain`.

    Attributes
    ----------
    halo
        The halo that the domain must have.
    norm_vectors
        How many vectors in float64 `gram` may hold at once.
    mixes
        Whether a channel of A u depends on other channels of u.
    rounding
        Its relative rounding error, if that is more than double precision has.
    resolution
        The relative rounding error of its entries.
    channel_axis
        Where the channels lie in the caller's image.
    approximate
        Whether `adjoint` is only near the adjoint, so that it proves nothing.
    is_nonnegative
        Whether it is known to have no negative entry.
    has_resolvent
        Whether it has a fast `resolvent`.
    width
        About over how many cells it spreads a value, as a standard deviation.
    """

    halo = 1
    norm_vectors = 0
    mixes = False
    rounding = 0.0
    resolution = float(np.finfo(np.float64).eps)
    channel_axis: int | None = None
    approximate = False
    is_nonnegative = False
    has_resolvent = False
    width = 1.0
    domain: GridDomain
    data_domain: GridDomain

    def on(
        self, domain: GridDomain, data_domain: GridDomain, paired: tuple[bool, bool]
    ) -> Operator:
        """Check that the operator fits two domains, whose channels may be `paired`; keep them."""
        self.domain = domain
        self.data_domain = data_domain
        return self

    def margins(self, axes: int) -> Margins | None:
        """Return how many more cells than the data u has at both ends of each axis, if any."""
        return None

    def memory(self, shape: tuple[int, ...], cells: float, dtypes: set[np.dtype]) -> float:
        """Return the bytes that it holds to act in these types on some `cells` of a grid."""
        return 0.0

    @abstractmethod
    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return A u, which is right on the cells that this rank owns. It fills the halo of u."""

    @abstractmethod
    def adjoint(self, q: np.ndarray) -> np.ndarray:
        """Return A* q, likewise."""

    def of_one(self) -> np.ndarray:
        """Return A 1 with its halo, in a shape that broadcasts against the data."""
        ones = self(self.domain.space.cells(values=1.0))
        self.data_domain.exchange(ones)
        return ones

    def filtered(self, r: np.ndarray, gram: Gram) -> np.ndarray | None:
        """Return about the least q with A* q = r, if it can do better than a multiple of A r.

        `gram` is this operator's. It may overwrite `r`.
        """
        return None

    def resolvent(self, r: np.ndarray, gamma: float) -> np.ndarray:
        """Return the u with u + gamma A* A u = r, if `has_resolvent`. It may overwrite `r`."""
        raise TypeError(f"{type(self).__name__} has no resolvent")

    @abstractmethod
    def gram(self) -> Gram:
        """Return a positive D with A A* <= diag(D), from which step sizes follow."""
