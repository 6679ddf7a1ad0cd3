"""ROF in one dimension, solved exactly in linear time.

Since u = f + div p, the flux is a running sum of u - f. So each cell of a flat stretch confines its
level to an interval, and the stretch ends where these no longer meet. That scan is quick, but can
take quadratic time on smooth data, and then gives way to dynamic programming.

There the least energy of the first i cells, as a function of the next value, has a piecewise linear
derivative. A cell adds u - f to it, and a face clips it to its bound, which drops knots at both
ends and adds one at each. The two new knots bound that cell's value, given the next.

References
----------
Davies and Kovac (2001), Local extremes, runs, strings and multiresolution.

Johnson (2013), A dynamic programming algorithm for the fused lasso and L0-segmentation.
"""

from math import inf
from typing import Any, NamedTuple

from .jit import Kernel, at, clamp, inline, larger, shifted, wide

# The visits per cell after which the scan has cost as much as dynamic programming.
_VISITS = 12


class Signal(NamedTuple):
    """`n` cells of size `h` from `start` on; the signal's last cell is the one at `last`.

    Their bounds are from `first` on, unless `bound` is a number.
    """

    n: int
    last: int
    h: float
    start: int
    first: int
    f: Any
    bound: Any
    u: Any
    p: Any


@inline
def _radius(s: Signal, i: int) -> float:
    return wide(at(s.bound, s.first + i, 0.0)) if i < s.last else 0.0


@inline
def _scan(s: Signal, first: int, flux: float, guessed: int, stop: int, horizon: int) -> int:
    """Solve the stretches from cell `first`, whose inflow is `flux`, that begin before `stop`.

    Return the first cell of one that depends on cells beyond `horizon`, or else of the next one;
    or -1 if that takes too long. From `guessed` to `stop` the fields hold a scan that began with a
    guess. It is right after the first jump that it shares with this one.
    """
    f, u, p = shifted(s.f, s.start), shifted(s.u, s.start), shifted(s.p, s.start)
    visits, slope = _VISITS * (stop - first), 1 / s.h
    while first < stop:
        if visits < 0:
            return -1
        total, low, high, at_low, at_high, rises = -flux * slope, -inf, inf, first, first, False
        for i in range(first, horizon):
            total, visits = total + f[i], visits - 1
            room, share = slope * _radius(s, i), 1 / (i + 1 - first)
            least, most = (total - room) * share, (total + room) * share
            rises = least > high
            if rises | (most < low):
                break
            at_low, at_high = i if least >= low else at_low, i if most <= high else at_high
            low, high = larger(least, low), most if most < high else high
        else:
            if horizon < s.n:
                break
        level, end = (high, at_high) if rises else (low, at_low)
        # At a jump the flux is known, which keeps rounding errors from adding up.
        outflow = _radius(s, end) if rises else -_radius(s, end)
        shared = guessed <= end < stop - 1 and p[end] == outflow and u[end] != u[end + 1]
        for i in range(first, end):
            flux += s.h * (level - f[i])
            u[i], p[i] = level, clamp(flux, -_radius(s, i), _radius(s, i))
        u[end], p[end], flux, first = level, outflow, outflow, stop if shared else end + 1
    return first


@inline
def _forward(s: Signal, before: float, ends: Any, knots: Any, left: int, right: int) -> Any:
    """Put each cell's interval into `ends`, and return the new range of the knots.

    A knot is a place and a change of slope. `before` is the bound of the face before the cells.
    """
    f, before = shifted(s.f, s.start), before / s.h
    for i in range(s.n):
        limit, rise, offset = _radius(s, i) / s.h, 1.0, -f[i] - before
        while left < right and rise * knots[left] + offset < -limit:
            rise, offset = rise + knots[left + 1], offset - knots[left + 1] * knots[left]
            left += 2
        low, slope, offset = (-limit - offset) / rise, 1.0, -f[i] + before
        while left < right and slope * knots[right - 2] + offset > limit:
            right -= 2
            slope, offset = slope - knots[right + 1], offset + knots[right + 1] * knots[right]
        left, high, before = left - 2, (limit - offset) / slope, limit
        knots[left], knots[left + 1], knots[right], knots[right + 1] = low, rise, high, -slope
        ends[2 * i], ends[2 * i + 1], right = low, high, right + 2
    return left, right


@inline
def _backward(s: Signal, ends: Any, following: float, flux: float) -> tuple[float, float]:
    """Solve for the value of the cell after these and its inflow; return those of the first."""
    f, u, p = shifted(s.f, s.start), shifted(s.u, s.start), shifted(s.p, s.start)
    for i in range(s.n - 1, -1, -1):
        u[i] = value = clamp(following, ends[2 * i], ends[2 * i + 1])
        radius = _radius(s, i)
        flux = clamp(flux, -radius, radius)
        p[i] = flux = radius if following > value else -radius if following < value else flux
        following, flux = value, flux - s.h * (value - f[i])
    return following, flux


@inline
def _scan_rows(rows: int, first: int, end: int, n: int, h: float, *fields: Any) -> int:
    for k in range(first, end):
        if _scan(Signal(n, n - 1, h, k * n, k % rows * n, *fields), 0, 0.0, n, n, n) < 0:
            return k
    return end


@inline
def _scan_of(*a: Any) -> int:
    return _scan(Signal(*a[:9]), a[9], a[10], a[11], a[12], a[13])


@inline
def _forward_of(*a: Any) -> Any:
    return _forward(Signal(*a[:9]), a[9], a[10], a[11], a[12], a[13])


@inline
def _backward_of(*a: Any) -> Any:
    return _backward(Signal(*a[:9]), a[9], a[10], a[11])


#: ``scan(rows, first, end, n, h, f, bound, u, p)`` solves signals of `n` cells, of which a channel
#: has `rows`. It returns `end`, or the first on which it gave up.
scan = Kernel("scan", _scan_rows)
#: A part of a scan and the two passes of dynamic programming. Each takes a `Signal` field by field.
scan_part = Kernel("scan_part", _scan_of)
forward, backward = Kernel("forward", _forward_of), Kernel("backward", _backward_of)
