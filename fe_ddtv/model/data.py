"""A separable fidelity on a rank's cells: its data and weights, and a box around the answer."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Domain
from ..parallel import collective
from . import forms
from .checks import checked_bounds, checked_weights, extremes, finite_range
from .fidelity import L2, Fidelity
from .units import Units, rounded


class DataTerm:
    """The term ∫ c phi(u, f) with u within bounds.

    Clipping u to an interval that holds each cell's own minimiser raises neither this term nor the
    total variation. So u may be confined to that box, on which the conjugate of any phi is finite.

    Parameters
    ----------
    domain, f, kind, missing, data_weight, bounds
        As for `Model`.

    Attributes
    ----------
    f, c, low, high
        The data with its missing values filled in, the data weight (a cell field, or None for 1),
        and the box; all in `units`.
    plain
        Whether the term is ½ ∫ (u - f)² and nothing else.
    """

    def __init__(
        self,
        domain: Domain,
        f: np.ndarray,
        kind: type[Fidelity] = L2,
        missing: np.ndarray | None = None,
        data_weight: Any = None,
        bounds: Any = None,
    ) -> None:
        self.domain, self.dtype, self.form = domain, f.dtype, forms.form_of(kind)
        bounds, c = checked_bounds(bounds), cell_weights(domain, f, missing, data_weight)
        self.plain = self.form is forms.SQUARE and c is None and bounds == (-math.inf, math.inf)
        f = f if c is None else filled(domain, f, c)
        low, high = box = finite_range(domain, f, masked=c is not None)
        if self.form is forms.DIVERGENCE:
            _check_counts(low, high, bounds[1])
        if self.form.pulls is not None:
            with collective(domain.layout.comm):
                forms.check_consistent(kind, f.flat[:: f.size // 7 + 1], high - low or 1.0)
                self.form.pulls(low, f[:0].ravel(), np.zeros(2, bool))
            box = forms.enclosure(self.form.pulls, domain, f.ravel(), box, bounds)
        box = np.clip(box, *bounds).tolist()
        self._limits = np.clip(np.array(box, f.dtype), *rounded_inwards(bounds, f.dtype))

        shifts = self.form.shifts and low <= box[0] and box[1] <= high
        self.units, heaviest = Units(), 1.0
        if self.form.degree is not None:
            units = Units.of(min(low, box[0]), max(high, box[1]), shifts)
            heaviest = 1.0 if c is None else Units.of(0.0, extremes(domain, c)[1]).scale
            self.units = units._replace(dual=units.scale ** (self.form.degree - 1) * heaviest)
        self.f, self.c = self.units.inward(f), c if c is None or heaviest == 1 else c / heaviest
        self.low, self.high = self.units.inward(np.array(box)).tolist()

    def fields(self, dtype: DTypeLike | None = None) -> dict[str, Any]:
        """Return this term's part of an `Objective`: exact, or for iterates of `dtype`."""
        fields: dict[str, Any] = {"g": self.domain.converted(self.f, dtype or self.dtype)}
        if not self.plain:
            fields["term"] = self.form.term
            fields["parameters"] = np.array([self.low, self.high], dtype)
        if self.c is not None:
            fields["data_weight"] = self.c.astype(dtype or self.c.dtype, copy=False)
        return fields

    def admissible(self, u: np.ndarray) -> np.ndarray:
        """Return `u` as the answer can hold it, and within the bounds."""
        if self.plain:
            return self.units.representable(u, self.dtype)
        values = self.units.outward(u, self.dtype)
        low, high = self._limits
        return self.units.inward(np.clip(values, low, high, out=None if values is u else values))

    @cached_property
    def typical_weight(self) -> float:
        """The mean of c."""
        return 1.0 if self.c is None else rounded(self.domain.means(self.c).mean())

    @cached_property
    def least_weight(self) -> float:
        """The least of c."""
        return 1.0 if self.c is None else extremes(self.domain, self.c)[0]

    @cached_property
    def pull(self) -> float:
        """About the steepest slope of the term within the box."""
        return self.typical_weight * (self.high - self.low if self.form is forms.SQUARE else 1.0)

    @cached_property
    def curvature(self) -> float:
        """About the term's second derivative, or 0 if it has flat parts."""
        if self.least_weight == 0 or self.form not in (forms.SQUARE, forms.DIVERGENCE):
            return 0.0
        level = 1.0 if self.form is forms.SQUARE else rounded(self.domain.means(self.f).mean())
        return self.typical_weight / (level or 1.0)

    def scales(self, reach: float) -> tuple[float, float]:
        """Return an `Objective`'s convexity and softness, if the weight lets div p be `reach`."""
        if self.form is forms.SQUARE and self.least_weight > self.typical_weight / 8:
            return self.least_weight, 1 / self.typical_weight
        domain = self.domain
        deviation = np.abs(self.f - domain.means(self.f).astype(self.dtype))
        if self.c is not None:
            deviation *= self.c
        spread = domain.means(deviation).mean() / self.typical_weight
        spread = min(spread, self.high - self.low) or self.high - self.low or 1.0
        # However large the weight, p need only carry the data's pull across the domain.
        width = domain.size ** (1 / len(domain.owned))
        softness = spread / (min(reach, self.pull * width / 4) or 1.0)
        return 0.0, rounded(min(softness, 1 / self.curvature) if self.curvature else softness)


