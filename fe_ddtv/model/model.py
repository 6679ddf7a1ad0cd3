"""What a method sees of the problem, on a rank's share of a domain."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Grid, Objective
from ..regularisers import Bound, Regulariser, Smoothed, regulariser_of
from ..regularisers.checks import check_consistent
from .certificate import Certificate
from .checks import checked_weights, extremes
from .data import NO_ANCHORS, DataTerm
from .outliers import Range, capped_mean, mean_below
from .pieces import elementwise
from .problem import Problem


class Model(ABC):
    """A `Problem` that has been checked and put into the units in which methods work.

    Parameters
    ----------
    problem
        The problem, with its weight chosen. The model keeps only the fields that it needs.
    anchors
        As for `DataTerm`.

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
    proves
        Whether the error of a certificate is a bound. Otherwise its gap is only a residual.
    dtype
        The precision of the answer.
    """

    plain = binary = False
    proves = True

    def __init__(self, problem: Problem, anchors: Range = NO_ANCHORS) -> None:
        self.domain = domain = problem.domain
        self.dtype = problem.f.dtype
        self.paired = problem.paired
        self.excluded = problem.excluded
        norm = math.sqrt(domain.space.norm2)
        weight = checked_weights(domain, problem.weight, "weight")
        typical = capped_mean(domain, weight) if isinstance(weight, np.ndarray) else weight

        self.data = data = DataTerm(problem, norm * typical, anchors)
        self.units = data.units
        self.f = data.f
        self.low = data.low
        self.high = data.high
        self.regulariser = self._regulariser_in_units(problem.regulariser)
        self.huge_weight = 4 * data.max_slope / norm
        if isinstance(weight, np.ndarray):
            self.given_weight = mean_below(domain, weight, self.huge_weight * self.units.dual)
        else:
            self.given_weight = weight
        self.weight = self._weight_on_groups(weight, problem.group_weights)
        self._bounds: dict[np.dtype, Bound] = {}

    def _regulariser_in_units(self, regulariser: Regulariser) -> Regulariser:
        """Check that a regulariser suits the space, and convert its smoothing."""
        space = self.domain.space
        if "own regulariser" in regulariser.features:
            check_consistent(regulariser, space.face_shape)
        if not isinstance(regulariser, Smoothed):
            return regulariser
        smoothing = regulariser.smoothing / self.units.scale / self.units.scale
        if smoothing and not isinstance(space, Grid):
            raise ValueError(
                "smoothing needs a grid of pixels, as PixelMesh makes, and DG0 without bcs"
            )
        return regulariser_of(regulariser.unsmoothed, smoothing)

    def _weight_on_groups(self, weight: Bound, group_weights: np.ndarray | None) -> Bound:
        """Return the bound on p in `units`, which is 0 on groups with an excluded cell."""
        space = self.domain.space
        regulariser = self.regulariser
        if group_weights is not None:
            shape = regulariser.bound_shape(space.face_shape)
            weight = np.ascontiguousarray(group_weights).reshape(shape)
        elif isinstance(weight, np.ndarray):
            weight = regulariser.on_groups(space, weight[0].astype(np.float64))
        if self.excluded is not None:
            kept = regulariser.on_groups(space, np.ones(self.excluded.shape), self.excluded)
            kept *= weight
            self.domain.exchange(kept.reshape(-1, *self.excluded.shape))
            weight = kept
        return weight if self.units.dual == 1 else weight / self.units.dual

    @property
    def features(self) -> frozenset[str]:
        """What goes beyond plain ROF, out of `features.FEATURES`."""
        space = self.domain.space
        features = set(self.regulariser.features)
        if isinstance(self.weight, np.ndarray):
            features.add("varying weight")
        if space.cell_shape[0] > 1:
            features.add("channels")
        if not isinstance(space, Grid):
            features.add("general mesh")
        if len(space.cell_shape) > 4:
            features.add("four axes")
        return frozenset(features)

    @property
    def div_scale(self) -> float:
        """About how large div p gets: for ROF, how far the total variation can move a value."""
        return self.given_weight / self.units.dual * math.sqrt(self.domain.space.norm2)

    def extremes(self, u: np.ndarray) -> tuple[float, float]:
        """Return the least and the greatest value of a cell field; NaN counts as infinite."""
        return extremes(self.domain, u)

    def bound(self, dtype: DTypeLike) -> Bound:
        """Return the bound on p for iterates of `dtype`.

        It is the weight, rounded down so far that a field projected in that precision, and then
        returned in the answer's, is still feasible.
        """
        dtype = np.dtype(dtype)
        if dtype not in self._bounds:
            self._bounds[dtype] = self._rounded_weight(dtype)
        return self._bounds[dtype]

    def _rounded_weight(self, dtype: np.dtype) -> Bound:
        coarse = dtype if dtype.itemsize < self.dtype.itemsize else self.dtype
        limits = np.finfo(coarse)
        greatest = math.sqrt(limits.max) / 4
        share = 1.0
        if not self.regulariser.separable:
            # A projection on a ball rounds a square, a sum per channel, a root, a quotient and a
            # product.
            share -= (3 + self.domain.space.cell_shape[0] / 2) * float(limits.eps)
        zero = coarse.type(0)
        if not isinstance(self.weight, np.ndarray):
            wanted = min(self.weight * share, greatest)
            near = coarse.type(wanted)
            return dtype.type(np.nextafter(near, zero) if float(near) > wanted else near)

        def rounded_down(weights: np.ndarray) -> np.ndarray:
            wanted = np.minimum(weights * share, greatest)
            near = wanted.astype(coarse)
            return np.where(near > wanted, np.nextafter(near, zero), near).astype(dtype)

        return elementwise(rounded_down, self.weight)

    def project(self, p: np.ndarray) -> None:
        """Move a face field, in place, to the nearest feasible one."""
        self.domain.space.close(p)
        self.regulariser.project(p, self.bound(p.dtype))

    def start(self, u: np.ndarray | None) -> np.ndarray:
        """Return the first iterate for a caller's first guess, if there is one."""
        if u is not None and not np.isfinite(self.extremes(u)).all():
            raise ValueError("initial holds NaN or infinity")
        u = self.default_start() if u is None else self.units.inward(u)
        if self.excluded is not None and u is not self.f:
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
