"""The model on a rank's share of a domain."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Domain, Grid, Objective
from ..kernels.separable import proximal_points
from ..options.parsing import choice
from ..parallel.petsc import event
from .checks import checked_weight, checked_weights, extremes
from .data import DataTerm
from .fidelity import L2, Fidelity
from .outliers import capped_mean, mean_below


class Certificate(NamedTuple):
    """A primal point, a feasible dual point, the energy of `u`, and how far it can be from optimal.

    `error` is the primal energy less the dual value. `bulk_error` and `bulk_energy` leave out what
    sits in outliers, and the latter also what no u can lower. They prove nothing, but a solve must
    bring their ratio down too.
    """

    u: np.ndarray
    p: np.ndarray
    energy: float
    error: float
    bulk_energy: float
    bulk_error: float

    @property
    def gap(self) -> float:
        """The error relative to the size of the energy."""
        return _relative(self.error, self.energy)

    @property
    def bulk_gap(self) -> float:
        """The same of the bulk."""
        return _relative(self.bulk_error, self.bulk_energy)

    def meets(self, tolerance: float) -> bool:
        """Tell whether both gaps are within `tolerance`."""
        return self.gap <= tolerance and self.bulk_gap <= tolerance


def _relative(error: float, energy: float) -> float:
    return error / abs(energy) if energy else math.inf if error else 0.0


class Model:
    """Minimise a separable fidelity, by default ½ ∫ (u - f)², plus weight TV(u).

    Parameters
    ----------
    domain
        This rank's cells. Every field below has its halo filled, and is never modified.
    f
        The data: a cell field of float32 or float64.
    weight
        The weight of the total variation: a number, or a cell field of one channel.
    tv
        ``"anisotropic"`` or ``"isotropic"``.
    fidelity
        The class of the data term.
    missing, data_weight, bounds
        As for `Fidelity`, with cell fields, of one channel or of all, in place of Functions.
    smoothing
        What is added to each square under a root of the total variation.
    constant
        A part of the energy that does not depend on u.

    Attributes
    ----------
    data
        The fidelity.
    f, weight, low, high, smoothing
        The data, the weight (a number, or an array as `Objective.bound` is), an interval that
        holds a minimiser, and the smoothing, in `units`. Methods work in these units.
    given_weight
        The weight, or its typical value, in the caller's units.
    huge_weight
        A weight, in `units`, beyond which the fidelity can hardly make u jump.
    exact, bulk
        The objective of the certificate, in double precision, and that of the bulk's gap.
    dtype
        The precision of the answer.
    """

    def __init__(
        self,
        domain: Domain,
        f: np.ndarray,
        weight: Any,
        tv: str = "anisotropic",
        *,
        fidelity: type[Fidelity] = L2,
        missing: np.ndarray | None = None,
        data_weight: Any = None,
        bounds: Any = None,
        smoothing: Any = 0.0,
        constant: float = 0.0,
    ) -> None:
        self.domain, self.dtype = domain, f.dtype
        try:
            self.isotropic = choice("anisotropic", "isotropic")(tv) == "isotropic"
        except ValueError as error:
            raise ValueError(f"bad value {tv!r} for tv: {error}") from None
        self.given_weight = weight = checked_weights(domain, weight, "weight")
        root = math.sqrt(domain.space.norm2)
        reach = root * (capped_mean(domain, weight) if np.ndim(weight) else weight)
        self.data = data = DataTerm(domain, f, fidelity, missing, data_weight, bounds, reach)
        self.units, self.f, self.low, self.high = data.units, data.f, data.low, data.high
        self.huge_weight = 4 * data.pull / root
        if np.ndim(weight):
            self.given_weight = mean_below(domain, weight, self.huge_weight * self.units.dual)
            weight = weight[0].astype(np.float64)
            weight = weight if self.isotropic else domain.space.face_means(weight)
        self.weight, self._constant = weight / self.units.dual, constant / self.units.energy
        self._bounds: dict[np.dtype, Any] = {}
        self._floor: float | None = None
        self.exact = self.bulk = Objective(
            **data.fields(), bound=self.weight, isotropic=self.isotropic
        )
        self.smoothing = (
            checked_weight(smoothing, "smoothing") / self.units.scale / self.units.scale
        )
        self.exact.smoothing = self.smoothing
        if self.smoothing and not isinstance(domain.space, Grid):
            raise ValueError("smoothing needs a grid of pixels, as PixelMesh makes")
        if not data.plain:
            self.exact.convexity, self.exact.softness = data.scales(self.reach)
        # A user's f need not be in the units of u, so bounds on u are no reason to clip it.
        cut = data.usual[0] < data.bulk[0] or data.bulk[1] < data.usual[1]
        if data.outliers or (cut and data.form.pulls is None):
            term, box = data.form.term, np.array(data.bulk)
            self.bulk = replace(self.exact, term=term, parameters=box, clipped=True)

    @property
    def features(self) -> frozenset[str]:
        """What goes beyond plain ROF, out of `features.FEATURES`."""
        space = self.domain.space
        present = {
            "fidelity": not self.data.plain,
            "smoothing": self.smoothing > 0,
            "varying weight": np.ndim(self.weight) > 0,
            "channels": space.cell_shape[0] > 1,
            "general mesh": not isinstance(space, Grid),
            "isotropic": self.isotropic,
        }
        return frozenset(name for name, there in present.items() if there)

    def extremes(self, u: np.ndarray) -> tuple[float, float]:
        """Return the least and the greatest value of a cell field; NaN counts as infinite."""
        return extremes(self.domain, u)

    @property
    def reach(self) -> float:
        """About how large div p gets: for ROF, how far the total variation can move a value."""
        return self.given_weight / self.units.dual * math.sqrt(self.domain.space.norm2)

    def suits_single_precision(self) -> bool:
        """Tell whether float32 iterates resolve what the total variation does to the data."""
        magnitude, move = max(map(abs, self.data.bulk)), self.reach * self.exact.softness
        weight = self.given_weight / self.units.dual
        in_range = 1e-12 < weight < 1e12 and (self.high - self.low) < 1e9 * magnitude
        resolved = move > 1e-3 * magnitude and self.data.pinned is None
        return self.low < self.high and resolved and in_range

    def objective(self, dtype: DTypeLike) -> Objective:
        """Return the problem for iterates of `dtype`."""
        return replace(self.exact, **self.data.fields(dtype), bound=self.bound(dtype))

    def admits(self, u: np.ndarray) -> bool:
        """Tell whether a finite first guess, in the caller's units, has a finite energy."""
        return self.data.form.shifts or self._finite_at(self.units.inward(u))

    def _finite_at(self, u: np.ndarray) -> bool:
        return math.isfinite(self.certify(u, self.domain.space.faces(u.dtype)).energy)

    def start(self, u: np.ndarray | None) -> np.ndarray:
        """Return the first iterate for a caller's first guess, by default the data."""
        if u is not None and not np.isfinite(self.extremes(u)).all():
            raise ValueError("initial holds NaN or infinity")
        u = self.default_start() if u is None else self.units.inward(u)
        if not self.data.form.shifts and not self._finite_at(u):
            raise ValueError("the fidelity is not finite at the first guess; pass another initial")
        return u if self.data.plain else np.clip(u, self.low, self.high)

    def default_start(self) -> np.ndarray:
        """Return the data, without the outliers that pull less than their faces pull back."""
        data, space = self.data, self.domain.space
        if data.plain or not data.outliers:
            return self.f
        inner = np.clip(self.f, *data.bulk)
        p = space.grad(1e30 * np.sign(self.f - inner, dtype=np.float64))
        space.project(p, self.bound(p.dtype), self.isotropic)
        z = space.div(p)
        kept = np.where(
            self.f > inner, z > self.slopes(data.bulk[1]), z < self.slopes(data.bulk[0])
        )
        u = np.where(kept, self.f, inner)
        self.domain.exchange(u)
        return u

    def slopes(self, value: float) -> np.ndarray:
        """Return about the slope of each cell's fidelity at u = `value`."""
        data, tau, near = self.data, 1e-6 * self.exact.softness, self.domain.space.cells()
        line = np.array([-np.inf, np.inf])
        proximal_points(data.form.term)(value, tau, self.f, data.c, line, near)
        return (value - near) / tau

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
        margin = (3 + self.domain.space.cell_shape[0] / 2) * float(limits.eps) * self.isotropic
        wanted = np.minimum(self.weight * (1 - margin), math.sqrt(limits.max) / 4)
        bound = wanted.astype(coarse)
        bound = np.where(bound > wanted, np.nextafter(bound, coarse.type(0)), bound)
        return self._bounds.setdefault(np.dtype(dtype), bound.astype(dtype)[()])

    def certify(self, u: np.ndarray, p: np.ndarray) -> Certificate:
        """Return the certificate of two fields, whose halos it fills.

        It is about `u` as the answer can hold it, and about `p` projected if it is not feasible.
        """
        domain = self.domain
        with event("Gap"):
            domain.exchange(u)
            domain.exchange_faces(p)
            u = self.data.admissible(u)
            energy, error, excess = self.measure(self.exact, u, p)
            if excess > 0:
                p = p.copy()
                domain.space.project(p, self.bound(p.dtype), self.isotropic)
                domain.exchange_faces(p)
                energy, error, _ = self.measure(self.exact, u, p)
            bulk = [energy, error] if self.bulk is self.exact else self.measure(self.bulk, u, p)
        floor = self._least_energy(u, p) if math.isfinite(energy) else 0.0
        # The last term allows for the rounding of the difference.
        lowerable = max(bulk[0] - floor, 0.0) + 1e-11 * abs(floor)
        errors = np.maximum([error, bulk[1]], 0.0).tolist()
        return Certificate(u, p, energy + self._constant, errors[0], lowerable, errors[1])

    def _least_energy(self, u: np.ndarray, p: np.ndarray) -> float:
        """Return the bulk's dual value at p = 0, given any fields of finite energy."""
        if self._floor is None:
            data, space, self._floor = self.data, self.domain.space, 0.0
            if data.form.pulls is not None:  # the others are 0 at the clipped data
                g = np.clip(self.f, *data.bulk) if self.bulk.clipped else self.f
                cells = replace(self.bulk, g=g, bound=0 * self.weight)
                energy, error, _ = self.measure(cells, u, space.faces(p.dtype))
                self._floor += energy - error
            if data.outliers:
                # Their edges count as those of an ordinary object would, or a bulk without noise
                # would have no energy to compare with.
                marks = data.width / 2 * np.sign(self.f - data.winsorised(), dtype=u.dtype)
                self._floor -= self.measure_faces(replace(self.exact, smoothing=0.0), marks, p)[0]
            if self.smoothing:
                flat = space.cells(u.dtype), space.faces(p.dtype)
                self._floor += self.measure_faces(self.bulk, *flat)[0]
        return self._floor

    def measure(self, objective: Objective, u: np.ndarray, p: np.ndarray) -> list[float]:
        """Return `Space.measure` over all ranks."""
        domain = self.domain
        sums = domain.space.measure(objective, u, p, domain.owned, domain.team)
        return domain.layout.sum(sums).tolist()

    def measure_faces(self, objective: Objective, u: np.ndarray, p: np.ndarray) -> list[float]:
        """Return the total variation's part of `measure`."""
        no_cells = tuple(slice(0, 0) for _ in self.domain.owned)
        return self.measure(replace(objective, free=no_cells), u, p)
