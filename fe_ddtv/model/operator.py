"""The linear operator A in a fidelity of A u."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..domain import GridDomain

#: The diagonal of a bound on A A*: a number, or a cell field of the data.
Gram = float | np.ndarray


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
    """

    halo = 1
    norm_vectors = 0
    mixes = False
    rounding = 0.0
    resolution = float(np.finfo(np.float64).eps)
    domain: GridDomain
    data_domain: GridDomain

    def on(
        self, domain: GridDomain, data_domain: GridDomain, paired: tuple[bool, bool]
    ) -> Operator:
        """Check that the operator fits two domains, whose channels may be `paired`; keep them."""
        self.domain = domain
        self.data_domain = data_domain
        return self

    def memory(self, shape: tuple[int, ...], cells: float, dtypes: set[np.dtype]) -> float:
        """Return the bytes that it holds to act in these types on some `cells` of a grid."""
        return 0.0

    @abstractmethod
    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return A u, which is right on the cells that this rank owns. It fills the halo of u."""

    @abstractmethod
    def adjoint(self, q: np.ndarray) -> np.ndarray:
        """Return A* q, likewise."""

    @abstractmethod
    def gram(self) -> Gram:
        """Return a positive D with A A* <= diag(D), from which step sizes follow."""
