"""Cut a grid into overlapping blocks that fit a budget. Nothing here reads or communicates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise, product

import numpy as np

from ..domain.grid.decomposition import Box

#: The terms of the gap that a block changes depend on so many cells before and after the block.
BEFORE = 2
AFTER = 1
# What it costs to start a row, to decode a value, and to have a face on a cut. The unit is the time
# that a solve takes per cell.
_ROW = 40
_READ = 0.25
_CUT = 16


class _Choices:
    """The widths of block that are worth trying along an axis of `n` cells, and what each costs.

    Attributes
    ----------
    widths, sizes
        The cells from one cut to the next, and the cells that a block has in memory.
    solved, read, cuts
        Per cell of the axis: the cells that are solved, those that are read, and the cuts.
    """

    def __init__(self, n: int, chunk: int, overlap: int, margin: int) -> None:
        counts = np.unique(np.geomspace(1, n, 48).astype(int))
        even = _rounded_up(n - overlap, counts)
        whole_chunks = _rounded_up(even, chunk) * chunk
        narrowest = 2 * overlap
        widths = np.concatenate([even, whole_chunks, [narrowest]])
        widths = np.unique(np.minimum(np.maximum(widths, narrowest), n))
        cuts = np.maximum(_rounded_up(n - overlap, widths), 1) - 1
        # Whole chunks are decoded, and a chunk that a cut divides is encoded twice.
        extra = np.minimum(chunk + max(chunk, overlap), n - widths)
        extra += np.where(widths % chunk > 0, 4 * chunk, 0)
        self.widths = widths
        self.sizes = np.minimum(widths + overlap + margin, n)
        self.solved = 1 + cuts * overlap / n
        self.read = 1 + cuts * extra / n
        self.cuts = cuts / n


def _rounded_up(dividend: int | np.ndarray, divisor: int | np.ndarray) -> np.ndarray:
    """Return a quotient of whole numbers, rounded up."""
    return -np.floor_divide(-dividend, divisor)


@dataclass(frozen=True)
class Tiling:
    """Two covers of a grid by blocks. The cuts of the second lie midway between those of the first.

    The sides of all these blocks divide the grid into chunks. The layer before each block is cut
    off as well, which divides the chunks into tiles.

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
        """Return the cheapest tiling whose blocks, a `margin` wider, have at most so many `cells`.

        If there is none, return the tiling with the smallest blocks. `chunks` is the shape of what
        the file decodes as a whole.
        """
        axes = [_Choices(n, chunk, overlap, margin) for n, chunk in zip(shape, chunks, strict=True)]
        # These arrays have an entry for each combination of widths.
        size = reduce(np.multiply.outer, [axis.sizes for axis in axes])
        solved = reduce(np.multiply.outer, [axis.solved for axis in axes])
        read = reduce(np.multiply.outer, [axis.read for axis in axes])
        cuts = reduce(np.add.outer, [axis.cuts for axis in axes])
        cost = solved * (1 + _ROW / axes[-1].sizes + _CUT * cuts) + _READ * read
        cost = np.where(size <= cells, cost, 1e9 * size)
        best = np.unravel_index(cost.argmin(), cost.shape)
        widths = tuple(int(axis.widths[k]) for axis, k in zip(axes, best, strict=True))
        return cls(shape, widths, overlap)

    def _sides(self, axis: int, shifted: bool) -> list[slice]:
        """Return the extents of one cover's blocks along an axis."""
        n = self.shape[axis]
        width = self.widths[axis]
        first = width // 2 if shifted and width + self.overlap < n else width
        cuts = range(first, n - self.overlap, width)
        starts = [0, *cuts]
        stops = [*(cut + self.overlap for cut in cuts), n]
        return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]

    def blocks(self, shifted: bool = False) -> list[Box]:
        """Return the blocks of one cover, in order."""
        return list(product(*(self._sides(axis, shifted) for axis in range(len(self.shape)))))

    def without_overlap(self, block: Box) -> Box:
        """Return the cells of a block that no later block of its cover has."""
        return tuple(
            slice(side.start, side.stop - self.overlap) if side.stop < n else side
            for side, n in zip(block, self.shape, strict=True)
        )

    def _near_ends(self, axis: int, at_start: list[int], at_stop: list[int]) -> np.ndarray:
        """Return the indices at these offsets from the blocks' starts and stops within the grid."""
        sides = self._sides(axis, shifted=False) + self._sides(axis, shifted=True)
        n = self.shape[axis]
        cells = [side.start + offset for side in sides for offset in at_start if side.start > 0]
        cells += [side.stop + offset for side in sides for offset in at_stop if side.stop < n]
        return np.unique(np.array([cell for cell in cells if cell >= 0], int))

    @cached_property
    def borders(self) -> list[np.ndarray]:
        """Along each axis, the layers of cells from which any block can be solved and measured."""
        return [self._near_ends(axis, [-2, -1, 0], [-1, 0]) for axis in range(len(self.shape))]

    @cached_property
    def _chunk_edges(self) -> list[np.ndarray]:
        return [
            np.union1d([0, n], self._near_ends(axis, [0], [0])) for axis, n in enumerate(self.shape)
        ]

    @cached_property
    def edges(self) -> list[np.ndarray]:
        """Along each axis, the edges of the tiles."""
        return [
            np.union1d(edges, self._near_ends(axis, [-1], []))
            for axis, edges in enumerate(self._chunk_edges)
        ]

    def tiles(self, box: Box) -> Box:
        """Return the indices of the tiles that meet a box."""
        return tuple(map(_met, self.edges, box, strict=True))

    def tile(self, index: tuple[int, ...]) -> Box:
        """Return the cells of the tile with an index."""
        return tuple(
            slice(edges[k], edges[k + 1]) for edges, k in zip(self.edges, index, strict=True)
        )

    def chunks(self, box: Box) -> list[Box]:
        """Return the chunks that meet a box."""
        sides = []
        for edges, side in zip(self._chunk_edges, box, strict=True):
            met = _met(edges, side)
            ends = edges[met.start : met.stop + 1].tolist()
            sides.append([slice(start, stop) for start, stop in pairwise(ends)])
        return list(product(*sides))

    def grown(self, box: Box, before: int, after: int) -> Box:
        """Return a box with more cells on either side, as far as the grid goes."""
        return tuple(
            slice(max(side.start - before, 0), min(side.stop + after, n))
            for side, n in zip(box, self.shape, strict=True)
        )


def among(indices: np.ndarray, side: slice) -> slice:
    """Return the part of sorted `indices` that lies within `side`."""
    return slice(*np.searchsorted(indices, (side.start, side.stop)).tolist())


def covering(cells: list[np.ndarray]) -> Box:
    """Return the smallest box that holds these sorted indices along each axis."""
    return tuple(slice(indices[0], indices[-1] + 1) for indices in cells)


def _met(edges: np.ndarray, side: slice) -> slice:
    """Return the indices of the intervals between `edges` that meet `side`."""
    first = np.searchsorted(edges, side.start, "right") - 1
    return slice(first, np.searchsorted(edges, side.stop))
