"""The bounds on u: two numbers, or two values for each cell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..domain import Domain
from .checks import extremes
from .outliers import Range


class CellBounds(NamedTuple):
    """Cell fields of lower and upper bounds. This type tells them from a caller's own arrays."""

    lower: np.ndarray
    upper: np.ndarray


#: Checked bounds.
Bounds = Range | CellBounds
#: Bounds as a caller gives them.
GivenBounds = Sequence[float | None] | np.ndarray | None
UNBOUNDED: Range = (-math.inf, math.inf)


def checked_bounds(bounds: GivenBounds) -> Range:
    """Return the lower and the upper bound on u, which may be infinite."""
    if bounds is None:
        return UNBOUNDED
    try:
        lower, upper = bounds
        low = -math.inf if lower is None else float(lower)
        high = math.inf if upper is None else float(upper)
    except TypeError, ValueError:
        raise TypeError(f"bounds must be two numbers (low, high), not {bounds!r}") from None
    if low > high:
        raise ValueError(f"the bounds are crossed: the lower, {low:g}, exceeds the upper, {high:g}")
    if not (low < math.inf and high > -math.inf):
        raise ValueError(f"no finite value lies within the bounds {bounds!r}")
    return low, high


def is_unbounded(bounds: Bounds) -> bool:
    """Tell whether checked bounds are two infinite numbers."""
    return not isinstance(bounds, CellBounds) and bounds == UNBOUNDED


def bound_ranges(domain: Domain, bounds: GivenBounds | CellBounds) -> tuple[Range, Range]:
    """Return the range of the lower bounds and that of the upper, or say what is wrong."""
    if not isinstance(bounds, CellBounds):
        low, high = checked_bounds(bounds)
        return (low, low), (high, high)
    lower, upper = bounds
    faults = {
        "the bounds hold NaN": np.isnan(lower) | np.isnan(upper),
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


def clipped(span: Range, limits: Range) -> Range:
    """Return both ends of `span` clipped to `limits`."""
    low, high = limits
    return min(max(span[0], low), high), min(max(span[1], low), high)


def rounded_inwards(bounds: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """Return two numbers or two fields rounded inwards to `dtype`."""
    near = _rounded(bounds, dtype, 1)
    if (near[0] > near[1]).any():
        raise ValueError(f"no {dtype} value lies within the bounds {bounds!s}")
    return near


def rounded_outwards(bounds: ArrayLike, dtype: DTypeLike | None) -> np.ndarray:
    """Return two numbers or two fields rounded outwards to `dtype`, by default float64."""
    return _rounded(bounds, dtype, -1)


def _rounded(bounds: ArrayLike, dtype: DTypeLike | None, sign: int) -> np.ndarray:
    """Round the lower bound towards `sign` times infinity, and the upper bound the other way."""
    if isinstance(bounds, np.ndarray) and bounds.dtype == np.dtype(dtype):
        return bounds
    exact = np.asarray(bounds, np.float64)
    if np.dtype(dtype) == exact.dtype:
        return exact
    with np.errstate(over="ignore"):
        near = exact.astype(dtype)
    for side, direction in enumerate((sign, -sign)):
        values = near[side, ...]
        wrong_way = values < exact[side] if direction > 0 else values > exact[side]
        if wrong_way.any():
            np.nextafter(values, direction * math.inf, out=values, where=wrong_way)
    return near
