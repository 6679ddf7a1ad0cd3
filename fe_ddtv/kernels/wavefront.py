"""Run several iterations of a two-step stencil scheme in one pass over memory.

An iteration is a dual step, in which a face reads its two cells, and then a primal step, in which a
cell reads its faces. Iteration t + 1 can therefore follow iteration t one slab (a row in 2D, a
plane in 3D) behind, while the data is still in cache. Wide slabs are cut into tiles that are
skewed in the same way. Every cell gets exactly the values of the plain loop.

Threads first take a strip of slabs each, leaving out one more slab per iteration at either end, and
then fill in the triangles between the strips.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .generator import loop, when
from .rows import Free, Geometry, GridSite, Row
from .tasks import shared_tasks

_DEPTH = 8
_SKEW = 16  # columns per iteration: whole cache lines
_TILE_BYTES = 32768
_TILE_ROWS = 16


class Plan(NamedTuple):
    """The `steps` iterations from `first` on, `batch` at a time, on so many `strips` of slabs."""

    strips: int
    first: int
    steps: int
    batch: int


def plans(slabs: int, strips: int, steps: int, longest: int) -> list[Plan]:
    """Return the plans for `steps` iterations, about `longest` at a time."""
    # Short batches keep the triangles, which leave a thread idle, small against the strips.
    batch = longest if strips == 1 else min(max(slabs // strips // 8, 2), _DEPTH)
    longest = -(-longest // batch) * batch
    firsts = range(0, steps, longest)
    return [Plan(strips, first, min(longest, steps - first), batch) for first in firsts]


class Visit(NamedTuple):
    """The columns from `start` to `stop` of a row in iteration `t`, and which steps are due."""

    t: int
    row: Row
    start: int
    stop: int
    dual: bool
    primal: bool

    def faces(self, dtype: np.dtype, stride: int) -> Iterator[tuple[GridSite, int]]:
        """Loop over the sites of the dual step, and over every `stride`-th channel."""
        with when(self.dual):
            for channel in loop(0, self.row.grid.channels, stride):
                for site in self.row.faces(self.start, self.stop, dtype):
                    yield site, channel

    def cells(self, dtype: np.dtype, free: Free) -> Iterator[tuple[GridSite, int]]:
        """Loop over the sites and the channels of the primal step."""
        row = self.row
        start = np.maximum(self.start, free.block.first_column)
        stop = np.minimum(self.stop, free.block.end_column)
        with when(self.primal & free.has(row.slab, row.line)):
            for channel in loop(0, row.grid.channels):
                for site in row.cells(start, stop, dtype, free.held):
                    yield site, channel


class _Region(NamedTuple):
    """The slabs from `low` to `high`, which move by their slopes at each of some iterations."""

    low: int
    low_slope: int
    high: int
    high_slope: int
    first_step: int
    steps: int


def wavefront(grid: Geometry, plan: Plan, counters: np.ndarray, dtype: np.dtype) -> Iterator[Visit]:
    """Loop over this thread's visits. All threads of a call share the `counters`."""
    strips = plan.strips
    per_batch = 2 * strips - 1

    def predecessors(task: int) -> int:
        k = task % per_batch
        return task - k + np.where(k < strips, 0, strips)

    batches = (plan.steps + plan.batch - 1) // plan.batch
    for task in shared_tasks(counters, per_batch * batches, predecessors):
        done = task // per_batch * plan.batch
        k = task % per_batch
        is_strip = k < strips
        # A triangle starts at the cut between two strips, and grows to either side.
        low = grid.slabs * np.where(is_strip, k, k - strips + 1) // strips
        region = _Region(
            low=low,
            low_slope=np.where(is_strip, np.minimum(k, 1), -1),
            high=np.where(is_strip, grid.slabs * (k + 1) // strips, low),
            high_slope=np.where(is_strip, np.maximum(k + 1 - strips, -1), 1),
            first_step=plan.first + done,
            steps=np.minimum(plan.batch, plan.steps - done),
        )
        yield from _visits(grid, region, _TILE_BYTES // dtype.itemsize)


def _tiles(length: int, size: int, skew: int, depth: int) -> Iterator[tuple[int, int, int]]:
    """Loop over the first index, the size and the skew of the tiles along one axis."""
    # An axis that is less than two tiles long is better left in one piece.
    cut = length >= 2 * size
    skew = np.where(cut, skew, 0)
    size = np.where(cut, size, length)
    for first in loop(0, length + skew * depth, size):
        yield first, size, skew


def _visits(grid: Geometry, region: _Region, tile_columns: int) -> Iterator[Visit]:
    tiles_lines = len(grid.scales) == 3
    depth = np.where(grid.lines >= 2 * _TILE_ROWS, _DEPTH // 2, _DEPTH) if tiles_lines else _DEPTH
    first_front = np.maximum(region.low - region.steps, 0)
    end_front = np.minimum(region.high + region.steps, grid.slabs)
    for done in loop(0, region.steps, depth):
        count = np.minimum(depth, region.steps - done)
        stripes = _tiles(grid.lines, _TILE_ROWS, 1, count) if tiles_lines else [(0, grid.lines, 0)]
        for top, height, line_skew in stripes:
            for left, width, skew in _tiles(grid.columns, tile_columns, _SKEW, count):
                for front in loop(first_front, end_front + count):
                    for k in loop(0, count):
                        start = np.maximum(left - skew * k, 0)
                        stop = np.minimum(left - skew * k + width, grid.columns)
                        line = top - line_skew * k if tiles_lines else 0
                        lines = (line, line + height)
                        yield from _slab(grid, region, done + k, front - k, lines, (start, stop))


def _slab(
    grid: Geometry,
    region: _Region,
    t: int,
    slab: int,
    lines: tuple[int, int],
    columns: tuple[int, int],
) -> Iterator[Visit]:
    """Loop over a tile's lines in one slab, if that lies in the region at its iteration `t`."""
    low = region.low + region.low_slope * t
    high = region.high + region.high_slope * t
    dual = (low <= slab) & (slab < high)
    primal = (low + (region.low_slope > 0) <= slab) & (slab < high + (region.high_slope > 0))
    with when(dual | primal):
        planar = len(grid.scales) < 3
        for line in (
            [0] if planar else loop(np.maximum(lines[0], 0), np.minimum(lines[1], grid.lines))
        ):
            yield Visit(region.first_step + t, Row(grid, slab, line), *columns, dual, primal)
