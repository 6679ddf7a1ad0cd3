"""A pixel grid, shared out to ranks in blocks of whole subdomains."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import partial
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np

from ...parallel import ThreadPool
from ...parallel.communicator import Ranks
from ...parallel.links import Link, Links
from ..base import Domain, Subdomain, scattered
from ..interface import Interface, Side
from .decomposition import Box, Decomposition, extent, intersection, relative, times
from .dmda import dmda, ownership
from .mosaic import Mosaic, Strip
from .space import Grid


class GridDomain(Domain):
    """A decomposed pixel grid.

    Parameters
    ----------
    shape
        Cells per axis, for one to four axes.
    subdomains
        A count per axis, a total, or None for the default.
    spacing
        A cell's size per axis, by default 1.
    channels
        Values per cell.
    halo
        The width of the halo.
    comm
        The ranks, or None for this process alone.
    period
        As in `Space`; only in one process.

    Attributes
    ----------
    box, block
        This rank's cells in the whole grid, without and with the halo.
    """

    space: Grid

    def __init__(
        self,
        shape: tuple[int, ...],
        subdomains: int | tuple[int, ...] | None = None,
        spacing: tuple[float, ...] | None = None,
        channels: int = 1,
        halo: int = 1,
        comm: Any = None,
        period: int = 0,
    ) -> None:
        self.halo = halo
        self.layout = Ranks(comm)
        self.team = ThreadPool()
        decomposition = Decomposition.of(tuple(shape), subdomains, self.layout.size)
        self.subdomain_count = prod(decomposition.counts)
        self._starts = ownership(decomposition, self.layout)
        self.process_grid = tuple(len(starts) - 1 for starts in self._starts)
        self._place = tuple(map(int, np.unravel_index(self.layout.rank, self.process_grid)))
        self._lay_out(decomposition, spacing or (1.0,) * len(shape), channels, period)

    def _lay_out(
        self, cut: Decomposition, spacing: tuple[float, ...], channels: int, period: int
    ) -> None:
        self.decomposition = cut
        self.shape = cut.shape
        self.size = prod(cut.shape)
        self._cuts = [
            [cut.cut(axis, k) for k in starts] for axis, starts in enumerate(self._starts)
        ]
        self.box = self.box_of(self.layout.rank)
        self.block = cut.grown(self.box, self.halo)
        self.owned = relative(self.box, self.block)
        self.space = Grid(extent(self.block), spacing, channels, period)
        self.space.origin = sum(side.start for side in self.block)
        self.volume = self.size * prod(spacing)
        self._cell_links = self._face_links = Links(self.layout, self._halo_links())

    def resized(self, decomposition: Decomposition, spacing: tuple[float, ...]) -> GridDomain:
        """Return the same subdomains, ranks and threads on the cells of another `decomposition`."""
        other = copy(self)
        period = self.space.period * decomposition.shape[0] // self.shape[0]
        other._lay_out(decomposition, spacing, self.space.channels, period)
        return other

    def box_of(self, rank: int) -> Box:
        """Return the cells that `rank` owns."""
        place = np.unravel_index(rank, self.process_grid)
        return tuple(slice(cuts[k], cuts[k + 1]) for cuts, k in zip(self._cuts, place, strict=True))

    def owners(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the rank that owns each cell, given its index along each axis."""
        place = [np.searchsorted(c, i, "right") - 1 for c, i in zip(self._cuts, cells, strict=True)]
        return np.ravel_multi_index(place, self.process_grid)

    def create_dm(self) -> Any:
        """Return a new PETSc DMDA of the pixels, with this domain's ownership ranges."""
        ranges = [np.diff(cuts).tolist() for cuts in self._cuts]
        return dmda(self.shape, ranges, self.process_grid, self.layout.program_comm)

    def _halo_links(self) -> list[Link]:
        near = [
            [k for k, (a, b) in enumerate(pairwise(cuts)) if a < side.stop and b > side.start]
            for cuts, side in zip(self._cuts, self.block, strict=True)
        ]
        links = []
        for place in product(*near):
            rank = int(np.ravel_multi_index(place, self.process_grid))
            theirs = self.box_of(rank)
            send = intersection(self.box, self.decomposition.grown(theirs, self.halo))
            receive = intersection(theirs, self.block)
            if rank != self.layout.rank and send and receive:
                links.append(Link(rank, relative(send, self.block), relative(receive, self.block)))
        return links

    def _ranges(self) -> list[range]:
        """Return along each axis the indices of this rank's subdomains."""
        return [range(s[k], s[k + 1]) for s, k in zip(self._starts, self._place, strict=True)]

    def _positions(self) -> list[tuple[int, ...]]:
        return list(product(*self._ranges()))

    def parts(self) -> list[Box]:
        return [relative(self.decomposition.box(at), self.block) for at in self._positions()]

    def colours(self, overlap: int = 0) -> int:
        return self.decomposition.colours(overlap)

    def _check_patches(self, overlap: int, ring: bool) -> None:
        self.decomposition.check_overlap(overlap)
        if overlap + ring > self.halo:
            raise ValueError(
                f"these patches need a halo of {overlap + ring} cells, and the domain has "
                f"{self.halo}: return that width from the method's halo()"
            )

    def joined_subdomains(
        self, overlap: int = 0, ring: bool = True, coloured: bool = False
    ) -> list[Subdomain]:
        self._check_patches(overlap, ring)
        # Along each axis the colours repeat with this period.
        period = 1 if not coloured else 2 if overlap else self.colours()
        choices = product(
            *([r[k::period] for k in range(min(period, len(r)))] for r in self._ranges())
        )
        return [Mosaic.of(self, picks, overlap, ring) for picks in choices]

    def subdomains(self, overlap: int = 0, ring: bool = True) -> list[Subdomain]:
        self._check_patches(overlap, ring)
        cut = self.decomposition
        subdomains = []
        for position in self._positions():
            own = cut.box(position)
            patch = cut.grown(own, overlap + ring)
            cells = relative(patch, self.block)
            own_cells = (relative(own, patch), relative(own, self.block))
            subdomains.append(
                Subdomain(
                    number=int(np.ravel_multi_index(position, cut.counts)),
                    colour=cut.colour(position, overlap),
                    space=Grid(extent(patch), self.space.spacing, self.space.channels),
                    cells=cells,
                    faces=cells,
                    inside=relative(cut.grown(own, overlap), patch),
                    own_cells=own_cells,
                    own_faces=own_cells,
                    partition_of_unity=partial(cut.partition_of_unity, position, overlap, patch),
                )
            )
        return subdomains

    def interface(self, joined: bool = False) -> Interface:
        cut = self.decomposition
        spacing = self.space.spacing
        own = [np.arange(side.start, side.stop) for side in self.owned]
        slots = []
        faces = []
        owned = []
        links = []
        count = 0
        for axis, mine in enumerate(self._ranges()):
            # A plane has the index of the subdomains after it.
            planes = np.arange(max(mine.start, 1), min(mine.stop, cut.counts[axis] - 1) + 1)
            before = _replaced(own, axis, cut.cut(axis, planes) - 1 - self.block[axis].start)
            cells = np.moveaxis(_flat(before, self.space.shape), axis, 0)
            numbers = count + np.arange(cells.size)
            size = prod(cells.shape[1:])
            slots.append(np.moveaxis(numbers.reshape(cells.shape), 0, axis))
            faces.append([np.full(cells.size, axis), cells.ravel()])
            owned.append(np.repeat(planes > mine.start, size))
            for j, way in ((mine.start, -1), (mine.stop, 1)):
                if j in planes:
                    first = count + (j - planes[0]) * size
                    rank = self.layout.rank + way * prod(self.process_grid[axis + 1 :])
                    links.append(Link(rank, *[(slice(first, first + size),)] * 2))
            count += cells.size
        singles = product(*([range(k, k + 1) for k in along] for along in self._ranges()))
        sides = [self._side(picks, slots) for picks in ([self._ranges()] if joined else singles)]
        # A cell touches two interfaces along an axis only if its subdomain is one cell wide.
        touching = [
            0 if m == 1 else 2 if m > 2 and n < 2 * m else 1
            for n, m in zip(self.shape, cut.counts, strict=True)
        ]
        lipschitz = sum(2 * k / h**2 for k, h in zip(touching, spacing, strict=True))
        axes, cells = np.concatenate(faces, axis=1)
        found = (Links(self.layout, links), (axes, cells), np.concatenate(owned), sides)
        return Interface(
            self.layout, *found, 1 / (lipschitz or 1), 1 / np.array(spacing)[axes, None]
        )

    def _side(self, picks: Sequence[range], slots: list[np.ndarray]) -> Side:
        """Return the side of the joined subdomains with these indices along each axis."""
        cut = self.decomposition
        columns = []
        strips = [Strip(cut, axis, along, 0, True) for axis, along in enumerate(picks)]
        ringed = [len(s.cells) for s in strips]
        own = [np.flatnonzero(s.own) for s in strips]
        in_box = [s.cells[s.own] - side.start for s, side in zip(strips, self.box, strict=True)]
        bare = [np.arange(len(index)) for index in own]
        for (axis, strip), high in product(enumerate(strips), (0, 1)):
            cells = strip.cells[strip.own]
            planes = strip.owners[strip.own] + high
            inner = (planes > 0) & (planes < cut.counts[axis])
            at = np.flatnonzero(inner & (cells == cut.cut(axis, planes) - high))
            planes = planes[at] - max(self._ranges()[axis].start, 1)
            near = _flat(_replaced(own, axis, own[axis][at]), ringed).ravel()
            faces = near - (1 - high) * prod(ringed[axis + 1 :])
            rows = slots[axis][np.ix_(*_replaced(in_box, axis, planes))].ravel()
            cells = _flat(_replaced(bare, axis, at), [len(index) for index in bare]).ravel()
            columns.append([rows, 0 * rows + 2 * high - 1, 0 * rows + axis, faces, cells, near])
        rows, signs, axes, faces, cells, near = np.concatenate(columns, axis=1)
        scale = (signs / np.array(self.space.spacing)[axes])[:, np.newaxis]
        return Side(rows, 1.0 * signs[:, np.newaxis], (axes, faces), cells, scale, scale, near)

    def sample(self, u: np.ndarray, count: int) -> np.ndarray:
        # The same cells on any number of ranks.
        cells = np.unravel_index(scattered(self.size, count), self.shape)
        if self.layout.comm is not None:
            mine = self.owners(cells) == self.layout.rank
            cells = tuple(i[mine] - side.start for i, side in zip(cells, self.block, strict=True))
        flat = np.ravel_multi_index(cells, self.space.shape)
        return np.concatenate(self.layout.gather(u.reshape(len(u), -1)[:, flat]), axis=1)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        x = a[(..., *self.owned)]
        y = b[(..., *self.owned)]
        axes = list(range(x.ndim))
        return self.layout.sum(np.einsum(x, axes, y, axes, [], dtype=np.float64))

    def means(self, u: np.ndarray) -> np.ndarray:
        axes = tuple(range(1, u.ndim))
        sums = self.each_piece(lambda piece: piece.sum(axes, np.float64, keepdims=True), u)
        return self.layout.sum(np.asarray(sum(sums))) / self.size

    def describe(self) -> str:
        shape, counts, ranks = map(
            times, (self.shape, self.decomposition.counts, self.process_grid)
        )
        return f"{shape} pixels in {counts} subdomains on {ranks} ranks"


def _replaced(indices: list[np.ndarray], axis: int, index: np.ndarray) -> list[np.ndarray]:
    return [*indices[:axis], index, *indices[axis + 1 :]]


def _flat(indices: list[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Return the flat index of each cell whose index along each axis is among `indices`."""
    return np.ravel_multi_index(np.ix_(*indices), shape)
