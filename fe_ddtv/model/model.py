"""The model on a rank's share of a domain."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Domain, Grid, Objective
from ..parallel import event
from ..parsing import choice
from .checks import checked_weight, checked_weights, extremes
from .data import DataTerm
from .fidelity import L2, Fidelity


class Certificate(NamedTuple):
    """A primal point, a feasible dual point, the energy of `u`, and how far it can be from optimal.

    `error` is the primal energy less the dual value.
    """

    u: np.ndarray
    p: np.ndarray
    energy: float
    error: float

    @property
    def gap(self) -> float:
        """The error relative to the energy."""
        return self.error / self.energy if self.energy else math.inf if self.error else 0.0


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
        The weight, or its mean, in the caller's units.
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
        self.data = data = DataTerm(domain, f, fidelity, missing, data_weight, bounds)
        self.units, self.f, self.low, self.high = data.units, data.f, data.low, data.high
        if np.ndim(weight):
            self.given_weight = domain.means(weight).item()
            weight = weight[0].astype(np.float64)
            weight = weight if self.isotropic else domain.space.face_means(weight)
        self.weight, self._constant = weight / self.units.dual, constant / self.units.energy
        self._bounds: dict[np.dtype, Any] = {}
        self._exact = Objective(**data.fields(), bound=self.weight, isotropic=self.isotropic)
        self.smoothing = (
            checked_weight(smoothing, "smoothing") / self.units.scale / self.units.scale
        )
        self._exact.smoothing = self.smoothing
        if self.smoothing and not isinstance(domain.space, Grid):
            raise ValueError("smoothing needs a grid of pixels, as PixelMesh makes")
        if not data.plain:
            self._exact.convexity, self._exact.softness = data.scales(self.reach)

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
        magnitude, move = max(-self.low, self.high), self.reach * self._exact.softness
        weight = self.given_weight / self.units.dual
        return self.low < self.high and move > 1e-3 * magnitude and 1e-12 < weight < 1e12

    def objective(self, dtype: DTypeLike) -> Objective:
        """Return the problem for iterates of `dtype`."""
        return replace(self._exact, **self.data.fields(dtype), bound=self.bound(dtype))

    def admits(self, u: np.ndarray) -> bool:
        """Tell whether a finite first guess, in the caller's units, has a finite energy."""
        return self.data.form.shifts or self._finite_at(self.units.inward(u))

    def _finite_at(self, u: np.ndarray) -> bool:
        return math.isfinite(self.certify(u, self.domain.space.faces(u.dtype)).energy)

    def start(self, u: np.ndarray | None) -> np.ndarray:
        """Return the first iterate for a caller's first guess, by default the data."""
        if u is not None and not np.isfinite(self.extremes(u)).all():
            raise ValueError("initial holds NaN or infinity")
        u = self.f if u is None else self.units.inward(u)
        if not self.data.form.shifts and not self._finite_at(u):
            raise ValueError("the fidelity is not finite at the first guess; pass another initial")
        return u if self.data.plain else np.clip(u, self.low, self.high)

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
            energy, error, excess = self._measure(u, p)
            if excess > 0:
                p = p.copy()
                domain.space.project(p, self.bound(p.dtype), self.isotropic)
                domain.exchange_faces(p)
                energy, error, _ = self._measure(u, p)
        return Certificate(u, p, float(energy) + self._constant, float(np.maximum(error, 0.0)))

    def face_error(self, certificate: Certificate) -> float:
        """Return the part of a certificate's error that is the total variation's."""
        no_cells = tuple(slice(0, 0) for _ in self.domain.owned)
        return float(self._measure(certificate.u, certificate.p, no_cells)[1])

    def _measure(self, u: np.ndarray, p: np.ndarray, cells: Any = None) -> np.ndarray:
        domain, objective = self.domain, replace(self._exact, free=cells)
        return domain.layout.sum(domain.space.measure(objective, u, p, domain.owned, domain.team))
