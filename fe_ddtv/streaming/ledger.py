"""The gap of the whole image, kept tile by tile, and what it asks of the next blocks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..domain.grid.decomposition import Box, extent
from ..model import Certificate
from ..problems.proximal import LEAST_GAP
from .tiling import Tiling


class Ledger:
    """Holds for each tile the energy, the error, and the same two of the bulk."""

    def __init__(self, tiling: Tiling, rtol: float) -> None:
        self.tiling, self.rtol = tiling, rtol
        self.sums = np.zeros((*(len(edges) - 1 for edges in tiling.edges), 4))
        # Of what the first sweep has finished: the sums, the cells, and the local solves' errors.
        self._finished, self._cells, self._local_error = np.zeros(4), 0, 0.0

    def total(self, box: Box | None = None) -> Certificate:
        """Return the certificate of the image, or a box's part of it, without u and p."""
        return _certificate(self.sums if box is None else self.sums[self.tiling.tiles(box)])

    def enter(self, block: Box, sums: np.ndarray, first_gap: float | None) -> None:
        """Take a block's `Patch.measure`, and in the first sweep the gap of its own problem."""
        tiling = self.tiling
        self.sums[tiling.tiles(tiling.grown(block, 1, 0))] = sums
        if first_gap is not None:
            # A cell's terms are final once its successors are.
            box = tuple(
                slice(max(side.start - 1, 0), side.stop - (side.stop < n))
                for side, n in zip(tiling.without_overlap(block), tiling.shape, strict=True)
            )
            final = self.sums[tiling.tiles(box)].reshape(-1, 4).sum(axis=0)
            self._finished += final
            self._cells += math.prod(extent(box))
            self._local_error += min(first_gap * final[2], final[3])

    def on_course(self) -> bool:
        """Tell whether what the first sweep has finished leaves the later blocks a chance."""
        return _certificate(self._finished).meets(1.25 * self.rtol)

    def local_rtol(self, block: Box, first: bool) -> tuple[float, float]:
        """Return the gap to solve a block to, and the energy that its size has on average."""
        energy, error = self._finished[2:]
        average = energy * math.prod(extent(block)) / max(self._cells, 1)
        if first:
            # What the cuts and the blocks so far leave of the tolerance.
            done, energy = self._cells / math.prod(self.tiling.shape), energy or math.inf
            rtol = (0.97 * self.rtol - done * error / energy) / (1 - done)
            rtol -= (error - self._local_error) / energy
            rtol = min(max(rtol, 0.45 * self.rtol), 0.75 * self.rtol)
        else:
            mine = self.total(block)
            bulk = mine.bulk_error / (max(average, mine.bulk_energy) or 1.0)
            rtol = 0.3 * max(bulk, mine.error / (max(average, mine.energy) or 1.0))
        return min(max(rtol, LEAST_GAP), 0.01), average

    def worst(self, blocks: list[Box]) -> list[Box]:
        """Return, in order, the fewest blocks that hold enough of the gap to close it."""
        now, parts = self.total(), [self.total(block) for block in blocks]
        bulk = now.bulk_gap > now.gap
        errors = np.array([part.bulk_error if bulk else part.error for part in parts])
        densities = errors / [math.prod(extent(block)) for block in blocks]
        order = np.argsort(-densities, kind="stable")
        # A visit is expected to remove half of a block's error.
        wanted = 2 * ((now.bulk_error if bulk else now.error) - 0.9 * self._allowed(now, bulk))
        count = np.searchsorted(np.cumsum(errors[order]), wanted) + 1
        chosen = [k for k in order[:count] if densities[k] >= densities[order[0]] / 16]
        return [blocks[k] for k in sorted(chosen)]

    def _allowed(self, now: Certificate, bulk: bool) -> float:
        return self.rtol * abs(now.bulk_energy if bulk else now.energy)


def _certificate(sums: np.ndarray) -> Certificate:
    none: Any = None
    energy, error, bulk_energy, bulk_error = sums.reshape(-1, 4).sum(axis=0).tolist()
    return Certificate(none, none, energy, max(error, 0.0), bulk_energy, max(bulk_error, 0.0))
