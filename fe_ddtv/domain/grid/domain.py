"""A pixel grid, shared out to ranks in blocks of whole subdomains."""

from __future__ import annotations

from copy import copy
from functools import partial
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np

from ...parallel import ThreadPool
from ...parallel.communicator import Link, Ranks
from ..base import Domain, Subdomain, scattered
from ..interface import Interface, Side
from .decomposition import Box, Decomposition, extent, intersection, relative, times
from .dmda import dmda, ownership
from .space import Grid


class GridDomain(Domain):
    """A decomposed pixel grid.

    Parameters
    ----------
    shape
        Cells per axis, for one to three axes.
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
    ) -> None:
        self.halo, self.layout, self.team = halo, Ranks(comm), ThreadPool()
        decomposition = Decomposition.of(tuple(shape), subdomains, self.layout.size)
        self.subdomain_count = prod(decomposition.counts)
        self._starts = ownership(decomposition, self.layout)
        self.process_grid = tuple(len(starts) - 1 for starts in self._starts)
        self._place = tuple(map(int, np.unravel_index(self.layout.rank, self.process_grid)))
        self._lay_out(decomposition, spacing or (1.0,) * len(shape), channels)

    def _lay_out(self, cut: Decomposition, spacing: tuple[float, ...], channels: int) -> None:
        self.decomposition, self.shape, self.size = cut, cut.shape, prod(cut.shape)
        self._cuts = [
            [cut.cut(axis, k) for k in starts] for axis, starts in enumerate(self._starts)
        ]
        self.box = self.box_of(self.layout.rank)
        self.block = cut.grown(self.box, self.halo)
        self.owned = relative(self.box, self.block)
        self.space = Grid(extent(self.block), spacing, channels)
        self.volume = self.size * prod(spacing)
        self._cell_links = self._face_links = self._halo_links()

    def resized(self, decomposition: Decomposition, spacing: tuple[float, ...]) -> GridDomain:
        """Return the same subdomains, ranks and threads on the cells of another `decomposition`."""
        other = copy(self)
        other._lay_out(decomposition, spacing, self.space.channels)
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

    def _positions(self) -> list[tuple[int, ...]]:
        ranges = (range(s[k], s[k + 1]) for s, k in zip(self._starts, self._place, strict=True))
        return list(product(*ranges))

    def parts(self) -> list[Box]:
        return [relative(self.decomposition.box(at), self.block) for at in self._positions()]

    def colours(self, overlap: int = 0) -> int:
        return self.decomposition.colours(overlap)

    def subdomains(self, overlap: int = 0, ring: bool = True) -> list[Subdomain]:
        cut = self.decomposition
        cut.check_overlap(overlap)
        if overlap + ring > self.halo:
            raise ValueError(
                f"these patches need a halo of {overlap + ring} cells, and the domain has "
                f"{self.halo}: return that width from the method's halo()"
            )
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

    def interface(self) -> Interface:
        cut, spacing = self.decomposition, self.space.spacing
        planes: dict[tuple[int, int], np.ndarray] = {}
        faces, owned, links, count = [_no_faces()], [np.zeros(0, bool)], [], 0
        for axis, (starts, k) in enumerate(zip(self._starts, self._place, strict=True)):
            for j in range(max(starts[k], 1), min(starts[k + 1], cut.counts[axis] - 1) + 1):
                before = _layer(self.box, axis, cut.cut(axis, j) - 1)
                size = prod(extent(before))
                planes[axis, j] = np.arange(count, count + size).reshape(extent(before))
                faces.append(_faces(axis, before, self.block))
                owned.append(np.full(size, j > starts[k]))
                if j in (starts[k], starts[k + 1]):
                    stride = prod(self.process_grid[axis + 1 :])
                    rank = self.layout.rank + (-stride if j == starts[k] else stride)
                    shared = (slice(count, count + size), slice(None))
                    links.append(Link(rank, shared, shared))
                count += size
        sides = [self._side(position, planes) for position in self._positions()]
        # A cell touches two interfaces along an axis only if its subdomain is one cell wide.
        touching = [
            0 if m == 1 else 2 if m > 2 and n < 2 * m else 1
            for n, m in zip(self.shape, cut.counts, strict=True)
        ]
        lipschitz = sum(2 * k / h**2 for k, h in zip(touching, spacing, strict=True))
        axes, cells = np.concatenate(faces, axis=1)
        return Interface(
            self.layout, links, (axes, cells), np.concatenate(owned), sides, 1 / (lipschitz or 1)
        )

    def _side(self, position: tuple[int, ...], planes: dict[tuple[int, int], np.ndarray]) -> Side:
        own = self.decomposition.box(position)
        patch = self.decomposition.grown(own, 1)
        columns = [np.zeros((5, 0), int)]
        for (axis, k), high in product(enumerate(position), (0, 1)):
            if (axis, k + high) not in planes:
                continue
            border = own[axis].stop if high else own[axis].start
            slots = planes[axis, k + high][_layer(relative(own, self.box), axis, 0)].ravel()
            faces = _faces(axis, _layer(own, axis, border - 1), patch)
            cells = _faces(axis, _layer(own, axis, border - high), own)[1]
            columns.append(np.stack([slots, np.full(len(slots), 2 * high - 1), *faces, cells]))
        slots, signs, axes, faces, cells = np.concatenate(columns, axis=1)
        scale = (signs / np.array(self.space.spacing)[axes])[:, np.newaxis]
        return Side(slots, signs[:, np.newaxis].astype(float), (axes, faces), cells, scale, scale)

    def sample(self, u: np.ndarray, count: int) -> np.ndarray:
        # The same cells on any number of ranks.
        cells = np.unravel_index(scattered(self.size, count), self.shape)
        if self.layout.comm is not None:
            mine = self.owners(cells) == self.layout.rank
            cells = tuple(i[mine] - side.start for i, side in zip(cells, self.block, strict=True))
        flat = np.ravel_multi_index(cells, self.space.shape)
        return np.concatenate(self.layout.gather(u.reshape(len(u), -1)[:, flat]), axis=1)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        x, y = a[(..., *self.owned)], b[(..., *self.owned)]
        axes = list(range(x.ndim))
        return self.layout.sum(np.einsum(x, axes, y, axes, [], dtype=np.float64))

    def means(self, u: np.ndarray) -> np.ndarray:
        axes = tuple(range(1, u.ndim))
        sums = self.each_piece(lambda piece: piece.sum(axes, np.float64, keepdims=True), u)
        return self.layout.sum(sum(sums)) / self.size

    def describe(self) -> str:
        shape, counts, ranks = map(
            times, (self.shape, self.decomposition.counts, self.process_grid)
        )
        return f"{shape} pixels in {counts} subdomains on {ranks} ranks"


def _layer(box: Box, axis: int, index: int) -> Box:
    return (*box[:axis], slice(index, index + 1), *box[axis + 1 :])


def _no_faces() -> np.ndarray:
    return np.zeros((2, 0), int)


def _faces(axis: int, cells: Box, origin: Box) -> np.ndarray:
    """Return `axis` and the flat index within `origin` of each of `cells`, as two rows."""
    grids = np.ix_(*(np.arange(side.start, side.stop) for side in relative(cells, origin)))
    flat = np.ravel_multi_index(grids, extent(origin)).ravel()
    return np.stack([np.full(len(flat), axis), flat])
