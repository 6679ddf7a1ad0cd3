"""The problems that are posed on a space."""

from __future__ import annotations

from dataclasses import dataclass
from types import EllipsisType
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike

from ..fidelities.term import QUADRATIC, Bounds, Term
from ..kernels.generator import Fixed
from ..kernels.steps import CellTerm, Data, Norm
from ..regularisers import Anisotropic, Bound, Regulariser

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: A slice for each of a field's trailing axes.
Box = tuple[slice, ...]
#: Slices or index arrays that select from a field's trailing axes.
Index = tuple[slice | np.ndarray, ...]


def trailing(index: Index) -> tuple[EllipsisType | slice | np.ndarray, ...]:
    """Return the index that applies `index` to the last axes of a field."""
    return (..., *index)


class Mass(NamedTuple):
    """A mass matrix M as M / L, with L the cells' masses, and the ends of its spectrum."""

    matrix: csr_array
    least: float
    greatest: float

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Apply it to each channel of a cell field."""
        return np.ascontiguousarray((self.matrix @ u.T).T)


@dataclass(kw_only=True)
class Objective:
    """The data of a saddle-point problem on a `Space`.

    It is the minimum over u and maximum over feasible p of
    ``F(u) + <grad u, p> - (mu / 2) |p - centre|²``.

    Attributes
    ----------
    g
        The datum of F on free cells, and the value of u on the others.
    regulariser, bound
        The feasible p are those whose groups have a dual norm within the bound.
    term, data_weight, parameters
        The fidelity F, by default ½ (u - g)², and the two ends of a box for u or None.
    lower, upper
        Cell fields that narrow that box, or None for both. They may have one cell for all.
    mass, offset
        On a sparse space only: the matrix of a quadratic F, and a face field that is subtracted
        from grad u. Either may be None.
    convexity
        A modulus of strong convexity of F, or 0.
    softness
        About how far u moves per unit of div p. Iterations scale their steps by it.
    mu, centre
        The proximal term; `centre` is None without one. It does not go with a smoothing.
    free
        The cells on which u varies, by default all.
    clipped
        Whether `Space.measure` clips u to the box, and skips the faces that touch a clipped value.
    cell_steps, face_steps
        Fields that multiply tau and sigma in Chambolle and Pock's iteration, or None. All the faces
        of a group must have the same step.
    """

    g: np.ndarray
    bound: Bound
    regulariser: Regulariser = Anisotropic()
    term: Term = QUADRATIC
    data_weight: np.ndarray | None = None
    parameters: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    mass: Mass | None = None
    offset: np.ndarray | None = None
    convexity: float = 1.0
    softness: float = 1.0
    mu: float = 0.0
    centre: np.ndarray | None = None
    free: Index | None = None
    clipped: bool = False
    cell_steps: np.ndarray | None = None
    face_steps: np.ndarray | None = None

    @property
    def bounds(self) -> Bounds:
        """The bounds on u."""
        return Bounds(self.parameters, self.lower, self.upper)

    @property
    def has_box_per_channel(self) -> bool:
        """Whether `lower` and `upper` have one value for each channel."""
        return self.lower is not None and self.lower.size == len(self.g)

    def arguments(self, dtype: DTypeLike) -> Data:
        """Return what every kernel takes of the problem, if it computes in `dtype`."""
        return Data(
            regulariser=cast(Norm, self.regulariser),
            joined_channels=Fixed(self.regulariser.joined_channels(len(self.g))),
            bound=self.bound_as(dtype),
            offset=self.offset,
            centre=self.centre,
            mu=float(self.mu),
            term=cast(CellTerm, self.term),
            g=self.g,
            data_weight=self.data_weight,
            box=None if self.parameters is None else tuple(self.parameters.tolist()),
            lower=self.lower,
            upper=self.upper,
            box_per_channel=self.has_box_per_channel,
        )

    def bound_as(self, dtype: DTypeLike) -> Bound:
        """Return `bound` for a kernel: an array as it is, and a number rounded to `dtype`."""
        if isinstance(self.bound, np.ndarray) and self.bound.ndim:
            return self.bound
        return float(np.asarray(self.bound, dtype))
