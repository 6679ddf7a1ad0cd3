"""The gap of the whole image, kept tile by tile, and what it asks of the next blocks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..domain.grid.decomposition import Box, extent
from ..model.certificate import relative
from ..problems.proximal import LEAST_GAP
from .tiling import Tiling


class Totals(NamedTuple):
    """The numbers of a `Certificate`, for some tiles."""

    energy: float
    error: float
    bulk_energy: float
    bulk_error: float

    @classmethod
    def of(cls, sums: np.ndarray) -> Totals:
        """Add up an array that has these four numbers along its last axis."""
        energy, error, bulk_energy, bulk_error = sums.reshape(-1, 4).sum(axis=0).tolist()
        return cls(energy, max(error, 0.0), bulk_energy, max(bulk_error, 0.0))

    @property
    def gap(self) -> float:
        """The error relative to the size of the energy."""
        return relative(self.error, self.energy)

    @property
    def bulk_gap(self) -> float:
        """The same of the bulk."""
        return relative(self.bulk_error, self.bulk_energy)

    def meets(self, tolerance: float) -> bool:
        """Tell whether both gaps are within `tolerance`."""
        return self.gap <= tolerance and self.bulk_gap <= tolerance


class Ledger:
    """Holds the `Totals` of each tile."""

    def __init__(self, tiling: Tiling, rtol: float) -> None:
        self.tiling = tiling
        self.rtol = rtol
        self.sums = np.zeros((*(len(edges) - 1 for edges in tiling.edges), 4))
        # These three are about the cells that the first sweep has finished.
        self._finished_sums = np.zeros(4)
        self._finished_cells = 0
        self._local_error = 0.0  # the part of their error that the local solves have left

    def total(self, box: Box | None = None) -> Totals:
        """Return the totals of the image, or of a box."""
        return Totals.of(self.sums if box is None else self.sums[self.tiling.tiles(box)])

    def enter(self, block: Box, sums: np.ndarray, first_gap: float | None) -> None:
        """Take a block's `Patch.measure`, and in the first sweep the gap of its own problem."""
        tiling = self.tiling
        self.sums[tiling.tiles(tiling.grown(block, 1, 0))] = sums
        if first_gap is None:
            return
        # A cell's terms are final once its successors are.
        box = tuple(
            slice(max(side.start - 1, 0), side.stop - 1 if side.stop < length else length)
            for side, length in zip(tiling.without_overlap(block), tiling.shape, strict=True)
        )
        final = self.total(box)
        self._finished_sums += final
        self._finished_cells += math.prod(extent(box))
        self._local_error += min(first_gap * final.bulk_energy, final.bulk_error)

    def on_course(self) -> bool:
        """Tell whether what the first sweep has finished leaves the later blocks a chance."""
        return Totals.of(self._finished_sums).meets(1.25 * self.rtol)

    def local_rtol(self, block: Box, first: bool) -> tuple[float, float]:
        """Return the gap to solve a block to, and the average energy of a block of its size."""
        finished = Totals.of(self._finished_sums)
        average = finished.bulk_energy * math.prod(extent(block)) / max(self._finished_cells, 1)
        if first:
            rtol = self._left_of_tolerance(finished)
        else:
            own = self.total(block)
            gap = own.error / (max(average, own.energy) or 1.0)
            bulk_gap = own.bulk_error / (max(average, own.bulk_energy) or 1.0)
            rtol = 0.3 * max(gap, bulk_gap)
        return min(max(rtol, LEAST_GAP), 0.01), average

    def _left_of_tolerance(self, finished: Totals) -> float:
        """Return the gap that the cuts and the finished blocks leave to the other blocks."""
        share_done = self._finished_cells / math.prod(self.tiling.shape)
        energy = finished.bulk_energy or math.inf
        spent = share_done * finished.bulk_error / energy
        on_cuts = (finished.bulk_error - self._local_error) / energy
        rtol = (0.97 * self.rtol - spent) / (1 - share_done) - on_cuts
        return min(max(rtol, 0.45 * self.rtol), 0.75 * self.rtol)

    def worst(self, blocks: list[Box]) -> list[Box]:
        """Return, in order, the fewest blocks that hold enough of the gap to close it."""
        now = self.total()
        parts = [self.total(block) for block in blocks]
        if now.bulk_gap > now.gap:
            errors = np.array([part.bulk_error for part in parts])
            excess = now.bulk_error - 0.9 * self.rtol * abs(now.bulk_energy)
        else:
            errors = np.array([part.error for part in parts])
            excess = now.error - 0.9 * self.rtol * abs(now.energy)
        densities = errors / [math.prod(extent(block)) for block in blocks]
        order = np.argsort(-densities, kind="stable")
        # A visit is expected to remove half of a block's error.
        count = np.searchsorted(np.cumsum(errors[order]), 2 * excess) + 1
        chosen = [k for k in order[:count] if densities[k] >= densities.max() / 16]
        return [blocks[k] for k in sorted(chosen)]
