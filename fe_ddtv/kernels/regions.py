"""Average an iterate over the regions on which the minimiser is constant.

With anisotropic TV, u does not jump across a face where the flux is below its bound. An iterate
still ripples there, and those ripples are most of its energy error.

The regions are found by union-find on runs, the stretches of a row that belong together. Whether a
run goes on is as unpredictable as the noise, so the loops over cells have no branches.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from .jit import Kernel, at, inline, pointer, shifted
from .wavefront import Row, row_at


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
    u, p, bound, ripple = a
    cell = row.first + row.start
    here = shifted(u, channel * row.cells + cell)
    flux = shifted(p, (axis * row.channels + channel) * row.cells + cell - step)
    for j in range(start, row.stop - row.start):
        radius = at(bound, axis * row.cells + cell + j - step, ripple)
        linked[j] = (abs(flux[j]) < radius) & (abs(here[j] - here[j - step]) < ripple)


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
def region_means(parent: Any, totals: Any, nodes: int) -> None:
    """Turn each node's sum and weight in `totals` into its region's mean, in place of the sum."""
    for node in range(nodes - 1, -1, -1):
        total, weight = totals[2 * node], totals[2 * node + 1]
        totals[2 * parent[node]] += total
        totals[2 * parent[node] + 1] += weight
    # A root has just been added to itself, which leaves the quotient as it is.
    for node in range(nodes):
        totals[2 * node] /= totals[2 * node + 1]
    for node in range(nodes):
        totals[2 * node] = totals[2 * parent[node]]


@cache
def flatten(ndim: int) -> Kernel:
    """Return the kernel that writes region means of `u` into a box of `out`.

    Two cells are joined if the flux between them is below its bound and they differ by less than
    `ripple`, which keeps apart the sides of a true jump whose flux has yet to saturate. The scratch
    is two integers per cell and two per column of the box, and two floats per cell.
    """

    @inline
    def body(box: Any, cells: Any, faces: Any, bound: Any, ripple: float, *a: Any) -> None:
        grid, u, out, totals = pointer(box), pointer(cells), pointer(a[0]), pointer(a[2])
        fields = (u, pointer(faces), pointer(bound), ripple)
        lines, n = grid[8] - grid[5], grid[9] - grid[6]
        rows = (grid[7] - grid[4]) * lines
        linked = pointer(a[1])
        pending, labels = shifted(linked, n), shifted(linked, 2 * n)
        parent = shifted(labels, rows * n)
        for channel in range(grid[3]):
            runs = 0
            for r in range(rows):
                row = row_at(grid, grid[4] + r // lines, grid[5] + r % lines, grid[6], grid[9])
                here, first = shifted(labels, r * n), channel * row.cells + row.first + row.start
                linked[0], before = 0, runs
                _mark(fields, row, channel, ndim - 1, 1, 1, linked)
                runs = _find_runs(shifted(u, first), linked, n, runs, here, totals)
                for run in range(before, runs):
                    parent[run] = run
                if ndim > 1 and r >= lines:
                    _mark(fields, row, channel, 0, row.previous_slab, 0, linked)
                    _join_rows(parent, here, lines * n, linked, n, pending)
                if ndim > 2 and r % lines:
                    _mark(fields, row, channel, 1, row.previous_line, 0, linked)
                    _join_rows(parent, here, n, linked, n, pending)
            region_means(parent, totals, runs)
            for r in range(rows):
                row = row_at(grid, grid[4] + r // lines, grid[5] + r % lines, grid[6], grid[9])
                first = channel * row.cells + row.first + row.start
                for j in range(n):
                    out[first + j] = totals[2 * labels[r * n + j]]

    return Kernel(f"flatten_{ndim}d", body)
