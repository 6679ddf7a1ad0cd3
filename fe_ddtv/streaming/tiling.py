"""Cut a grid into overlapping blocks that fit a budget. Nothing here reads or communicates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise, product

import numpy as np

from ..domain.grid.decomposition import Box

#: The cells before and after a block on which the terms of the gap that it changes depend.
BEFORE, AFTER = 2, 1
# In the time that a solve takes per cell: starting a row, decoding a value, and a face on a cut.
_ROW, _READ, _CUT = 40, 0.25, 16


@dataclass(frozen=True)
class Tiling:
    """Two covers of a grid by blocks, of which the second has its cuts midway between the first's.

    Attributes
    ----------
    shape, widths
        The cells along each axis, and from one cut to the next.
    overlap
        The cells by which a block extends past its next cut.
    """

    shape: tuple[int, ...]
    widths: tuple[int, ...]
    overlap: int

    @classmethod
    def within(
        cls,
        shape: tuple[int, ...],
        cells: float,
        overlap: int,
        margin: int,
        chunks: tuple[int, ...],
    ) -> Tiling:
        """Return the cheapest one whose blocks, a `margin` wider, have at most so many cells."""
        widths, sizes, work, reads, cuts = [], [], [], [], []
        for n, chunk in zip(shape, chunks, strict=True):
            counts = np.unique(np.geomspace(1, n, 48).astype(int))
            even = -(-(n - overlap) // counts)
            w = np.unique([*even, *(-(-even // chunk) * chunk), 0])
            w = np.unique(np.clip(w, 2 * overlap, None).clip(None, n))
            k = np.maximum(-(-(n - overlap) // w), 1) - 1
            # Whole chunks are decoded, and one that a cut divides is encoded twice.
            spare = np.minimum(chunk + max(chunk, overlap), n - w) + 4 * chunk * (w % chunk > 0)
            widths.append(w)
            sizes.append(np.minimum(w + overlap + margin, n))
            work.append(1 + k * overlap / n)
            reads.append(1 + k * spare / n)
            cuts.append(k / n)
        size, solve, read = (reduce(np.multiply.outer, x) for x in (sizes, work, reads))
        cost = solve * (1 + _ROW / sizes[-1] + _CUT * reduce(np.add.outer, cuts)) + _READ * read
        best = np.unravel_index(np.where(size <= cells, cost, 1e9 * size).argmin(), size.shape)
        return cls(shape, tuple(int(w[k]) for w, k in zip(widths, best, strict=True)), overlap)

    def _sides(self, axis: int, shifted: bool) -> list[slice]:
        n, width = self.shape[axis], self.widths[axis]
        first = width // 2 if shifted and width + self.overlap < n else width
        cuts = list(range(first, n - self.overlap, width))
        stops = [*(cut + self.overlap for cut in cuts), n]
        return [slice(*ends) for ends in zip([0, *cuts], stops, strict=True)]

    def blocks(self, shifted: bool = False) -> list[Box]:
        """Return the blocks of one cover, in order."""
        return list(product(*(self._sides(axis, shifted) for axis in range(len(self.shape)))))

    def without_overlap(self, block: Box) -> Box:
        """Return the cells of a block that no later block of its cover has."""
        return tuple(
            slice(side.start, side.stop - self.overlap * (side.stop < n))
            for side, n in zip(block, self.shape, strict=True)
        )

    def _near_ends(self, axis: int, at_start: list[int], at_stop: list[int]) -> np.ndarray:
        sides, n = self._sides(axis, False) + self._sides(axis, True), self.shape[axis]
        cells = [side.start + k for side in sides for k in at_start if side.start]
        cells += [side.stop + k for side in sides for k in at_stop if side.stop < n]
        return np.unique(np.array([cell for cell in cells if cell >= 0], int))

    @cached_property
    def borders(self) -> list[np.ndarray]:
        """Along each axis, the layers of cells from which any block can be solved and measured."""
        return [self._near_ends(axis, [-2, -1, 0], [-1, 0]) for axis in range(len(self.shape))]

    @cached_property
    def edges(self) -> list[np.ndarray]:
        """Those of the tiles. A block with the layer before it is made of whole tiles."""
        return [np.union1d(e, self._near_ends(axis, [-1], [])) for axis, e in enumerate(self._ends)]

    @cached_property
    def _ends(self) -> list[np.ndarray]:
        return [np.union1d([0, n], self._near_ends(a, [0], [0])) for a, n in enumerate(self.shape)]

    def tiles(self, box: Box) -> Box:
        """Return the indices of the tiles that meet a box."""
        return tuple(map(_met, self.edges, box))

    def chunks(self, box: Box) -> list[Box]:
        """Return those that meet a box, of the largest boxes that no block's side divides."""
        ends = (
            e[m.start : m.stop + 1]
            for e, m in zip(self._ends, map(_met, self._ends, box), strict=True)
        )
        return list(product(*([slice(*pair) for pair in pairwise(e.tolist())] for e in ends)))

    def grown(self, box: Box, before: int, after: int) -> Box:
        """Return a box with more cells on either side, as far as the grid goes."""
        return tuple(
            slice(max(side.start - before, 0), min(side.stop + after, n))
            for side, n in zip(box, self.shape, strict=True)
        )


def _met(edges: np.ndarray, side: slice) -> slice:
    return slice(np.searchsorted(edges, side.start, "right") - 1, np.searchsorted(edges, side.stop))
