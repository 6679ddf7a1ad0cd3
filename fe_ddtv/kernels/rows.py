"""A grid as the kernels see it: slabs of lines of columns.

Entry ``[a, c, i]`` of a face field is the flux from cell ``i`` to its successor along axis ``a``.
The last layer along ``a`` lies on the boundary, and is always zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .generator import (
    Fixed,
    Lanes,
    Value,
    Variable,
    converted,
    fma,
    lanes,
    leave_if,
    loop,
    repeat,
    when,
)
from .sites import Site

# The most cells in a stretch of rows that are treated as one.
_JOINED_CELLS = 1024


class Geometry(NamedTuple):
    """A grid of one to four axes. A 2D grid has one line per slab, and a 1D grid one slab.

    Attributes
    ----------
    scales
        The reciprocal of the spacing along each axis.
    sublines
        With four axes the lines span two of them, and this is the length of the second.
    period
        None, or the number of slabs after which another problem begins.
    padding
        The number of unused values between the components of a face field.
    row_ends
        None, or for some rows laid end to end a flag on the last cell of each. A sweep then treats
        rows that follow each other as one, which fills the vectors.
    """

    slabs: int
    lines: int
    columns: int
    channels: int
    scales: tuple[float, ...]
    sublines: int | None = None
    period: int | None = None
    padding: int = 0
    row_ends: np.ndarray | None = None

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.slabs * self.lines * self.columns

    def with_joined_rows(self) -> Geometry:
        """Return the grid with `row_ends`, if its rows are short."""
        if len(self.scales) not in (2, 3) or 2 * self.columns > _JOINED_CELLS:
            return self
        flags = np.zeros((_JOINED_CELLS // self.columns, self.columns), np.int32)
        flags[:, -1] = 1
        return self._replace(row_ends=flags)


class Block(NamedTuple):
    """A box of a grid's cells."""

    first_slab: int
    end_slab: int
    first_line: int
    end_line: int
    first_column: int
    end_column: int

    def within(self, other: Block) -> Block:
        """Return the cells that two boxes share."""
        firsts = map(np.maximum, self[::2], other[::2], strict=True)
        ends = map(np.minimum, self[1::2], other[1::2], strict=True)
        return Block(*(index for side in zip(firsts, ends, strict=True) for index in side))

    def rows(self, grid: Geometry, held: Held | None = None) -> Iterator[Row]:
        """Loop over the lines that meet the box, and are not held."""
        for slab in loop(self.first_slab, self.end_slab):
            for line in loop(self.first_line, self.end_line) if len(grid.scales) > 2 else [0]:
                with when(held is None or (held.slabs[slab] | held.lines[line]) == 0):
                    yield Row(grid, slab, line)

    def stretches(self, grid: Geometry, held: Held | None = None) -> Iterator[tuple[Row, int, int]]:
        """Loop over the `rows`, each with its first column and its end.

        With `row_ends` the box must have whole rows, and a stretch goes on into the following rows
        for as long as these have the same neighbours.
        """
        if grid.row_ends is None:
            for row in self.rows(grid, held):
                yield row, self.first_column, self.end_column
        elif len(grid.scales) == 2:
            length = grid.slabs if grid.period is None else grid.period
            for slab, count in _alike(self.first_slab, self.end_slab, length, grid.columns):
                yield Row(grid, slab, 0), 0, count * grid.columns
        else:
            for slab in loop(self.first_slab, self.end_slab):
                for line, count in _alike(self.first_line, self.end_line, grid.lines, grid.columns):
                    yield Row(grid, slab, line), 0, count * grid.columns


