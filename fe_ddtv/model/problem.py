"""The statement of a problem on a rank's cells, from which its `Model` is made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..domain import Domain
from ..fidelities import L2, Fidelity
from ..regularisers import Anisotropic, Regulariser, regulariser_of
from .bounds import UNBOUNDED, Bounds
from .checks import checked_weight
from .operator import Operator
from .storage import EXACT, Storage

if TYPE_CHECKING:
    from ..domain.objective import Mass


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ∫ data_weight phi(A u, f) + weight R(K u), with u within bounds.

    Everything is in the caller's units. Every field has its halo filled, and is never modified.

    Attributes
    ----------
    domain
        This rank's cells.
    f
        The data: a cell field of float32 or float64.
    weight
        A number, or a cell field of one channel. None and ``"auto"`` leave it to `restore`.
    regulariser
        R, with its smoothing if it has one.
    fidelity
        The class that defines phi.
    bounds
        Two numbers, or two cell fields.
    data_weight
        A number or a cell field, of one channel or of all. None stands for 1.
    missing
        A cell field that is not zero where the data is to be ignored and u filled in.
    group_weights
        The weight on each group of R. `weight` is then a cell field that only tells its size.
    excluded
        The cells that take no part in R, without a channel axis.
    paired
        Whether each two channels of u are the parts of a complex value.
    constant
        A part of the energy that does not depend on u.
    storage
        How the caller keeps u.
    operator
        A, or None for the identity.
    data_domain, paired_data
        The cells of A u, if they are not those of u, and whether the data on them is complex.
    mass
        On an element, the consistent mass of an L2 fidelity with a constant data weight.
    boundary
        On an element, for each channel and group the value that u is compared with, or NaN.
    """

    domain: Domain
    f: np.ndarray
    weight: float | np.ndarray | str | None
    regulariser: Regulariser = Anisotropic()
    fidelity: type[Fidelity] = L2
    bounds: Bounds = UNBOUNDED
    data_weight: float | np.ndarray | None = None
    missing: np.ndarray | None = None
    group_weights: np.ndarray | None = None
    excluded: np.ndarray | None = None
    paired: bool = False
    constant: float = 0.0
    storage: Storage = EXACT
    operator: Operator | None = None
    data_domain: Domain | None = None
    paired_data: bool = False
    mass: Mass | None = None
    boundary: np.ndarray | None = None

    def scaled(self, factor: float) -> Problem:
        """Return the problem with its weight multiplied by `factor`."""
        weight = self.weight
        if not isinstance(weight, np.ndarray) or not weight.ndim:
            weight = checked_weight(weight)
        group_weights = None if self.group_weights is None else factor * self.group_weights
        return replace(self, weight=factor * weight, group_weights=group_weights)


def checked_regulariser(
    tv: str | Regulariser, smoothing: object = 0.0, paired: bool = False
) -> Regulariser:
    """Return the regulariser that a caller's `tv` and `smoothing` stand for."""
    return regulariser_of(tv, checked_weight(smoothing, "smoothing"), paired)
