"""Run several iterations of a two-step stencil scheme in one pass over memory.

An iteration is a dual step, in which a face reads its two cells, and then a primal step, in which a
cell reads its faces. Iteration t + 1 can therefore follow iteration t one slab (a row in 2D, a
plane in 3D) behind, while the data is still in cache. Wide slabs are cut into tiles that lean in
the same way. Every cell gets exactly the values of the plain loop.

Threads first take a strip of slabs each, leaving out one more slab per iteration at either end, and
then fill in the triangles between the strips.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .jit import inline

_DEPTH = 8
_LEAN = 16  # columns per iteration: whole cache lines
_TILE_BYTES = 32768
_TILE_ROWS = 16


class Row(NamedTuple):
    """A stretch of cells along the last axis, as offsets into flat fields.

    The offsets to the next and previous slab and line are zero where there is none;
    `component` is the offset between the components of a face field.
    """

    first: int
    start: int
    stop: int
    next_slab: int
    previous_slab: int
    next_line: int
    previous_line: int
    cells: int
    channels: int
    component: int


def canonical(values: tuple[Any, ...], absent: Any) -> tuple[Any, Any, Any]:
    """Arrange one value per axis as (slabs, lines, columns); 2D has no lines, 1D no slabs."""
    return (
        values[0] if len(values) > 1 else absent,
        values[1] if len(values) > 2 else absent,
        values[-1],
    )


def geometry(shape: tuple[int, ...], channels: int, box: tuple[slice, ...]) -> np.ndarray:
    """Describe a grid and a box of cells in it to a kernel.

    The last entry is the number of unused values between the components of a face field.
    """
    starts = canonical(tuple(part.start for part in box), 0)
    stops = canonical(tuple(part.stop for part in box), 1)
    return np.array([*canonical(shape, 1), channels, *starts, *stops, 0], dtype=np.int64)


@inline
def row_at(grid: Any, slab: int, line: int, start: int, stop: int) -> Row:
    """Locate columns `start` to `stop` of one line of a `geometry`."""
    slabs, lines, columns = grid[0], grid[1], grid[2]
    area = lines * columns
    return Row(
        slab * area + line * columns,
        start,
        stop,
        area * (slab < slabs - 1),
        area * (slab > 0),
        columns * (line < lines - 1),
        columns * (line > 0),
        slabs * area,
        grid[3],
        slabs * area * grid[3] + grid[10],
    )


def wavefront(dual: Callable[..., None], primal: Callable[..., None]) -> Callable[..., None]:
    """Build the loop that calls ``dual(fields, row, t)`` and ``primal(fields, row, t)``.

    The primal step is confined to the geometry's box. The loop takes the fields, the geometry, a
    region of `regions`, the number of iterations and the bytes per value.
    """

    @inline
    def slab_step(
        fields: Any, grid: Any, slab: int, tile: Any, t: int, do_dual: bool, do_primal: bool
    ) -> None:
        start, stop = max(tile[2], 0), min(tile[3], grid[2])
        for line in range(max(tile[0], 0), min(tile[1], grid[1])):
            if do_dual:
                dual(fields, row_at(grid, slab, line, start, stop), t)
            if do_primal and grid[4] <= slab < grid[7] and grid[5] <= line < grid[8]:
                primal(fields, row_at(grid, slab, line, max(start, grid[6]), min(stop, grid[9])), t)

    @inline
    def run(fields: Any, grid: Any, region: Any, steps: int, itemsize: int) -> None:
        low, low_slope, high, high_slope = region[0], region[1], region[2], region[3]
        lines, columns = grid[1], grid[2]
        # A grid that is less than two tiles wide is better left in one piece.
        width = _TILE_BYTES // itemsize
        lean = _LEAN if columns >= 2 * width else 0
        width = width if lean else columns
        height, tilt = (_TILE_ROWS, 1) if lines > _TILE_ROWS else (lines, 0)
        depth = _DEPTH // 2 if tilt else _DEPTH
        for t0 in range(0, steps, depth):
            count = min(depth, steps - t0)
            for y in range(0, lines + tilt * count, height):
                for x in range(0, columns + lean * count, width):
                    for front in range(max(low - steps, 0), min(high + steps, grid[0]) + count):
                        for k in range(count):
                            t, slab = t0 + k, front - k
                            a, b = low + low_slope * t, high + high_slope * t
                            do_dual = a <= slab < b
                            do_primal = a + (low_slope > 0) <= slab < b + (high_slope > 0)
                            if do_dual or do_primal:
                                y0, x0 = y - tilt * k, x - lean * k
                                tile = (y0, y0 + height, x0, x0 + width)
                                slab_step(fields, grid, slab, tile, t, do_dual, do_primal)

    return run


def regions(
    slabs: int, strips: int, steps: int, longest: int
) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """Plan `steps` iterations on `strips` threads, at most `longest` at a time.

    Yields
    ------
    tuple
        Iterations, and regions that may run them at the same time. A region is its first slab, that
        slab's shift per iteration, its end, and the end's shift.
    """
    cuts = [slabs * k // strips for k in range(strips + 1)]
    # Short batches keep the triangles, which leave a thread idle, small against the strips.
    batch = longest if strips == 1 else min(longest, max(slabs // strips // 8, 2))
    for first in range(0, steps, batch):
        iterations = slice(first, min(first + batch, steps))
        yield iterations, [np.array([a, a > 0, b, -int(b < slabs)]) for a, b in pairwise(cuts)]
        if strips > 1:
            yield iterations, [np.array([cut, -1, cut, 1]) for cut in cuts[1:-1]]
