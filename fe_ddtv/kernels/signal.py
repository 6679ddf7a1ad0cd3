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
from typing import NamedTuple

import numpy as np

from .generator import Kernel, Value, Variable, converted, leave_if, loop, repeat, when

# The visits per cell after which the scan has cost as much as dynamic programming.
_VISITS = 12


class Signal(NamedTuple):
    """`n` cells of size `h`, from `start` on in the fields.

    Attributes
    ----------
    last
        The signal's last cell, counted from `start`. It may lie on a later rank.
    first_bound
        Where the cells' bounds start, unless `bound` is a number.
    """

    n: int
    last: int
    h: float
    start: int
    first_bound: int
    f: np.ndarray
    bound: np.ndarray | float
    u: np.ndarray
    p: np.ndarray

    def radius(self, i: int) -> float:
        """Return the bound on the face after cell `i`."""
        bound = self.bound if isinstance(self.bound, Value) else self.bound[self.first_bound + i]
        return np.where(i < self.last, converted(bound, np.float64), 0.0)


class Stretches(NamedTuple):
    """The flat stretches from cell `first`, whose inflow is `flux`, that begin before `stop`.

    From `guessed` to `stop` the fields hold a scan that began with a guess. That scan is right
    after the first jump that it shares with this one. No cell from `horizon` on is read.
    """

    first: int
    flux: float
    guessed: int
    stop: int
    horizon: int


class _Stretch(NamedTuple):
    """The level and the last cell of a stretch, whether u then rises, and the cells visited."""

    level: float
    end: int
    rises: bool
    visited: int


def _stretch(s: Signal, first: int, flux: float, horizon: int) -> _Stretch:
    """Extend a stretch until the intervals of its cells no longer meet."""
    f = s.f + s.start
    slope = 1 / s.h
    total = Variable(-flux * slope)
    low = Variable(-inf)
    high = Variable(inf)
    at_low = Variable(first)
    at_high = Variable(first)
    rises = Variable(False)
    visited = Variable(0)
    for i in loop(first, horizon):
        total += f[i]
        room = slope * s.radius(i)
        share = 1 / (i + 1 - first)
        least = (total - room) * share
        most = (total + room) * share
        rises.set(least > high)
        leave_if(rises | (most < low))
        visited += 1
        at_low.set(np.where(least >= low, i, at_low))
        at_high.set(np.where(most <= high, i, at_high))
        low.set(np.maximum(least, low))
        high.set(np.minimum(most, high))
    level = np.where(rises, high, low)
    return _Stretch(level, np.where(rises, at_high, at_low), rises.get(), visited.get())


def _scan(s: Signal, wanted: Stretches) -> int:
    f = s.f + s.start
    u = s.u + s.start
    p = s.p + s.start
    first = Variable(wanted.first)
    flux = Variable(wanted.flux)
    visits = Variable(_VISITS * (wanted.stop - wanted.first))
    for _ in repeat():
        leave_if((first >= wanted.stop) | (visits < 0))
        level, end, rises, visited = _stretch(s, first.get(), flux.get(), wanted.horizon)
        leave_if((first + visited == wanted.horizon) & (wanted.horizon < s.n))
        visits -= visited + 1
        # At a jump the flux is known, which keeps rounding errors from adding up.
        outflow = np.where(rises, s.radius(end), -s.radius(end))
        shared = Variable(False)
        with when((wanted.guessed <= end) & (end < wanted.stop - 1)):
            shared.set((p[end] == outflow) & (u[end] != u[end + 1]))
        for i in loop(first.get(), end):
            flux += s.h * (level - f[i])
            u[i] = level
            p[i] = np.clip(flux, -s.radius(i), s.radius(i))
        u[end] = level
        p[end] = outflow
        flux.set(outflow)
        first.set(np.where(shared, wanted.stop, end + 1))
    return np.where((visits < 0) & (first < wanted.stop), -1, first)


@Kernel
def scan_part(s: Signal, wanted: Stretches) -> int:
    """Solve some stretches, and return the first cell that is left, or -1 on giving up."""
    return _scan(s, wanted)


@Kernel
def scan(s: Signal, rows: int, first: int, end: int) -> int:
    """Solve a range of signals like `s` that follow each other; a channel has `rows` of them.

    Return `end`, or the first signal that takes too long.
    """
    k = Variable(first)
    for _ in repeat():
        leave_if(k >= end)
        signal = s._replace(start=k * s.n, first_bound=k % rows * s.n)
        leave_if(_scan(signal, Stretches(0, 0.0, s.n, s.n, s.n)) < 0)
        k += 1
    return k.get()


@Kernel
def forward(
    s: Signal, before: float, ends: np.ndarray, knots: np.ndarray, used: np.ndarray
) -> None:
    """Put each cell's interval into `ends`, and update the range of the knots that are `used`.

    A knot is a place and a change of slope. `before` is the bound of the face before the cells.
    """
    f = s.f + s.start
    left = Variable(used[0])
    right = Variable(used[1])
    inflow = Variable(before / s.h)
    for i in loop(0, s.n):
        limit = s.radius(i) / s.h
        rise = Variable(1.0)
        offset = Variable(-f[i] - inflow)
        for _ in repeat():
            leave_if(left >= right)
            leave_if(~(rise * knots[left] + offset < -limit))
            rise += knots[left + 1]
            offset -= knots[left + 1] * knots[left]
            left += 2
        low = (-limit - offset) / rise
        slope = Variable(1.0)
        offset.set(inflow - f[i])
        for _ in repeat():
            leave_if(left >= right)
            leave_if(~(slope * knots[right - 2] + offset > limit))
            right -= 2
            slope -= knots[right + 1]
            offset += knots[right + 1] * knots[right]
        high = (limit - offset) / slope
        left -= 2
        knots[left] = ends[2 * i] = low
        knots[left + 1] = rise
        knots[right] = ends[2 * i + 1] = high
        knots[right + 1] = -slope
        right += 2
        inflow.set(limit)
    used[0] = left
    used[1] = right


@Kernel
def backward(s: Signal, ends: np.ndarray, passed: np.ndarray) -> None:
    """Solve, given the value and the inflow of the next cell. Replace those by the first cell's."""
    f = s.f + s.start
    u = s.u + s.start
    p = s.p + s.start
    following = Variable(passed[0])
    flux = Variable(passed[1])
    for i in loop(s.n - 1, -1, -1):
        value = np.clip(following, ends[2 * i], ends[2 * i + 1])
        radius = s.radius(i)
        level = np.where(following < value, -radius, np.clip(flux, -radius, radius))
        outflow = np.where(following > value, radius, level)
        u[i] = value
        p[i] = outflow
        following.set(value)
        flux.set(outflow - s.h * (value - f[i]))
    passed[0] = following
    passed[1] = flux