def cell_weights(
    domain: Domain, f: np.ndarray, missing: np.ndarray | None, data_weight: Any
) -> np.ndarray | None:
    """Return the weight of each value of `f`, which is zero where it is missing; None for 1."""
    weights = 1.0 if data_weight is None else checked_weights(domain, data_weight, "data_weight")
    if missing is not None and not domain.layout.max(missing.any()):
        missing = None
    if missing is None and np.ndim(weights) == 0 and weights == 1:
        return None
    c = np.empty(f.shape, f.dtype if data_weight is None else np.float64)
    c[...] = weights if missing is None else weights * (missing == 0)
    hidden = np.flatnonzero(domain.means(c) == 0)
    if len(hidden):
        where = "" if len(hidden) == len(c) else f" in channel {hidden[0]}"
        raise ValueError(f"no data is left{where}: every cell is missing or has a data_weight of 0")
    return c


def filled(domain: Domain, f: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return `f` with the middle of its channel's range wherever its weight `c` is zero."""
    known = c > 0
    if not domain.layout.max(not known.all()):
        return f
    axes = tuple(range(1, f.ndim))
    ends = [sign * f for sign in (-1, 1)]
    ends = [np.where(known, end, -np.inf).max(axes, keepdims=True) for end in ends]
    low, high = domain.layout.max(np.where(np.isnan(ends), np.inf, ends))
    with np.errstate(invalid="ignore"):
        return np.where(known, f, (high / 2 - low / 2).astype(f.dtype))


def _check_counts(low: float, high: float, ceiling: float) -> None:
    if low < 0:
        raise ValueError(f"Poisson data are counts and cannot be negative, but one is {low:g}")
    if ceiling < 0 or ceiling == 0 < high:
        raise ValueError(f"the Poisson fidelity needs an upper bound above 0, not {ceiling:g}")


def rounded_inwards(bounds: tuple[float, float], dtype: np.dtype) -> np.ndarray:
    """Return `bounds` rounded inwards to `dtype`."""
    with np.errstate(over="ignore"):
        near = np.array(bounds).astype(dtype)
    outside = [float(near[0]) < bounds[0], float(near[1]) > bounds[1]]
    near = np.where(outside, np.nextafter(near, np.array([np.inf, -np.inf], dtype)), near)
    if near[0] > near[1]:
        raise ValueError(f"no {dtype} value lies within the bounds {bounds}")
    return near
