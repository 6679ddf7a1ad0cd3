"""Run several iterations of a two-step stencil scheme in one pass over memory.

An iteration is a dual step, in which a face reads its two cells, and then a primal step, in which a
cell reads its faces. Iteration t + 1 can therefore follow iteration t one slab (a row in 2D, a
plane in 3D) behind, while the data is still in cache. Wide slabs are cut into tiles that are
skewed in the same way. Every cell gets exactly the values of the plain loop.

Threads first take a strip of slabs each, leaving out one more slab per iteration at either end, and
then fill in the triangles between the strips.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .generator import loop, when
from .groups import UNROLLED
from .rows import Block, Free, Geometry, GridSite
from .tasks import shared_tasks

# The iterations of one pass over the grid, and the most between two meetings of the threads.
_DEPTH = 16
_BATCH = 8
_SKEW = 16  # columns per iteration: whole cache lines
_TILE_BYTES = 32768
_TILE_ROWS = 16
# A load that overlaps a recent store waits for it, so a step goes this far before the next begins.
_LAYER_CELLS = 1024


class Plan(NamedTuple):
    """The `steps` iterations from `first` on, `batch` at a time.

    The grid is cut into `layers` of `thickness` slabs each, and those into `strips`.
    """

    thickness: int
    layers: int
    strips: int
    first: int
    steps: int
    batch: int


def layers_of(grid: Geometry) -> tuple[int, int]:
    """Return the number of slabs that advance together, and the number of such layers."""
    thickness = max(_LAYER_CELLS // (grid.lines * grid.columns * grid.channels), 1)
    return thickness, -(-grid.slabs // thickness)


def plans(grid: Geometry, strips: int, steps: range, longest: int) -> list[Plan]:
    """Return the plans for some iterations, about `longest` at a time."""
    thickness, layers = layers_of(grid)
    # Short batches keep the triangles, which leave a thread idle, small against the strips.
    batch = longest if strips == 1 else min(max(layers // strips // 8, 2), _BATCH)
    longest = -(-longest // batch) * batch
    return [
        Plan(thickness, layers, strips, first, min(longest, steps.stop - first), batch)
        for first in steps[::longest]
    ]


class Visit(NamedTuple):
    """A block of cells in iteration `t`, and which of the two steps are due there."""

    grid: Geometry
    block: Block
    t: int
    dual: bool
    primal: bool

    def faces(self, dtype: np.dtype, stride: int) -> Iterator[tuple[GridSite, int]]:
        """Loop over the sites of the dual step, and over every `stride`-th channel."""
        # A group of many channels reads from as many places, so it takes more from each.
        vectors = 1 if stride <= UNROLLED else 4
        with when(self.dual):
            for channel in loop(0, self.grid.channels, stride):
                for row, start, stop in self.block.stretches(self.grid):
                    for site in row.faces(start, stop, dtype, vectors):
                        yield site, channel

    def cells(self, dtype: np.dtype, free: Free) -> Iterator[tuple[GridSite, int]]:
        """Loop over the sites and the channels of the primal step."""
        block = self.block.within(free.block)
        with when(self.primal):
            for channel in loop(0, self.grid.channels):
                for row, start, stop in block.stretches(self.grid, free.held):
                    for site in row.cells(start, stop, dtype, free.held):
                        yield site, channel


class _Region(NamedTuple):
    """The layers from `low` to `high`, which move by their slopes at each of some iterations."""

    low: int
    low_slope: int
    high: int
    high_slope: int
    first_step: int
    steps: int

    def due(self, layer: int, t: int) -> tuple[bool, bool]:
        """Tell whether a layer takes the dual and the primal step of iteration `t`."""
        low = self.low + self.low_slope * t
        high = self.high + self.high_slope * t
        dual = (low <= layer) & (layer < high)
        return dual, (low + (self.low_slope > 0) <= layer) & (layer < high + (self.high_slope > 0))


class _Tile(NamedTuple):
    """A range along one axis, which moves back by `skew` at each iteration."""

    first: int
    size: int
    skew: int

    def at(self, k: int, length: int) -> tuple[int, int]:
        """Return the range `k` iterations later."""
        first = self.first - self.skew * k
        return np.maximum(first, 0), np.minimum(first + self.size, length)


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
        low = plan.layers * np.where(is_strip, k, k - strips + 1) // strips
        region = _Region(
            low=low,
            low_slope=np.where(is_strip, np.minimum(k, 1), -1),
            high=np.where(is_strip, plan.layers * (k + 1) // strips, low),
            high_slope=np.where(is_strip, np.maximum(k + 1 - strips, -1), 1),
            first_step=plan.first + done,
            steps=np.minimum(plan.batch, plan.steps - done),
        )
        yield from _visits(grid, plan, region, _TILE_BYTES // dtype.itemsize)


def _tiles(length: int, size: int, skew: int, depth: int) -> Iterator[_Tile]:
    """Loop over the tiles along one axis, for `depth` iterations."""
    # An axis that is less than two tiles long is better left in one piece.
    cut = length >= 2 * size
    skew = np.where(cut, skew, 0)
    size = np.where(cut, size, length)
    for first in loop(0, length + skew * depth, size):
        yield _Tile(first, size, skew)


def _visits(grid: Geometry, plan: Plan, region: _Region, tile_columns: int) -> Iterator[Visit]:
    # The lines of a grid with four axes are not all neighbours of the next.
    tiles_lines = len(grid.scales) == 3
    depth = np.where(grid.lines >= 2 * _TILE_ROWS, _DEPTH // 2, _DEPTH) if tiles_lines else _DEPTH
    first_front = np.maximum(region.low - region.steps, 0)
    end_front = np.minimum(region.high + region.steps, plan.layers)
    for done in loop(0, region.steps, depth):
        count = np.minimum(depth, region.steps - done)
        all_lines: Iterable[_Tile] = [_Tile(0, grid.lines, 0)]
        for lines in _tiles(grid.lines, _TILE_ROWS, 1, count) if tiles_lines else all_lines:
            for columns in _tiles(grid.columns, tile_columns, _SKEW, count):
                for front in loop(first_front, end_front + count):
                    for k in loop(0, count):
                        slabs = _Tile((front - k) * plan.thickness, plan.thickness, 0)
                        block = Block(
                            *slabs.at(k, grid.slabs),
                            *lines.at(k, grid.lines),
                            *columns.at(k, grid.columns),
                        )
                        t = region.first_step + done + k
                        yield Visit(grid, block, t, *region.due(front - k, done + k))
