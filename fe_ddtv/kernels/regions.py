"""Average an iterate over the regions on which the minimiser is constant.

With anisotropic TV, u does not jump across a face where the flux is below its bound. An iterate
still ripples there, and those ripples are most of its energy error.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from .jit import Kernel, at, inline, pointer, shifted
from .wavefront import row_at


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


@cache
def flatten(ndim: int) -> Kernel:
    """Return the kernel that writes region means of `u` into a box of `out`.

    Two cells are joined if the flux between them is below its bound and they differ by less than
    `ripple`, which keeps apart the sides of a true jump whose flux has yet to saturate. `parents`,
    `links` and `totals` are scratch of one, one and two entries per cell of the box.
    """

    @inline
    def mark(a: Any, axis: int, row: Any, offset: int, step: int, bit: int, links: Any) -> None:
        # Bit 0 links a cell to the one before it in its row, bit 1 in its slab, bit 2 in its line.
        u, p, bound, ripple = a
        cell = row.first + row.start
        here, face = offset + cell, axis * row.cells * row.channels + offset + cell - step
        for j in range(1 if bit == 1 else 0, row.stop - row.start):
            radius = at(bound, axis * row.cells + cell + j - step, ripple)
            linked = (abs(p[face + j]) < radius) & (abs(u[here + j] - u[here + j - step]) < ripple)
            links[j] |= bit * linked

    @inline
    def merge(parent: Any, links: Any, before: Any, node: int, step: int, bit: int, n: int) -> None:
        for j in range(n):
            # If the same link to the left closes a square, these two are joined already.
            square = links[j] & before[j] & 1 & (links[j - (j > 0)] // bit)
            if links[j] // bit & 1 > square:
                join(parent, node + j, node + j - step)

    @inline
    def body(box: Any, cells: Any, faces: Any, bound: Any, ripple: float, *a: Any) -> None:
        grid, u, out = pointer(box), pointer(cells), pointer(a[0])
        parent, links, totals = pointer(a[1]), pointer(a[2]), pointer(a[3])
        fields = (u, pointer(faces), pointer(bound), ripple)
        lines, n = grid[8] - grid[5], grid[9] - grid[6]
        rows = (grid[7] - grid[4]) * lines
        for channel in range(grid[3]):
            for r in range(rows):
                row = row_at(grid, grid[4] + r // lines, grid[5] + r % lines, grid[6], grid[9])
                offset, node, here = channel * row.cells, r * n, shifted(links, r * n)
                for j in range(n):
                    here[j] = 0
                mark(fields, ndim - 1, row, offset, 1, 1, here)
                head = node
                for j in range(n):
                    head = head if here[j] else node + j
                    parent[node + j] = head
                if ndim > 1 and r >= lines:
                    mark(fields, 0, row, offset, row.previous_slab, 2, here)
                    merge(parent, here, shifted(here, -lines * n), node, lines * n, 2, n)
                if ndim > 2 and r % lines:
                    mark(fields, 1, row, offset, row.previous_line, 4, here)
                    merge(parent, here, shifted(here, -n), node, n, 4, n)
            for k in range(2 * rows * n):
                totals[k] = 0.0
            for write in (False, True):
                for r in range(rows):
                    row = row_at(grid, grid[4] + r // lines, grid[5] + r % lines, grid[6], grid[9])
                    first = channel * row.cells + row.first + row.start
                    for j in range(n):
                        root = parent[parent[r * n + j]]
                        if write:
                            out[first + j] = totals[2 * root] / totals[2 * root + 1]
                        else:
                            parent[r * n + j] = root
                            totals[2 * root] += u[first + j]
                            totals[2 * root + 1] += 1.0

    return Kernel(f"flatten_{ndim}d", body)
