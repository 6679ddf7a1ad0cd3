"""Run several iterations of a two-step stencil scheme in one pass over memory.

An iteration is a dual step, in which a face reads its two cells, and then a primal step, in which a
cell reads its faces. Iteration t + 1 can therefore follow iteration t one slab (a row in 2D, a
plane in 3D) behind, while the data is still in cache. Wide slabs are cut into tiles that are
skewed in the same way. Every cell gets exactly the values of the plain loop.

Threads first take a strip of slabs each, leaving out one more slab per iteration at either end, and
then fill in the triangles between the strips. They take turns and wait for each other within the
kernel, since waking a thread from Python takes as long as a hundred thousand cell updates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .jit import at, fetch_add, give_way, inline

_DEPTH = 8
_SKEW = 16  # columns per iteration: whole cache lines
_TILE_BYTES = 32768
_TILE_ROWS = 16


class Geometry(NamedTuple):
    """A grid, and a box of cells in it. A 2D grid has one line per slab, and a 1D grid one slab.

    With four axes the lines span two of them, of which the second has length `sublines`. With a
    `period`, each stretch of so many slabs is a grid of its own. Otherwise these two are 0.
    `padding` is the number of unused values between the components of a face field.
    """

    slabs: int
    lines: int
    columns: int
    channels: int
    first_slab: int
    first_line: int
    first_column: int
    end_slab: int
    end_line: int
    end_column: int
    sublines: int = 0
    period: int = 0
    padding: int = 0


class Plan(NamedTuple):
    """The `steps` iterations from `first` on, `batch` at a time, on `slabs` that form `strips`.

    `tile` is the number of columns that are worked on together. In 2D, a `group` of so many short
    rows can count as one slab, and is run as one long row.
    """

    slabs: int
    strips: int
    first: int
    steps: int
    batch: int
    tile: int
    group: int


class Row(NamedTuple):
    """A stretch of cells along the last axis, as offsets into flat fields.

    The offsets to the next and previous slab, line and subline are zero where there is none;
    `component` is the offset between the components of a face field.
    """

    first: int
    start: int
    stop: int
    next_slab: int
    previous_slab: int
    next_line: int
    previous_line: int
    next_subline: int
    previous_subline: int
    cells: int
    channels: int
    component: int


def canonical(values: tuple[Any, ...], absent: Any) -> tuple[Any, Any, Any]:
    """Arrange one value per axis as (slabs, lines, columns)."""
    return (
        values[0] if len(values) > 1 else absent,
        values[1] if len(values) > 2 else absent,
        values[-1],
    )


def geometry(shape: tuple[int, ...], channels: int, box: tuple[slice, ...]) -> Geometry:
    """Describe a grid and a box of cells in it to a kernel. A box spans a third axis of four."""
    if len(shape) == 4:
        n, lines = shape[2], slice(box[1].start * shape[2], box[1].stop * shape[2])
        joined = geometry((shape[0], shape[1] * n, shape[3]), channels, (box[0], lines, box[3]))
        return joined._replace(sublines=n)
    starts = canonical(tuple(part.start for part in box), 0)
    stops = canonical(tuple(part.stop for part in box), 1)
    return Geometry(*map(int, (*canonical(shape, 1), channels, *starts, *stops)))


@inline
def planar(grid: Geometry) -> Geometry:
    """Return a grid of one line per slab with that as a constant, which saves a loop per row."""
    slabs, _, columns, channels, first, _, left, end, _, right, _, period, padding = grid
    return Geometry(slabs, 1, columns, channels, first, 0, left, end, 1, right, 0, period, padding)


@inline
def row_at(grid: Geometry, slab: int, line: int, start: int, stop: int) -> Row:
    """Locate the columns from `start` to `stop` of one line."""
    area, across = grid.lines * grid.columns, max(grid.sublines, 1)
    # A division of 32 bits is several times faster than one of 64.
    place: Any = np.intp(np.uint32(slab) % np.uint32(grid.period)) if grid.period else slab
    subline: Any = np.intp(np.uint32(line) % np.uint32(across)) if grid.sublines else 0
    return Row(
        slab * area + line * grid.columns,
        start,
        stop,
        area * (place < (grid.period if grid.period else grid.slabs) - 1),
        area * (place > 0),
        across * grid.columns * (line < grid.lines - across),
        across * grid.columns * (line >= across),
        grid.columns * (subline < across - 1),
        grid.columns * (subline > 0),
        grid.slabs * area,
        grid.channels,
        grid.slabs * area * grid.channels + grid.padding,
    )


@inline
def box_row(grid: Geometry, slab: int, line: int) -> Row:
    """Locate the box's columns of one line."""
    return row_at(grid, slab, line, grid.first_column, grid.end_column)


@inline
def in_box(grid: Geometry, slab: int, line: int) -> bool:
    """Tell whether a line meets the box."""
    return grid.first_slab <= slab < grid.end_slab and grid.first_line <= line < grid.end_line


@inline
def held_columns(held: Any) -> int:
    """Return the number of columns whose cells are held at their data.

    `held` is None, or that number, those columns, and a flag for each slab and each line.
    """
    return at(held, 0, 0)


@inline
def is_free(grid: Geometry, held: Any, slab: int, line: int) -> bool:
    """Tell whether a line meets the box, and is not held."""
    flags = 1 + held_columns(held)
    flagged = at(held, flags + slab, 0) | at(held, flags + grid.slabs + line, 0)
    return in_box(grid, slab, line) and not flagged


