"""The bounds on u: two numbers, or two values for each cell."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..domain import Domain
from .checks import extremes
from .outliers import Range


class CellBounds(NamedTuple):
    """Cell fields of lower and upper bounds. This type tells them from a caller's own arrays."""

    lower: np.ndarray
    upper: np.ndarray


def checked_bounds(bounds: Any) -> Range:
    """Return the lower and the upper bound on u, which may be infinite."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be two numbers (low, high), not {bounds!r}") from None
    if low > high:
        raise ValueError(f"the bounds are crossed: the lower, {low:g}, exceeds the upper, {high:g}")
    if not (low < math.inf and high > -math.inf):
        raise ValueError(f"no finite value lies within the bounds {bounds!r}")
    return low, high


def bound_ranges(domain: Domain, bounds: Any) -> tuple[Range, Range]:
    """Return the range of the lower bounds and that of the upper, or say what is wrong."""
    if not isinstance(bounds, CellBounds):
        low, high = checked_bounds(bounds)
        return (low, low), (high, high)
    lower, upper = bounds
    faults = {
        "the bounds hold NaN": np.isnan(bounds),
        "the bounds are crossed: somewhere the lower exceeds the upper": lower > upper,
        "somewhere no finite value lies within the bounds": (lower == np.inf) | (upper == -np.inf),
    }
    for fault, where in faults.items():
        if domain.layout.max(where.any()):
            raise ValueError(fault)
    return extremes(domain, lower), extremes(domain, upper)


def within(span: Range, lower: Range, upper: Range) -> Range:
    """Return an interval that holds `span` clipped to each cell's bounds, given their ranges."""
    return min(max(span[0], lower[0]), upper[0]), max(min(span[1], upper[1]), lower[1])


def rounded_inwards(bounds: Any, dtype: Any) -> np.ndarray:
    """Return two numbers or two fields rounded inwards to `dtype`."""
    near = _rounded(bounds, dtype, 1)
    if np.any(near[0] > near[1]):
        raise ValueError(f"no {dtype} value lies within the bounds {bounds}")
    return near


def rounded_outwards(bounds: Any, dtype: Any) -> np.ndarray:
    """Return two numbers or two fields rounded outwards to `dtype`."""
    return _rounded(bounds, dtype, -1)


def _rounded(bounds: Any, dtype: Any, sign: int) -> np.ndarray:
    exact = np.array(bounds, np.float64)
    with np.errstate(over="ignore"):
        near = exact.astype(dtype)
    ways = np.array([sign, -sign], dtype).reshape(2, *[1] * (exact.ndim - 1))
    return np.where(ways * near < ways * exact, np.nextafter(near, ways * np.inf), near)
