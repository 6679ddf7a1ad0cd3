"""Robust statistics: where the bulk of the data lies, and what lies far from it."""

import numpy as np

from ..domain import Domain

Range = tuple[float, float]

_SAMPLE = 2048  # cells
_TAIL = 0.05  # the share of the values, at either end, that cannot widen the bulk
_FAR = 6  # widths of the bulk beyond which a value is an outlier
_EPSILON = {4: 2.0**-23, 8: 2.0**-52}  # by the size of a value


def sorted_sample(domain: Domain, f: np.ndarray, c: np.ndarray | None = None) -> np.ndarray:
    """Return on every rank some values of a cell field, from cells whose weight `c` is not zero."""
    values = domain.sample(f, _SAMPLE)
    values = values.flatten() if c is None else values[domain.sample(c, _SAMPLE) > 0]
    values.sort()
    return values


def bulk_of(values: np.ndarray, extremes: Range) -> Range:
    """Return the range of the central 90 % of a sorted sample, or else the data's `extremes`.

    The distinct values count instead if their range is narrower: a sentinel may fill most cells.
    """
    first, last = extremes
    rounding = 64 * _EPSILON[values.itemsize]
    later = values[1:]
    for part in (values, later[later != values[:-1]]):
        if tail := int(len(part) * _TAIL):
            a = part.item(tail)
            b = part.item(-1 - tail)
            # A narrower spread is the rounding of a constant.
            if rounding * max(-a, b) < b - a < last - first:
                first = a
                last = b
    return first, last


def fences(bulk: Range, extremes: Range, least_width: float = 0.0) -> Range:
    """Return the data's `extremes`, or on a side that has outliers a limit just beyond `bulk`."""
    first, last = bulk
    low, high = extremes
    width = max(last - first, least_width)
    if max(-low, high) > 1e100 * max(-first, last, width):
        raise ValueError(
            f"the data holds {max(low, high, key=abs):g} beside values from {first:g} to {last:g}, "
            "which would overflow the energy; mark such values as missing and use fe_ddtv.inpaint"
        )
    return (
        first - width / 2 if low < first - _FAR * width else low,
        last + width / 2 if high > last + _FAR * width else high,
    )


def drawn_in(values: np.ndarray, bulk: Range) -> np.ndarray:
    """Return `values` with outliers too near to round off the noise, yet too far to be smoothed."""
    first, last = bulk
    return np.clip(values, first - 100 * (last - first), last + 100 * (last - first))


def capped_mean(domain: Domain, weights: np.ndarray, least_cap: float = 0.0) -> float:
    """Return the mean of a cell field of weights, with those far above the median cut down."""
    values = sorted_sample(domain, weights, weights)
    cap = max(2 * _FAR * float(values[len(values) // 2]), least_cap) if len(values) else np.inf
    return float(domain.means(np.minimum(weights, cap, dtype=np.float64)).mean())


def mean_below(domain: Domain, weights: np.ndarray, limit: float) -> float:
    """Return the mean of the weights that are below `limit`, or of all if that is not positive."""
    below = weights < limit
    total = domain.means(weights * below).item()
    return total / domain.means(below).item() if total else domain.means(weights).item()


def without_dots(domain: Domain, f: np.ndarray, limits: Range) -> np.ndarray:
    """Return `f` with the outliers that lie alone or in pairs clipped, or `f` itself if none do.

    Each of the `limits` moves outwards for as long as the cells beyond it form objects.
    """
    ends = []
    clipped = False
    for level, step in zip(limits, (limits[0] - limits[1], limits[1] - limits[0]), strict=True):
        while domain.layout.max((beyond := (f - level) * np.sign(step) > 0).any()):
            if _are_scattered(domain, beyond.any(axis=0)):
                clipped = True
                break
            level = level + step
            step = 2 * step
        ends.append(level)
    return np.clip(f, ends[0], ends[1]) if clipped else f


def _are_scattered(domain: Domain, cells: np.ndarray) -> bool:
    """Tell whether some cells have nearly the perimeter that they would have if none touched."""
    owned = domain.owned_faces()[:, 0]
    # 1/2 on a face beside one of the cells, and 1 on a face between two.
    shares = domain.space.face_means(cells.astype(np.float32))
    halves = np.count_nonzero((shares % 1 > 0) & owned)
    perimeter, if_apart = domain.layout.sum([halves, 2 * shares.sum(dtype=float, where=owned)])
    return bool(perimeter > 0.7 * if_apart)
