"""What a method sees of the problem, on a rank's share of a domain."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Domain, Grid, Objective
from ..regularisers import Regulariser, regulariser_of
from ..regularisers.checks import check_consistent
from .certificate import Certificate
from .checks import checked_weight, checked_weights, extremes
from .data import DataTerm
from .outliers import capped_mean, mean_below


class Model(ABC):
    """Minimise a fidelity plus weight TV(u).

    Parameters
    ----------
    domain
        This rank's cells. Every field below has its halo filled, and is never modified.
    f
        The data: a cell field of float32 or float64.
    weight
        The weight of the total variation: a number, or a cell field of one channel.
    tv, smoothing
        A regulariser or its name, and what is added to each square under a root.
    group_weights
        The weight on each group, if `weight` is a cell field that only tells its size; or None.
    paired
        Whether each two channels are the parts of a complex value.
    data_domain
        The cells of the data, if they are not those of u.
    excluded
        The cells that take no part in the total variation, without a channel axis; or None.
    **data
        The `fidelity`, and its `missing`, `data_weight`, `bounds` and `storage`, as for `DataTerm`.

    Attributes
    ----------
    data, regulariser
        The fidelity and the total variation.
    f, weight, low, high
        The data, the weight (a number, or an array as `Objective.bound` is), and the interval of
        `DataTerm`, in `units`. Methods work in these units.
    given_weight
        The weight, or its typical value, in the caller's units.
    huge_weight
        A weight, in `units`, beyond which the fidelity can hardly make u jump.
    plain
        Whether the fidelity is ½ ∫ (u - f)² and nothing else.
    binary
        Whether there is a minimiser with only the values `low` and `high`.
    dtype
        The precision of the answer.
    """

    plain = binary = False

    def __init__(
        self,
        domain: Domain,
        f: np.ndarray,
        weight: Any,
        tv: str | Regulariser,
        smoothing: Any = 0.0,
        *,
        group_weights: np.ndarray | None = None,
        paired: bool = False,
        data_domain: Domain | None = None,
        excluded: np.ndarray | None = None,
        **data: Any,
    ) -> None:
        self.domain, self.dtype, norm = domain, f.dtype, math.sqrt(domain.space.norm2)
        regulariser_of(tv)  # a wrong name is refused before the data is read
        self.given_weight = weight = checked_weights(domain, weight, "weight")
        typical = capped_mean(domain, weight) if np.ndim(weight) else weight
        self.data = term = DataTerm(
            data_domain or domain, f, image=data_domain is None, div_scale=norm * typical, **data
        )
        self.units, self.f, self.low, self.high = term.units, term.f, term.low, term.high
        scale = self.units.scale
        smoothing = checked_weight(smoothing, "smoothing") / scale / scale
        self.paired = paired
        self.regulariser = regulariser_of(tv, smoothing, paired)
        if "own regulariser" in self.regulariser.features:
            check_consistent(self.regulariser, domain.space.face_shape)
        if smoothing and not isinstance(domain.space, Grid):
            raise ValueError(
                "smoothing needs a grid of pixels, as PixelMesh makes, and DG0 without bcs"
            )
        self.huge_weight = 4 * term.max_slope / norm
        if np.ndim(weight):
            self.given_weight = mean_below(domain, weight, self.huge_weight * self.units.dual)
            weight, shape = weight[0].astype(np.float64), domain.space.face_shape
            weight = (
                self.regulariser.on_groups(domain.space, weight)
                if group_weights is None
                else group_weights.reshape(self.regulariser.bound_shape(shape))
            )
        self.excluded = excluded
        if excluded is not None:
            weight = weight * self.regulariser.on_groups(domain.space, 1.0 + 0 * excluded, excluded)
            domain.exchange(weight.reshape(-1, *excluded.shape))
        self.weight = weight / self.units.dual
        self._bounds: dict[np.dtype, Any] = {}

    @property
    def features(self) -> frozenset[str]:
        """What goes beyond plain ROF, out of `features.FEATURES`."""
        space = self.domain.space
        present = {
            "varying weight": np.ndim(self.weight) > 0,
            "channels": space.cell_shape[0] > 1,
            "general mesh": not isinstance(space, Grid),
            "four axes": len(space.cell_shape) > 4,
        }
        return self.regulariser.features | {name for name, there in present.items() if there}

    @property
    def div_scale(self) -> float:
        """About how large div p gets: for ROF, how far the total variation can move a value."""
        return self.given_weight / self.units.dual * math.sqrt(self.domain.space.norm2)

    def extremes(self, u: np.ndarray) -> tuple[float, float]:
        """Return the least and the greatest value of a cell field; NaN counts as infinite."""
        return extremes(self.domain, u)

    def bound(self, dtype: DTypeLike) -> Any:
        """Return the bound on p for iterates of `dtype`.

        It is the weight, rounded down so far that a field projected in that precision, and then
        returned in the answer's, is still feasible.
        """
        if np.dtype(dtype) in self._bounds:
            return self._bounds[np.dtype(dtype)]
        coarse = min(np.dtype(dtype), self.dtype, key=lambda kind: kind.itemsize)
        limits = np.finfo(coarse.name)
        # Projecting on a ball rounds a square, a sum per channel, a root, a quotient and a product.
        margin = (3 + self.domain.space.cell_shape[0] / 2) * float(limits.eps)
        margin *= not self.regulariser.separable
        wanted = np.minimum(self.weight * (1 - margin), math.sqrt(limits.max) / 4)
        bound = wanted.astype(coarse)
        bound = np.where(bound > wanted, np.nextafter(bound, coarse.type(0)), bound)
        return self._bounds.setdefault(np.dtype(dtype), bound.astype(dtype)[()])

    def project(self, p: np.ndarray) -> None:
        """Move a face field, in place, to the nearest feasible one."""
        self.domain.space.close(p)
        self.regulariser.project(p, self.bound(p.dtype))

    def start(self, u: np.ndarray | None) -> np.ndarray:
        """Return the first iterate for a caller's first guess, if there is one."""
        if u is not None and not np.isfinite(self.extremes(u)).all():
            raise ValueError("initial holds NaN or infinity")
        u = self.default_start() if u is None else self.units.inward(u)
        if self.excluded is not None:
            u = np.where(self.excluded, self.f, u)
        if not self.admits(u):
            raise ValueError("the fidelity is not finite at the first guess; pass another initial")
        return u

    def admits(self, u: np.ndarray) -> bool:
        """Tell whether a finite first guess, in `units`, has a finite energy."""
        return True

    def quantised_gap(self, certificate: Certificate) -> float | None:
        """Return the gap of u after it is rounded to the integers of a file, if it will be."""
        storage = self.data.storage
        if storage.quantiser is None:
            return None
        u = storage.quantised(self.units.outward(certificate.u, self.dtype))
        if self.excluded is not None:
            u = np.where(self.excluded, self.units.outward(self.f, self.dtype), u)
        return self.certify(self.units.inward(u), certificate.p).gap

    def by_problem(self, certificate: Certificate) -> np.ndarray | None:
        """Return the energy and the error of each problem of a stack, in the caller's units."""
        return None

    @abstractmethod
    def default_start(self) -> np.ndarray:
        """Return the first iterate of a caller who has no first guess."""

    @abstractmethod
    def suits_single_precision(self) -> bool:
        """Tell whether float32 iterates can solve this model."""

    @abstractmethod
    def objective(self, dtype: DTypeLike) -> Objective:
        """Return the problem that iterates of `dtype` work on."""

    @abstractmethod
    def certify(self, u: np.ndarray, p: np.ndarray) -> Certificate:
        """Return the certificate of `u`, as the answer can hold it."""
