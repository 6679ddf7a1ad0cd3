"""Say what is wrong with a model's arguments. Every rank raises the same error."""

import math
from typing import Any

import numpy as np

from ..domain import Domain


def extremes(domain: Domain, field: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest value of a cell field; NaN counts as infinite."""
    ends = np.max(domain.each_piece(lambda piece: (-piece.min(), piece.max()), field), axis=0)
    low, high = domain.layout.max(np.where(np.isnan(ends), np.inf, ends))
    return -float(low), float(high)


def checked_weight(weight: Any, name: str = "weight") -> float:
    """Return a weight as a float, or say what is wrong with it."""
    try:
        value = float(weight)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a value per cell, not {weight!r}") from None
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"{name} must be finite and not negative, but is {value}")
    return value


def is_field(value: Any) -> bool:
    """Tell a cell field from a number."""
    return isinstance(value, np.ndarray) and value.ndim > 0


def checked_weights(domain: Domain, weights: Any, name: str) -> Any:
    """Return a number as a float or a cell field as it is, or say what is wrong with it."""
    if not is_field(weights):
        return checked_weight(weights, name)
    low, high = extremes(domain, weights)
    if not 0 <= low <= high < math.inf:
        found = f"{low:g}" if -math.inf < low < 0 else "NaN or infinity"
        raise ValueError(f"{name} must be finite and not negative, but holds {found}")
    return weights


def checked_bounds(bounds: Any) -> tuple[float, float]:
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


def finite_range(domain: Domain, f: np.ndarray, masked: bool = False) -> tuple[float, float]:
    """Return the range of the data, which must be finite."""
    low, high = extremes(domain, f)
    if math.isfinite(low) and math.isfinite(high):
        return low, high
    if masked:
        raise ValueError("the data holds NaN or infinity in cells that are not marked as missing")
    raise ValueError(
        "the data holds NaN or infinity; to fill in missing values use fe_ddtv.inpaint"
    )
