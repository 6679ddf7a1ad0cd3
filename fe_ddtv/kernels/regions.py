"""Find the regions on which the minimiser is constant, to average an iterate over them.

With anisotropic TV, u does not jump across a face where the flux is below its bound. An iterate
still oscillates there, and that is most of its energy error.

The regions are found by union-find on runs, the stretches of a row that belong together. Whether a
run goes on is as unpredictable as the noise, so the loops over cells have no branches.
"""

from functools import cache
from typing import Any

from .jit import Kernel, at, inline, shifted
from .wavefront import Geometry, Row, box_row


@inline
def root_of(parent: Any, node: int) -> int:
    """Return the first node of a node's region, halving the path to it."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inline
def join(parent: Any, a: int, b: int) -> None:
    """Merge two nodes' regions. A parent always precedes its child."""
    a, b = root_of(parent, a), root_of(parent, b)
    parent[max(a, b)] = min(a, b)


@inline
def _mark(a: Any, row: Row, channel: int, axis: int, step: int, start: int, linked: Any) -> None:
    """Tell for each cell of a row whether it belongs with the one `step` before it."""
    u, p, bound, threshold = a
    cell = row.first + row.start
    here = shifted(u, channel * row.cells + cell)
    flux = shifted(p, (axis * row.channels + channel) * row.cells + cell - step)
    for j in range(start, row.stop - row.start):
        radius = at(bound, axis * row.cells + cell + j - step, threshold)
        linked[j] = (abs(flux[j]) < radius) & (abs(here[j] - here[j - step]) < threshold)


@inline
def _find_runs(u: Any, linked: Any, n: int, runs: int, labels: Any, totals: Any) -> int:
    """Label a row's runs from `runs` on, store their sums and lengths, and return the new count."""
    run, total = runs - 1, 0.0
    for j in range(n):
        run += 1 - linked[j]
        total += u[j]
        labels[j], totals[2 * run], totals[2 * run + 1] = run, total, j + 1
    for k in range(2 * run + 1, 2 * runs + 1, -1):
        totals[k] -= totals[k - 2]
    return run + 1


@inline
def _join_rows(parent: Any, labels: Any, back: int, linked: Any, n: int, pending: Any) -> None:
    """Join the runs of a row with those of an earlier row, once per stretch of contact."""
    above = shifted(labels, -back)
    pending[0] = linked[0]
    for j in range(1, n):
        again = linked[j - 1] & (labels[j] == labels[j - 1]) & (above[j] == above[j - 1])
        pending[j] = linked[j] & (1 - again)
    count = 0
    for j in range(n):
        linked[count] = j
        count += pending[j]
    for k in range(count):
        join(parent, labels[linked[k]], above[linked[k]])


@inline
def number_regions(parent: Any, totals: Any, nodes: int) -> int:
    """Replace each node's parent by the number of its region, and return how many there are.

    `totals` has a sum and a weight for each node, and afterwards for each region.
    """
    count = 0
    for node in range(nodes):
        above, total, weight = parent[node], totals[2 * node], totals[2 * node + 1]
        parent[node] = count
        parent[node] = region = parent[above]
        count += above == node
        totals[2 * node] = totals[2 * node + 1] = 0
        totals[2 * region] += total
        totals[2 * region + 1] += weight
    return count


@cache
def label(ndim: int) -> Kernel:
    """Return the kernel that numbers the regions of a box in `out`, and returns their count.

    Two cells are joined if the flux between them is below its bound and they differ by less than
    `threshold`, which keeps apart the sides of a true jump whose flux has yet to saturate. The
    scratch is two integers per cell and two per column of the box. `totals`, of two floats per
    value, gets each region's sum and size.
    """

    @inline
    def body(grid: Geometry, u: Any, p: Any, bound: Any, threshold: float, *a: Any) -> int:
        out, linked, totals = a
        fields, slab0, line0 = (u, p, bound, threshold), grid.first_slab, grid.first_line
        lines, n = grid.end_line - line0, grid.end_column - grid.first_column
        rows, count = (grid.end_slab - slab0) * lines, 0
        pending, labels = shifted(linked, n), shifted(linked, 2 * n)
        parent = shifted(labels, rows * n)
        for channel in range(grid.channels):
            runs, sums = 0, shifted(totals, 2 * count)
            for r in range(rows):
                row = box_row(grid, slab0 + r // lines, line0 + r % lines)
                here, first = shifted(labels, r * n), channel * row.cells + row.first + row.start
                linked[0], before = 0, runs
                _mark(fields, row, channel, ndim - 1, 1, 1, linked)
                runs = _find_runs(shifted(u, first), linked, n, runs, here, sums)
                for run in range(before, runs):
                    parent[run] = run
                across = max(grid.sublines, 1)
                if ndim > 1 and r >= lines and row.previous_slab:
                    _mark(fields, row, channel, 0, row.previous_slab, 0, linked)
                    _join_rows(parent, here, lines * n, linked, n, pending)
                if ndim > 2 and r % lines >= across:
                    _mark(fields, row, channel, 1, row.previous_line, 0, linked)
                    _join_rows(parent, here, across * n, linked, n, pending)
                if ndim > 3 and row.previous_subline:
                    _mark(fields, row, channel, 2, row.previous_subline, 0, linked)
                    _join_rows(parent, here, n, linked, n, pending)
            found = number_regions(parent, sums, runs)
            for r in range(rows):
                row = box_row(grid, slab0 + r // lines, line0 + r % lines)
                first = channel * row.cells + row.first + row.start
                for j in range(n):
                    out[first + j] = count + parent[labels[r * n + j]]
            count += found
        return count

    return Kernel(f"label_{ndim}d", body)


@inline
def _merge(pairs: Any, count: int, parent: Any, totals: Any, nodes: int) -> int:
    for node in range(nodes):
        parent[node] = node
    for k in range(count):
        join(parent, pairs[k], pairs[count + k])
    return number_regions(parent, totals, nodes)


#: ``merge(pairs, count, parent, totals, nodes)`` joins two rows of nodes, and numbers the regions.
merge = Kernel("merge", _merge)


@inline
def _look_up(table: Any, size: int, labels: Any, out: Any, count: int) -> None:
    for i in range(count):
        out[i] = table[min(max(labels[i], 0), size - 1)]


#: ``look_up(table, size, labels, out, count)``; `out` may be the memory of `labels`.
look_up = Kernel("look_up", _look_up)
