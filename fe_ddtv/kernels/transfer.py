"""Move fields between a grid and one whose cells are twice as wide along some axes.

Both kernels take the geometry of the field that they write, whose box they fill; that of the field
that they read; and a `relation`: for the slab, line and column axes, first 1 or 0 for whether the
axis is halved, then where the fine array starts in the whole fine grid, and then the same for the
coarse array.
"""

from __future__ import annotations

from typing import Any

from .jit import Kernel, inline, like, pointer, shifted


@inline
def _row(field: Any, grid: Any, channel: int, slab: int, line: int) -> Any:
    return shifted(field, ((channel * grid[0] + slab) * grid[1] + line) * grid[2])


@inline
def _children(relation: Any, fine: Any, axis: int, index: int) -> tuple[int, int]:
    """Return a coarse cell's first and last fine cell; at an odd end they are the same."""
    first = ((index + relation[6 + axis]) << relation[axis]) - relation[3 + axis]
    return first, min(first + relation[axis], fine[axis] - 1)


@inline
def _parents(relation: Any, axis: int, index: int, linear: bool) -> tuple[int, int]:
    """Return the two coarse entries whose mean is a fine one; -1 stands for a boundary face."""
    place = index + relation[3 + axis]
    parent = (place >> relation[axis]) - relation[6 + axis]
    return parent - (linear and relation[axis] == 1 and place % 2 == 0), parent


@inline
def _restrict(coarse: Any, fine: Any, relation: Any, source: Any, target: Any, sums: Any) -> None:
    u, out, total = pointer(source), pointer(target), pointer(sums)
    eighth = like(0.125, u[0])
    for channel in range(coarse[3]):
        for slab in range(coarse[4], coarse[7]):
            for line in range(coarse[5], coarse[8]):
                slabs, lines = (
                    _children(relation, fine, 0, slab),
                    _children(relation, fine, 1, line),
                )
                a = _row(u, fine, channel, slabs[0], lines[0])
                b = _row(u, fine, channel, slabs[0], lines[1])
                c = _row(u, fine, channel, slabs[1], lines[0])
                d = _row(u, fine, channel, slabs[1], lines[1])
                n = fine[2]
                for j in range(n):
                    total[j] = eighth * ((a[j] + b[j]) + (c[j] + d[j]))
                total[n] = total[n - 1]
                row = shifted(_row(out, coarse, channel, slab, line), coarse[6])
                parts = shifted(total, _children(relation, fine, 2, coarse[6])[0])
                if relation[2]:
                    for j in range(coarse[9] - coarse[6]):
                        row[j] = parts[2 * j] + parts[2 * j + 1]
                else:
                    for j in range(coarse[9] - coarse[6]):
                        row[j] = parts[j] + parts[j]


@inline
def _prolong(fine: Any, coarse: Any, relation: Any, source: Any, target: Any, *a: Any) -> None:
    v, out, normal, n = pointer(source), pointer(target), a[1], coarse[2]
    mean = shifted(pointer(a[0]), 1)
    spread, zero, half = shifted(mean, n), like(0, v[0]), like(0.5, v[0])
    mean[-1] = zero
    for channel in range(fine[3]):
        for slab in range(fine[4], fine[7]):
            for line in range(fine[5], fine[8]):
                slabs = _parents(relation, 0, slab, normal == 0)
                lines = _parents(relation, 1, line, normal == 1)
                before = _row(v, coarse, channel, max(slabs[0], 0), max(lines[0], 0))
                after = _row(v, coarse, channel, slabs[1], lines[1])
                share = half if slabs[0] >= 0 and lines[0] >= 0 else zero
                for j in range(n):
                    mean[j] = share * before[j] + half * after[j]
                if relation[2]:
                    back = 1 if normal == 2 else 0
                    for j in range(n):
                        spread[2 * j], spread[2 * j + 1] = (
                            half * (mean[j - back] + mean[j]),
                            mean[j],
                        )
                first = fine[6] + relation[5] - (relation[8] << relation[2])
                values = shifted(spread if relation[2] else mean, first)
                row = shifted(_row(out, fine, channel, slab, line), fine[6])
                for j in range(fine[9] - fine[6]):
                    row[j] = values[j]


#: Cell means. The last argument is scratch for a fine row and one more value.
restrict = Kernel("restrict", _restrict)
#: The embedding of DG0, or of one component of RT0, which keeps a flux within its bound. The last
#: arguments are scratch for three coarse rows and one more value, and the axis of the flux or -1.
prolong = Kernel("prolong", _prolong)
