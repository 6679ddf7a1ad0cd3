"""Find the regions on which the minimiser is constant, to average an iterate over them.

With anisotropic TV, u does not jump across a face where the flux is below its bound. An iterate
still oscillates there, and that is most of its energy error.

On a grid the regions are found by union-find on runs, the stretches of a row that belong together.
Whether a run goes on is as unpredictable as the noise, so the loops over cells have no branches.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .generator import (
    Kernel,
    Lanes,
    Value,
    Variable,
    converted,
    lanes,
    leave_if,
    loop,
    repeat,
    when,
)
from .rows import Block, Geometry, Row


class Flatness(NamedTuple):
    """Two cells belong together if p is below its bound between them, and u jumps little.

    The `threshold` keeps apart the sides of a true jump whose flux has yet to reach the bound.
    """

    u: np.ndarray
    p: np.ndarray
    bound: np.ndarray | float
    threshold: float

    @classmethod
    def of(cls, u: np.ndarray, p: np.ndarray, bound: np.ndarray | float, ripple: float) -> Flatness:
        """Take a bound that is a number, and the threshold, as floats."""
        is_field = isinstance(bound, np.ndarray) and bound.ndim > 0
        return cls(u, p, bound if is_field else float(bound), float(ripple))

    def joins(self, cell: int, other: int, face: int, group: int) -> Value:
        """Tell that for two indices of u, one of p, and one of the bound."""
        radius = self.bound if isinstance(self.bound, Value) else self.bound[group]
        near = np.abs(self.u[cell] - self.u[other]) < self.threshold
        return (np.abs(self.p[face]) < radius) & near


def _root(parent: np.ndarray, start: int) -> int:
    """Return the first node of a node's region, halving the path to it."""
    node = Variable(converted(start, np.int64))
    for _ in repeat():
        above = parent[node]
        leave_if(above == node)
        parent[node] = further = parent[above]
        node.set(further)
    return node.get()


def _join(parent: np.ndarray, a: int, b: int) -> None:
    """Merge two nodes' regions. A parent always precedes its child."""
    roots = _root(parent, a), _root(parent, b)
    parent[np.maximum(*roots)] = np.minimum(*roots)


def _number_regions(parent: np.ndarray, totals: np.ndarray, nodes: int) -> int:
    """Replace each node's parent by the number of its region, and return how many there are.

    `totals` has a sum and a weight for each node, and afterwards for each region.
    """
    count = Variable(0)
    for node in loop(0, nodes):
        above = parent[node]
        own = totals[Lanes(2 * node, 2)]
        parent[node] = count
        parent[node] = region = parent[above]
        count += above == node
        totals[Lanes(2 * node, 2)] = 0.0
        totals[Lanes(2 * converted(region, np.int64), 2)] += own
    return count.get()


def _find_runs(
    u: np.ndarray, linked: np.ndarray, n: int, runs: int, labels: np.ndarray, totals: np.ndarray
) -> int:
    """Label a row's runs from `runs` on, store their sums and lengths, and return the new count."""
    run = Variable(runs - 1)
    total = Variable(0.0)
    for j in loop(0, n):
        run += 1 - linked[j]
        total += u[j]
        labels[j] = run
        totals[2 * run] = total
        totals[2 * run + 1] = j + 1
    # So far these are sums from the start of the row.
    for k in loop(run.get(), runs, -1):
        totals[Lanes(2 * k, 2)] -= totals[Lanes(2 * k - 2, 2)]
    return run + 1


def _join_rows(
    parent: np.ndarray, labels: np.ndarray, back: int, linked: np.ndarray, n: int, new: np.ndarray
) -> None:
    """Join the runs of a row with those of an earlier row, once per stretch of contact."""
    above = labels + -back
    new[0] = linked[0]
    for j in lanes(1, n, labels.dtype):
        again = (linked[j - 1] != 0) & (labels[j] == labels[j - 1]) & (above[j] == above[j - 1])
        new[j] = np.where(again, 0, linked[j])
    count = Variable(0)
    for column in loop(0, n):
        linked[count] = column
        count += new[column]
    for k in loop(0, count.get()):
        _join(parent, labels[linked[k]], above[linked[k]])