def _alike(first: int, end: int, length: int, columns: int) -> Iterator[tuple[int, int]]:
    """Loop over the first row and the size of each run: a boundary row, or some inner rows."""
    row = Variable(first)
    for _ in repeat():
        leave_if(row >= end)
        place = row % length
        inner = np.minimum(np.minimum(length - 1 - place, end - row), _JOINED_CELLS // columns)
        count = np.where((place == 0) | (place == length - 1), 1, inner)
        yield row.get(), count
        row += count


class Held(NamedTuple):
    """A flag for each slab, each line and each column whose cells keep their values."""

    slabs: np.ndarray
    lines: np.ndarray
    columns: np.ndarray


class Free(NamedTuple):
    """The cells on which u varies: those of a box that are not held."""

    block: Block
    held: Held | None = None


def canonical[T](values: tuple[T, ...], absent: T) -> tuple[T, T, T]:
    """Arrange one value for each of up to three axes as (slabs, lines, columns)."""
    slabs = values[0] if len(values) > 1 else absent
    lines = values[1] if len(values) > 2 else absent
    return slabs, lines, values[-1]


def geometry_of(
    shape: tuple[int, ...], spacing: tuple[float, ...], channels: int, period: int
) -> Geometry:
    """Describe a grid to a kernel."""
    slabs, lines, columns = canonical(tuple(map(int, shape)), 1)
    scales = tuple(1 / float(h) for h in spacing)
    sublines = int(shape[2]) if len(shape) == 4 else None
    if len(shape) < 3:
        lines = Fixed(1)
    elif sublines is not None:
        lines *= sublines
    return Geometry(slabs, lines, columns, int(channels), scales, sublines, int(period) or None)


def block_of(grid: Geometry, box: tuple[slice, ...]) -> Block:
    """Describe a box to a kernel. It must be `consecutive`."""
    if not consecutive(grid, box):
        raise ValueError(f"the box {box} must span the third axis, or be one cell along the second")
    slabs, lines, columns = canonical(box, slice(0, 1))
    if grid.sublines is not None and lines.start < lines.stop:
        first = lines.start * grid.sublines + box[2].start
        lines = slice(first, (lines.stop - 1) * grid.sublines + box[2].stop)
    ends = (slabs.start, slabs.stop, lines.start, lines.stop, columns.start, columns.stop)
    return Block(*map(int, ends))


def consecutive(grid: Geometry, box: tuple[slice, ...]) -> bool:
    """Tell whether the lines of a box follow each other in a slab. With four axes they may not."""
    if grid.sublines is None:
        return True
    return box[1].stop - box[1].start <= 1 or box[2].stop - box[2].start == grid.sublines


class Neighbours(NamedTuple):
    """The distances to the next and the previous cell along an axis; zero at the boundary."""

    ahead: int
    behind: int

    @classmethod
    def of(cls, place: int, length: int, stride: int) -> Neighbours:
        """Return those of the cell at `place` along an axis."""
        return cls(np.where(place < length - 1, stride, 0), np.where(place > 0, stride, 0))


class Row:
    """One line of a grid.

    Attributes
    ----------
    first, parity
        The index of its first cell, and the sum of that cell's coordinates modulo 2.
    neighbours
        Those along each axis but the last.
    """

    def __init__(self, grid: Geometry, slab: int, line: int) -> None:
        self.grid = grid
        self.parity = (slab + line) % 2
        area = grid.lines * grid.columns
        self.first = slab * area + line * grid.columns
        self.neighbours: list[Neighbours] = []
        if grid.period is not None:
            self.neighbours.append(Neighbours.of(slab % grid.period, grid.period, area))
        elif len(grid.scales) > 1:
            self.neighbours.append(Neighbours.of(slab, grid.slabs, area))
        if grid.sublines is not None:
            n = grid.sublines
            self.neighbours.append(Neighbours.of(line // n, grid.lines // n, n * grid.columns))
            self.neighbours.append(Neighbours.of(line % n, n, grid.columns))
        elif len(grid.scales) > 2:
            self.neighbours.append(Neighbours.of(line, grid.lines, grid.columns))

    def faces(self, start: int, stop: int, dtype: np.dtype, vectors: int = 1) -> Iterator[GridSite]:
        """Loop over the forward faces of some columns, so many `vectors` at a time."""
        # Only the masked rest then needs to know about the boundary.
        reserve = np.where(stop >= self.grid.columns, 1, 0)
        for columns in lanes(start, stop, dtype, reserve, vectors):
            yield self._site(columns, dtype, None)

    def cells(
        self, start: int, stop: int, dtype: np.dtype, held: Held | None = None
    ) -> Iterator[GridSite]:
        """Loop over the cells of some columns."""
        for columns in lanes(start, stop, dtype):
            yield self._site(columns, dtype, None if held is None else held.columns[columns] != 0)

    def _site(self, columns: Lanes, dtype: np.dtype, held: Value | None) -> GridSite:
        grid = self.grid
        return GridSite(
            lanes=columns + self.first,
            dtype=np.dtype(dtype),
            cell_stride=grid.cells,
            face_stride=grid.cells,
            component_stride=grid.cells * grid.channels + grid.padding,
            scales=grid.scales,
            held=held,
            row=self,
            columns=columns,
        )


@dataclass(kw_only=True)
class GridSite(Site):
    """Some `columns` of a row, with their forward faces. K takes forward differences."""

    row: Row
    columns: Lanes

    def _has_next(self) -> Value | bool:
        """Tell which cells are not in the last column."""
        grid = self.row.grid
        if grid.row_ends is not None:
            return grid.row_ends[self.columns] == 0
        return True if self.columns.mask is None else self.columns.below(grid.columns - 1)

    def successors(self, u: np.ndarray, channel: int) -> list[Value]:
        """Return u in the next cell along each axis, or at the boundary in the cell itself."""
        here = channel * self.cell_stride
        values = [self.read(u, here + axis.ahead) for axis in self.row.neighbours]
        has_next = self._has_next()
        if isinstance(has_next, bool):
            return [*values, self.read(u, here + 1)]
        # The last cell of a stretch may be that of the field, and is always in a masked vector.
        readable = self.lanes if self.lanes.mask is None else self.lanes.only(has_next)
        following = converted(u[readable + (here + 1)], self.dtype)
        return [*values, np.where(has_next, following, self.read(u, here))]

    def jumps(self, u: np.ndarray, channel: int) -> list[Value]:
        here = self.cell(u, channel)
        return [there - here for there in self.successors(u, channel)]

    def divergence(self, p: np.ndarray, channel: int) -> Value:
        *scales, last_scale = (converted(scale, self.dtype) for scale in self.scales)
        last = self.face_offset(len(scales), channel)
        if scales:
            # Just before a row lies the boundary face of the row above, a zero.
            inflow = self.read(p, last - 1)
        else:
            has_previous = ~self.columns.below(1)
            inflow = converted(p[self.lanes.only(has_previous) + (last - 1)], self.dtype)
        total = last_scale * (self.read(p, last) - inflow)
        for component, (axis, scale) in enumerate(zip(self.row.neighbours, scales, strict=True)):
            here = self.face_offset(component, channel)
            total = fma(scale, self.read(p, here), total)
            inward = np.where(axis.behind > 0, -scale, 0)
            total = fma(inward, self.read(p, here - axis.behind), total)
        return total

    def all_around(self, test: Callable[[Value], Value], u: np.ndarray, channel: int) -> Value:
        values = [self.cell(u, channel), *self.successors(u, channel)]
        return reduce(np.bitwise_and, map(test, values))

    def inner(self) -> list[Value | bool]:
        return [*(axis.ahead > 0 for axis in self.row.neighbours), self._has_next()]
