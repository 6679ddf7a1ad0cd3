"""The ROF model on a rank's share of a domain."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Domain, Grid, Objective
from ..parallel import event
from ..parsing import choice
from .units import Units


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
    """Minimise ½ ∫ (u - f)² + weight TV(u).

    Parameters
    ----------
    domain
        This rank's cells.
    f
        The data: a cell field of float32 or float64 whose halo is filled. It is never modified.
    weight
        The weight of the total variation.
    tv
        ``"anisotropic"`` or ``"isotropic"``.

    Attributes
    ----------
    f, weight, low, high
        The data, the weight and the data's range, in `units`. Methods work in these units.
    dtype
        The precision of the answer.
    """

    def __init__(self, domain: Domain, f: np.ndarray, weight: Any, tv: str = "anisotropic") -> None:
        self.domain, self.dtype = domain, f.dtype
        try:
            self.isotropic = choice("anisotropic", "isotropic")(tv) == "isotropic"
        except ValueError as error:
            raise ValueError(f"bad value {tv!r} for tv: {error}") from None
        self.given_weight = checked_weight(weight)
        low, high = self.extremes(f)
        if not math.isfinite(low) or not math.isfinite(high):
            raise ValueError(
                "the data holds NaN or infinity; to fill in missing values use fe_ddtv.inpaint"
            )
        self.units = Units.of(low, high)
        self.f, self.weight = self.units.inward(f), self.given_weight / self.units.scale
        self.low, self.high = self.units.inward(np.array([low, high])).tolist()
        self._exact = Objective(g=self.f, bound=self.weight, isotropic=self.isotropic)

    @property
    def features(self) -> frozenset[str]:
        """What goes beyond plain ROF, out of `features.FEATURES`."""
        space = self.domain.space
        present = {
            "varying weight": np.ndim(self.weight) > 0,
            "channels": space.cell_shape[0] > 1,
            "general mesh": not isinstance(space, Grid),
            "isotropic": self.isotropic,
        }
        return frozenset(name for name, there in present.items() if there)

    def extremes(self, u: np.ndarray) -> tuple[float, float]:
        """Return the least and the greatest value of a cell field; NaN counts as infinite."""
        own = u[(..., *self.domain.owned)]
        ends = np.array([-own.min(), own.max()])
        low, high = self.domain.layout.max(np.where(np.isnan(ends), np.inf, ends))
        return -float(low), float(high)

    @property
    def reach(self) -> float:
        """About how far the total variation can move one cell's value."""
        return self.weight * math.sqrt(self.domain.space.norm2)

    def suits_single_precision(self) -> bool:
        """Tell whether float32 iterates resolve what the total variation does to the data."""
        magnitude = max(-self.low, self.high)
        return self.low < self.high and self.reach > 1e-3 * magnitude and 1e-12 < self.weight < 1e12

    def objective(self, dtype: DTypeLike) -> Objective:
        """Return the problem for iterates of `dtype`."""
        return replace(self._exact, g=self.f.astype(dtype, copy=False), bound=self.bound(dtype))

    def bound(self, dtype: DTypeLike) -> Any:
        """Return the bound on p for iterates of `dtype`.

        It is the weight, rounded down so far that a field projected in that precision, and then
        returned in the answer's, is still feasible.
        """
        coarse = min(np.dtype(dtype), self.dtype, key=lambda kind: kind.itemsize)
        limits = np.finfo(coarse)
        # Projecting on a ball rounds a square, a sum per channel, a root, a quotient and a product.
        margin = (3 + self.domain.space.cell_shape[0] / 2) * float(limits.eps) * self.isotropic
        wanted = np.minimum(self.weight * (1 - margin), math.sqrt(limits.max) / 4)
        bound = wanted.astype(coarse)
        bound = np.where(bound > wanted, np.nextafter(bound, coarse.type(0)), bound)
        return bound.astype(dtype)[()]

    def certify(self, u: np.ndarray, p: np.ndarray) -> Certificate:
        """Return the certificate of two fields, whose halos it fills.

        It is about `u` as the answer can hold it, and about `p` projected if it is not feasible.
        """
        domain = self.domain
        with event("Gap"):
            domain.exchange(u)
            domain.exchange_faces(p)
            u = self.units.representable(u, self.dtype)
            energy, error, excess = self._measure(u, p)
            if excess > 0:
                p = p.copy()
                domain.space.project(p, self.bound(p.dtype), self.isotropic)
                domain.exchange_faces(p)
                energy, error, _ = self._measure(u, p)
        return Certificate(u, p, float(energy), float(np.maximum(error, 0.0)))

    def _measure(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        domain = self.domain
        return domain.layout.sum(domain.space.measure(self._exact, u, p, domain.owned, domain.team))


def checked_weight(weight: Any) -> float:
    """Return a weight as a float, or say what is wrong with it."""
    try:
        value = float(weight)
    except (TypeError, ValueError):
        raise TypeError(f"weight must be a number, not {weight!r}") from None
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"weight must be finite and not negative, but is {value}")
    return value