@inline
def _run(grid: Geometry, slab: int, group: int, part: int) -> Row:
    """Locate a part of a group of rows: all but the last, the last, the first, all but the first.

    Only the last may lack a next row, and only the first a previous one.
    """
    first, end = slab * group, min((slab + 1) * group, grid.slabs)
    cut = end - 1 if part < 2 else first + 1
    first, end = (cut, end) if part % 2 else (first, cut)
    return row_at(grid, min(first, grid.slabs - 1), 0, 0, (end - first) * grid.columns)


def wavefront(
    dual: Callable[..., None], primal: Callable[..., None], restore: Callable[..., None]
) -> Callable[..., None]:
    """Build the loop that calls ``dual(fields, row, t)`` and ``primal(fields, row, t)``.

    It takes the fields, a `Geometry`, a `Plan`, and two counters that all its threads share. The
    primal step is confined to the box. In the columns of ``fields.held`` it is undone by
    ``restore(fields, i)``, which keeps the rows long.
    """

    @inline
    def slab_step(
        fields: Any, grid: Geometry, slab: int, tile: Any, t: int, do_dual: bool, do_primal: bool
    ) -> None:
        top, bottom, left, right, group = tile
        start, stop = max(left, 0), min(right, grid.columns)
        inner_start, inner_stop = max(start, grid.first_column), min(stop, grid.end_column)
        for line in range(max(top, 0), min(bottom, grid.lines) if group == 1 else 4):
            if do_dual and (group == 1 or line < 2):
                row = (
                    row_at(grid, slab, line, start, stop)
                    if group == 1
                    else _run(grid, slab, group, line)
                )
                dual(fields, row, t)
            if do_primal and (is_free(grid, fields.held, slab, line) if group == 1 else line >= 2):
                row = (
                    row_at(grid, slab, line, inner_start, inner_stop)
                    if group == 1
                    else _run(grid, slab, group, line)
                )
                primal(fields, row, t)
                for k in range(held_columns(fields.held)):
                    j = at(fields.held, 1 + k, 0)
                    if row.start <= j < row.stop:
                        for channel in range(row.channels):
                            restore(fields, channel * row.cells + row.first + j)

    @inline
    def region(fields: Any, grid: Geometry, plan: Plan, ends: Any, first_step: int) -> None:
        # The slabs from `low` to `high`, which move by their slopes at each iteration.
        (low, low_slope, high, high_slope), width, group = ends, plan.tile, plan.group
        steps = min(plan.batch, plan.first + plan.steps - first_step)
        # A grid that is less than two tiles wide is better left in one piece.
        skew = _SKEW if grid.columns >= 2 * width else 0
        width = width if skew else grid.columns
        tall = grid.lines > _TILE_ROWS and not grid.sublines
        height, line_skew = (_TILE_ROWS, 1) if tall else (grid.lines, 0)
        depth = _DEPTH // 2 if line_skew else _DEPTH
        for t0 in range(0, steps, depth):
            count = min(depth, steps - t0)
            for y in range(0, grid.lines + line_skew * count, height):
                for x in range(0, grid.columns + skew * count, width):
                    for front in range(max(low - steps, 0), min(high + steps, grid.slabs) + count):
                        for k in range(count):
                            t, slab = t0 + k, front - k
                            a, b = low + low_slope * t, high + high_slope * t
                            duals = a <= slab < b
                            primals = a + (low_slope > 0) <= slab < b + (high_slope > 0)
                            if duals or primals:
                                y0, x0 = y - line_skew * k, x - skew * k
                                tile = (y0, y0 + height, x0, x0 + width, group)
                                slab_step(fields, grid, slab, tile, first_step + t, duals, primals)

    @inline
    def run(fields: Any, grid: Geometry, plan: Plan, counters: Any) -> None:
        strips, per_batch = plan.strips, 2 * plan.strips - 1
        tasks = per_batch * -(-plan.steps // plan.batch)
        for _ in range(tasks):
            task = fetch_add(counters, 0, 1)
            if task >= tasks:
                break
            batch, k = task // per_batch, task % per_batch
            while fetch_add(counters, 1, 0) < task - k + strips * (k >= strips):
                give_way()
            if k < strips:
                a, b = plan.slabs * k // strips, plan.slabs * (k + 1) // strips
                ends = (a, int(k > 0), b, -int(k < strips - 1))
            else:
                cut = plan.slabs * (k - strips + 1) // strips
                ends = (cut, -1, cut, 1)
            region(fields, grid, plan, ends, plan.first + batch * plan.batch)
            fetch_add(counters, 1, 1)

    return run


def plans(
    slabs: int, strips: int, steps: int, longest: int, itemsize: int, group: int = 1
) -> list[Plan]:
    """Return the plans for `steps` iterations, `longest` at a time."""
    # Short batches keep the triangles, which leave a thread idle, small against the strips.
    batch = longest if strips == 1 else min(max(slabs // strips // 8, 2), _DEPTH)
    longest, more = -(-longest // batch) * batch, (batch, _TILE_BYTES // itemsize, group)
    return [
        Plan(slabs, strips, first, min(longest, steps - first), *more)
        for first in range(0, steps, longest)
    ]