@Kernel
def label_grid(
    grid: Geometry,
    block: Block,
    flat: Flatness,
    out: np.ndarray,
    work: np.ndarray,
    totals: np.ndarray,
) -> int:
    """Give the regions of a block numbers in `out`, and return their count.

    `work` has two integers per cell and two per column of the block. `totals` has two floats per
    value, and gets each region's sum and size.
    """
    lines = block.end_line - block.first_line
    rows = (block.end_slab - block.first_slab) * lines
    n = block.end_column - block.first_column
    linked = work
    new = work + n
    labels = work + 2 * n
    parent = labels + rows * n
    # The number of rows from one cell to the next along each axis but the last.
    strides = [lines, 1] if grid.sublines is None else [lines, grid.sublines, 1]

    def row_at(r: int) -> Row:
        return Row(grid, block.first_slab + r // lines, block.first_line + r % lines)

    def mark(row: Row, channel: int, axis: int, behind: int, start: int) -> None:
        """Tell for each cell whether it belongs with the one that is so far `behind`."""
        for j in lanes(start, n, flat.p.dtype):
            cell = j + (row.first + block.first_column)
            here = cell + channel * grid.cells
            face = here + (axis * grid.channels * grid.cells - behind)
            linked[j] = flat.joins(here, here - behind, face, cell + (axis * grid.cells - behind))

    count = Variable(0)
    for channel in loop(0, grid.channels):
        runs = Variable(0)
        sums = totals + 2 * count
        for r in loop(0, rows):
            row = row_at(r)
            here = labels + r * n
            linked[0] = 0
            mark(row, channel, len(row.neighbours), 1, 1)
            before = runs.get()
            values = flat.u + (channel * grid.cells + row.first + block.first_column)
            runs.set(_find_runs(values, linked, n, before, here, sums))
            for run in loop(before, runs.get()):
                parent[run] = run
            for axis, (neighbours, stride) in enumerate(zip(row.neighbours, strides, strict=False)):
                place = r % lines if axis else r
                with when((place >= stride) & (neighbours.behind > 0)):
                    mark(row, channel, axis, neighbours.behind, 0)
                    _join_rows(parent, here, stride * n, linked, n, new)
        found = _number_regions(parent, sums, runs.get())
        for r in loop(0, rows):
            numbers = out + (channel * grid.cells + row_at(r).first + block.first_column)
            for j in loop(0, n):
                numbers[j] = count + parent[labels[r * n + j]]
        count += found
    return count.get()


@Kernel
def label_graph(
    ends: np.ndarray,
    volumes: np.ndarray,
    faces: tuple[int, int],
    cells: tuple[int, int],
    flat: Flatness,
    base: int,
    out: np.ndarray,
    parent: np.ndarray,
    totals: np.ndarray,
) -> int:
    """Do the same for one channel on a range of cells and their faces, with numbers from `base` on.

    Face e leads from cell ``ends[e, 0]`` to ``ends[e, 1]``. `parent` has an integer per cell.
    """
    first, end = cells
    for k in loop(0, end - first):
        parent[k] = k
        totals[2 * k] = volumes[first + k] * flat.u[first + k]
        totals[2 * k + 1] = volumes[first + k]
    for e in loop(*faces):
        i = ends[2 * e]
        j = ends[2 * e + 1]
        with when(flat.joins(i, j, e, e) & (first <= j) & (j < end)):
            _join(parent, i - first, j - first)
    found = _number_regions(parent, totals, end - first)
    for k in loop(0, end - first):
        out[first + k] = base + parent[k]
    return found


@Kernel
def merge(pairs: np.ndarray, count: int, parent: np.ndarray, totals: np.ndarray, nodes: int) -> int:
    """Join two rows of `count` nodes each, give the regions numbers, and return their count."""
    for node in loop(0, nodes):
        parent[node] = node
    for k in loop(0, count):
        _join(parent, pairs[k], pairs[count + k])
    return _number_regions(parent, totals, nodes)


@Kernel
def look_up(table: np.ndarray, size: int, labels: np.ndarray, out: np.ndarray, count: int) -> None:
    """Write each label's entry of a table into `out`, which may be the memory of `labels`."""
    for i in loop(0, count):
        out[i] = table[np.clip(converted(labels[i], np.int64), 0, size - 1)]
