"""Move fields between a grid and one whose cells are twice as wide along some axes.

Both kernels take the `Geometry` of the field that they write, whose box they fill; that of the
field that they read; and their `Nesting`.
"""

from typing import Any, NamedTuple

from .jit import Kernel, inline, like, shifted
from .wavefront import Geometry


class Nesting(NamedTuple):
    """For the slab, line and column axes: 1 if it is halved, and where each grid's block starts."""

    halved: tuple[int, int, int]
    fine_start: tuple[int, int, int]
    coarse_start: tuple[int, int, int]


@inline
def _row(field: Any, grid: Geometry, channel: int, slab: int, line: int) -> Any:
    return shifted(field, ((channel * grid.slabs + slab) * grid.lines + line) * grid.columns)


@inline
def _children(nesting: Nesting, axis: int, index: int, length: int) -> tuple[int, int]:
    """Return a coarse cell's first and last fine cell; at an odd end they are the same."""
    halved = nesting.halved[axis]
    first = ((index + nesting.coarse_start[axis]) << halved) - nesting.fine_start[axis]
    return first, min(first + halved, length - 1)


@inline
def _parents(nesting: Nesting, axis: int, index: int, linear: bool) -> tuple[int, int]:
    """Return the two coarse entries whose mean is a fine one; -1 stands for a boundary face."""
    halved, place = nesting.halved[axis], index + nesting.fine_start[axis]
    parent = (place >> halved) - nesting.coarse_start[axis]
    return parent - (linear and halved == 1 and place % 2 == 0), parent


@inline
def _restrict(
    coarse: Geometry, fine: Geometry, nesting: Nesting, u: Any, out: Any, total: Any
) -> None:
    eighth, start, n = like(0.125, u[0]), coarse.first_column, fine.columns
    for channel in range(coarse.channels):
        for slab in range(coarse.first_slab, coarse.end_slab):
            for line in range(coarse.first_line, coarse.end_line):
                slabs = _children(nesting, 0, slab, fine.slabs)
                lines = _children(nesting, 1, line, fine.lines)
                a = _row(u, fine, channel, slabs[0], lines[0])
                b = _row(u, fine, channel, slabs[0], lines[1])
                c = _row(u, fine, channel, slabs[1], lines[0])
                d = _row(u, fine, channel, slabs[1], lines[1])
                for j in range(n):
                    total[j] = eighth * ((a[j] + b[j]) + (c[j] + d[j]))
                total[n] = total[n - 1]
                row = shifted(_row(out, coarse, channel, slab, line), start)
                parts = shifted(total, _children(nesting, 2, start, n)[0])
                if nesting.halved[2]:
                    for j in range(coarse.end_column - start):
                        row[j] = parts[2 * j] + parts[2 * j + 1]
                else:
                    for j in range(coarse.end_column - start):
                        row[j] = parts[j] + parts[j]


@inline
def _prolong(fine: Geometry, coarse: Geometry, nesting: Nesting, *a: Any) -> None:
    v, out, scratch, normal = a
    start, n, mean = fine.first_column, coarse.columns, shifted(scratch, 1)
    spread, zero, half = shifted(mean, n), like(0, v[0]), like(0.5, v[0])
    mean[-1] = zero
    for channel in range(fine.channels):
        for slab in range(fine.first_slab, fine.end_slab):
            for line in range(fine.first_line, fine.end_line):
                slabs = _parents(nesting, 0, slab, normal == 0)
                lines = _parents(nesting, 1, line, normal == 1)
                before = _row(v, coarse, channel, max(slabs[0], 0), max(lines[0], 0))
                after = _row(v, coarse, channel, slabs[1], lines[1])
                share = half if slabs[0] >= 0 and lines[0] >= 0 else zero
                for j in range(n):
                    mean[j] = share * before[j] + half * after[j]
                if nesting.halved[2]:
                    back = 1 if normal == 2 else 0
                    for j in range(n):
                        spread[2 * j] = half * (mean[j - back] + mean[j])
                        spread[2 * j + 1] = mean[j]
                origin = (nesting.coarse_start[2] << nesting.halved[2]) - nesting.fine_start[2]
                values = shifted(spread if nesting.halved[2] else mean, start - origin)
                row = shifted(_row(out, fine, channel, slab, line), start)
                for j in range(fine.end_column - start):
                    row[j] = values[j]


#: Cell means. The last argument is scratch for a fine row and one more value.
restrict = Kernel("restrict", _restrict)
#: The embedding of DG0, or of one component of RT0, which keeps a flux within its bound. The last
#: arguments are scratch for three coarse rows and one more value, and the axis of the flux or -1.
prolong = Kernel("prolong", _prolong)


@inline
def _copy_boxes(fields: int, source: Any, target: Any, add: bool, *a: Any) -> None:
    sizes, rows, first, end, runs, count = a
    for k in range(fields):
        for r in range(first, end):
            for run in range(count):
                values = shifted(source, k * sizes[0] + rows[2 * r] + runs[3 * run])
                out = shifted(target, k * sizes[1] + rows[2 * r + 1] + runs[3 * run + 1])
                if add:
                    for j in range(runs[3 * run + 2]):
                        out[j] += values[j]
                else:
                    for j in range(runs[3 * run + 2]):
                        out[j] = values[j]


#: ``copy_boxes(fields, source, target, add, sizes, rows, first, end, runs, count)`` copies or adds.
#: `sizes` and each of `rows` are an offset in the source and one in the target; each of `runs` is
#: the same for a stretch of columns, and its length.
copy_boxes = Kernel("copy_boxes", _copy_boxes)
