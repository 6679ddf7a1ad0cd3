"""A pixel grid, shared out to ranks in blocks of whole subdomains."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from ...parallel import Communicator, ThreadPool
from ...parallel.communicator import Ranks
from ...parallel.links import Link, Links
from ..base import Domain, Subdomain, scattered
from ..interface import Interface
from ..objective import Index, trailing
from .decomposition import Box, Decomposition, extent, relative, times
from .dmda import dmda, ownership
from .interface import grid_interface
from .mosaic import Mosaic
from .share import Share
from .space import Grid

if TYPE_CHECKING:
    from petsc4py import PETSc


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
        comm: Communicator | PETSc.Comm = None,
        period: int = 0,
    ) -> None:
        self.halo = halo
        self.layout = Ranks(comm)
        self.team = ThreadPool()
        cut = Decomposition.of(tuple(shape), subdomains, self.layout.size)
        self.subdomain_count = prod(cut.counts)
        starts = ownership(cut, self.layout)
        sizes = (1.0,) * len(shape) if spacing is None else tuple(spacing)
        self._take(Share(cut, starts, self.layout.rank, halo, sizes, channels, period))

    def _take(self, share: Share) -> None:
        self._share = share = share.known()
        self.decomposition = share.decomposition
        self.process_grid = share.process_grid
        self.shape = share.decomposition.shape
        self.size = prod(self.shape)
        self.volume = self.size * prod(share.spacing)
        self.box = share.box
        self.block = share.block
        self.owned = share.owned
        self.space = share.space
        self._cell_links = self._face_links = Links(self.layout, share.links)

    def resized(self, decomposition: Decomposition, spacing: tuple[float, ...]) -> GridDomain:
        """Return the same subdomains, ranks and threads on the cells of another `decomposition`."""
        other = copy(self)
        period = self.space.period * decomposition.shape[0] // self.shape[0]
        other._take(
            replace(self._share, decomposition=decomposition, spacing=spacing, period=period)
        )
        return other

    def reordered_links(self, places: np.ndarray) -> Links:
        """Return the exchange for fields that keep the cells of each row at these `places`."""

        def moved(box: Index) -> Index:
            axis = self.space.kernel_ndim - 1
            return (*box[:axis], places[box[axis]], *box[axis + 1 :])

        links = [Link(rank, moved(send), moved(got)) for rank, send, got in self._share.links]
        return Links(self.layout, links)

    def box_of(self, rank: int) -> Box:
        """Return the cells that `rank` owns."""
        return self._share.box_of(rank)

    def owners(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the rank that owns each cell, given its index along each axis."""
        axes = zip(self._share.cuts, cells, strict=True)
        place = [np.searchsorted(cuts, index, "right") - 1 for cuts, index in axes]
        return np.ravel_multi_index(place, self.process_grid)

    def create_dm(self) -> PETSc.DMDA:
        """Return a new PETSc DMDA of the pixels, with this domain's ownership ranges."""
        ranges = [np.diff(cuts).tolist() for cuts in self._share.cuts]
        return dmda(self.shape, ranges, self.process_grid, self.layout.program_comm)

    def _positions(self) -> list[tuple[int, ...]]:
        return list(product(*self._share.subdomains))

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
        period = 1
        if coloured:
            period = 2 if overlap else self.colours()
        choices = [
            [along[k::period] for k in range(min(period, len(along)))]
            for along in self._share.subdomains
        ]
        return [
            Mosaic.of(self._share, picks, overlap, ring, self.team) for picks in product(*choices)
        ]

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
        return grid_interface(self._share, self.layout, joined)

    def sample(self, u: np.ndarray, count: int) -> np.ndarray:
        # The same cells on any number of ranks.
        picks = scattered(self.size, count)
        if self.layout.comm is None:
            return u.reshape(len(u), -1).take(picks, axis=1)
        cells = np.unravel_index(picks, self.shape)
        mine = self.owners(cells) == self.layout.rank
        local = [i[mine] - side.start for i, side in zip(cells, self.block, strict=True)]
        return np.concatenate(self.layout.gather(u[:, *local]), axis=1)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        x = a[trailing(self.owned)]
        y = b[trailing(self.owned)]
        axes = list(range(x.ndim))
        return self.layout.sum(np.einsum(x, axes, y, axes, [], dtype=np.float64))

    def means(self, u: np.ndarray) -> np.ndarray:
        axes = tuple(range(1, u.ndim))
        first, *others = self.each_piece(
            lambda piece: np.add.reduce(piece, axes, np.float64, keepdims=True), u
        )
        return self.layout.sum(sum(others, first)) / self.size

    def describe(self) -> str:
        counts = times(self.decomposition.counts)
        return (
            f"{times(self.shape)} pixels in {counts} subdomains on {times(self.process_grid)} ranks"
        )
