"""ROF in one dimension, solved exactly in linear time by dynamic programming.

The least energy of the first i cells, as a function of the next value, has a piecewise linear
derivative. A cell adds u - f to it, and a face clips it to its bound, which drops knots at both
ends and adds one at each. The two new knots bound that cell's value, given the next.

References
----------
Johnson (2013), A dynamic programming algorithm for the fused lasso and L0-segmentation.
"""

from __future__ import annotations

from typing import Any

from .jit import Kernel, at, clamp, inline, shifted, wide


@inline
def _solve(n: int, h: float, f: Any, bound: Any, first: int, u: Any, p: Any, work: Any) -> None:
    lows, highs, knots, slopes = (
        work,
        shifted(work, n),
        shifted(work, 2 * n),
        shifted(work, 4 * n + 2),
    )
    left, right, before = n + 1, n + 1, 0.0
    for i in range(n):
        limit = wide(at(bound, first + i, 0.0)) / h if i < n - 1 else 0.0
        slope, offset = 1.0, -f[i] - before
        while left < right and slope * knots[left] + offset < -limit:
            slope, offset, left = (
                slope + slopes[left],
                offset - slopes[left] * knots[left],
                left + 1,
            )
        lows[i], rise = (-limit - offset) / slope, slope
        slope, offset = 1.0, -f[i] + before
        while left < right and slope * knots[right - 1] + offset > limit:
            right -= 1
            slope, offset = slope - slopes[right], offset + slopes[right] * knots[right]
        highs[i], left, before = (limit - offset) / slope, left - 1, limit
        knots[left], slopes[left], knots[right], slopes[right] = lows[i], rise, highs[i], -slope
        right += 1
    value, flux = lows[n - 1], 0.0
    for i in range(n - 1, 0, -1):
        u[i], radius = value, wide(at(bound, first + i - 1, 0.0))
        following, value = value, clamp(value, lows[i - 1], highs[i - 1])
        # u = f + div p. At a jump the flux is known, which keeps rounding errors from adding up.
        flux = clamp(flux - h * (following - f[i]), -radius, radius)
        p[i - 1] = flux = radius if following > value else -radius if following < value else flux
    u[0] = value


@inline
def _body(rows: int, first: int, end: int, n: int, h: float, *fields: Any) -> None:
    f, bound, u, p, work = fields
    for k in range(first, end):
        at_row = k * n
        _solve(
            n,
            h,
            shifted(f, at_row),
            bound,
            k % rows * n,
            shifted(u, at_row),
            shifted(p, at_row),
            work,
        )


#: ``signals(rows, first, end, n, h, f, bound, u, p, work)`` solves rows of all channels,
#: each of which has `rows` of `n` cells. `work` has 6 n + 4 values of float64.
signals = Kernel("signals", _body)
