"""Move fields between grids: to and from one with cells twice as wide, and box by box."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .generator import Kernel, Lanes, converted, lanes, loop, shuffled, when
from .rows import Block, Geometry

#: The values by which a kernel may read or write beyond what it needs of its scratch.
SPARE = 64


class Nesting(NamedTuple):
    """Along one axis: 1 if it is halved or else 0, and where each grid's block starts."""

    halved: int
    fine_start: int
    coarse_start: int

    def first_child(self, index: int) -> int:
        """Return the first fine cell of a coarse one."""
        return ((index + self.coarse_start) << self.halved) - self.fine_start

    def children(self, index: int, length: int) -> tuple[int, int]:
        """Return the first and the last fine cell of a coarse one; at an odd end the same."""
        first = self.first_child(index)
        return first, np.minimum(first + self.halved, length - 1)

    def parents(self, index: int, linear: bool) -> tuple[int, int]:
        """Return the two coarse entries whose mean is a fine one; -1 stands for a boundary face."""
        place = index + self.fine_start
        parent = (place >> self.halved) - self.coarse_start
        return parent - (linear & (self.halved == 1) & (place % 2 == 0)), parent


class Levels(NamedTuple):
    """Two grids, and their nesting along the slabs, the lines and the columns."""

    fine: Geometry
    coarse: Geometry
    slabs: Nesting
    lines: Nesting
    columns: Nesting


def _row(field: np.ndarray, grid: Geometry, channel: int, slab: int, line: int) -> np.ndarray:
    return field + ((channel * grid.slabs + slab) * grid.lines + line) * grid.columns


def _rows(block: Block, channels: int) -> Iterator[tuple[int, int, int]]:
    for channel in loop(0, channels):
        for slab in loop(block.first_slab, block.end_slab):
            for line in loop(block.first_line, block.end_line):
                yield channel, slab, line


@Kernel
def restrict(
    levels: Levels, block: Block, channels: int, u: np.ndarray, out: np.ndarray, total: np.ndarray
) -> None:
    """Write cell means into a coarse block. `total` is scratch for a fine row."""
    fine = levels.fine
    n = fine.columns
    for channel, slab, line in _rows(block, channels):
        a, b, c, d = (
            _row(u, fine, channel, i, j)
            for i in levels.slabs.children(slab, fine.slabs)
            for j in levels.lines.children(line, fine.lines)
        )
        for j in lanes(0, n, u.dtype):
            total[j] = 0.125 * ((a[j] + b[j]) + (c[j] + d[j]))
        total[n] = total[n - 1]
        row = _row(out, levels.coarse, channel, slab, line) + block.first_column
        parts = total + levels.columns.first_child(block.first_column)
        for j in lanes(0, block.end_column - block.first_column, u.dtype):
            low = Lanes(j.first << levels.columns.halved, j.width)
            pair = parts[low], parts[low + j.width]
            even, odd = (shuffled(*pair, range(k, 2 * j.width, 2)) for k in (0, 1))
            row[j] = np.where(levels.columns.halved == 1, even + odd, pair[0] + pair[0])


@Kernel
def prolong(
    levels: Levels, block: Block, v: np.ndarray, out: np.ndarray, normal: int, work: np.ndarray
) -> None:
    """Embed DG0, or one component of RT0, into a fine block. A flux stays within its bound.

    `normal` is -1 for a cell field, or 0, 1 or 2 for a flux between slabs, lines or columns. `work`
    is scratch for three coarse rows.
    """
    coarse = levels.coarse
    n = coarse.columns
    work[0] = 0.0  # the boundary face before a row
    mean = work + 1
    doubled = mean + n
    for channel, slab, line in _rows(block, coarse.channels):
        slabs = levels.slabs.parents(slab, normal == 0)
        lines = levels.lines.parents(line, normal == 1)
        before = _row(v, coarse, channel, np.maximum(slabs[0], 0), np.maximum(lines[0], 0))
        after = _row(v, coarse, channel, slabs[1], lines[1])
        share = converted(np.where((slabs[0] >= 0) & (lines[0] >= 0), 0.5, 0.0), v.dtype)
        for j in lanes(0, n, v.dtype):
            mean[j] = share * before[j] + 0.5 * after[j]
        with when(levels.columns.halved == 1):
            for j in lanes(0, n, v.dtype):
                between = 0.5 * (mean[j - (normal == 2)] + mean[j])
                order = [k // 2 + k % 2 * j.width for k in range(2 * j.width)]
                doubled[Lanes(2 * j.first, 2 * j.width)] = shuffled(between, mean[j], order)
        values = mean + (n * levels.columns.halved - levels.columns.first_child(0))
        row = _row(out, levels.fine, channel, slab, line)
        for j in lanes(block.first_column, block.end_column, v.dtype):
            row[j] = values[j]


class Runs(NamedTuple):
    """Pairs the cells of two grids: the same runs of columns in each of some rows.

    Attributes
    ----------
    sizes
        The number of cells of each grid.
    rows
        For each row, its offset in the first grid and in the second.
    columns
        For each run, its first column in the first grid and in the second, and its length.
    """

    sizes: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    count_per_row: int


@Kernel
def copy_runs(
    runs: Runs,
    rows: tuple[int, int],
    fields: int,
    source: np.ndarray,
    target: np.ndarray,
    add: bool,
) -> None:
    """Copy or add a range of the `rows` of some fields, from the first grid to the second."""
    for k in loop(0, fields):
        for r in loop(*rows):
            for run in loop(0, runs.count_per_row):
                values = source + (k * runs.sizes[0] + runs.rows[2 * r] + runs.columns[3 * run])
                out = target + (
                    k * runs.sizes[1] + runs.rows[2 * r + 1] + runs.columns[3 * run + 1]
                )
                for j in lanes(0, runs.columns[3 * run + 2], target.dtype):
                    out[j] = out[j] + values[j] if add else values[j]
