"""Say what is wrong with a model's arguments. Every rank raises the same error."""

import math
from typing import SupportsFloat, TypeGuard, cast

import numpy as np

from ..domain import Domain
from ..parallel import Ranks


def extremes(domain: Domain, field: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest value of a cell field; NaN counts as infinite."""
    pieces = domain.each_piece(_ends, field)
    below = max(piece[0] for piece in pieces)
    above = max(piece[1] for piece in pieces)
    if domain.layout.comm is not None:
        below, above = domain.layout.max([below, above]).tolist()
    return -below, above


def _ends(values: np.ndarray) -> tuple[float, float]:
    """Return minus the least value and the greatest, which are infinite if there is a NaN."""
    if not values.size:
        return -math.inf, -math.inf
    least = float(np.minimum.reduce(values, None))
    if math.isnan(least):
        return math.inf, math.inf
    return -least, float(np.maximum.reduce(values, None))


def checked_weight(weight: object, name: str = "weight") -> float:
    """Return a weight as a float, or say what is wrong with it."""
    try:
        value = float(cast(SupportsFloat, weight))
    except TypeError, ValueError:
        raise TypeError(f"{name} must be a number or a value per cell, not {weight!r}") from None
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"{name} must be finite and not negative, but is {value}")
    return value


def is_field(value: object) -> TypeGuard[np.ndarray]:
    """Tell a cell field from a number."""
    return isinstance(value, np.ndarray) and value.ndim > 0


def checked_weights(domain: Domain, weights: object, name: str) -> float | np.ndarray:
    """Return a number as a float or a cell field as it is, or say what is wrong with it."""
    if not is_field(weights):
        return checked_weight(weights, name)
    require_weights(domain.layout, np.array(extremes(domain, weights)), name)
    return weights


def require_weights(layout: Ranks, values: np.ndarray, name: str) -> None:
    """Refuse weights, on any rank, that are negative or not finite."""
    lowest, highest = layout.max(list(_ends(values)))
    if lowest > 0 or highest == math.inf:
        found = f"{-lowest:g}" if 0 < lowest < math.inf else "NaN or infinity"
        raise ValueError(f"{name} must be finite and not negative, but holds {found}")


def finite_range(domain: Domain, f: np.ndarray, masked: bool = False) -> tuple[float, float]:
    """Return the range of the data, which must be finite."""
    return require_finite(extremes(domain, f), masked)


def require_finite(span: tuple[float, float], masked: bool = False) -> tuple[float, float]:
    """Return a range of data if it is finite."""
    if math.isfinite(span[0]) and math.isfinite(span[1]):
        return span
    if masked:
        raise ValueError("the data holds NaN or infinity in cells that are not marked as missing")
    raise ValueError(
        "the data holds NaN or infinity; to fill in missing values use fe_ddtv.inpaint"
    )
