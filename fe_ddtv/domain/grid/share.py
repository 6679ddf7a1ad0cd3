"""One rank's share of a decomposed grid. Nothing here communicates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise, product

import numpy as np

from ...parallel.links import Link
from ..objective import Box
from .decomposition import Decomposition, extent, intersection, relative
from .space import Grid


@dataclass(frozen=True)
class Share:
    """The cells of one rank, and what follows from them.

    Attributes
    ----------
    starts
        Per axis, the subdomain with which each rank's box starts, and then their number.
    rank, halo
        The rank, and the width of its halo.
    spacing, channels, period
        As for `Grid`.
    """

    decomposition: Decomposition
    starts: tuple[tuple[int, ...], ...]
    rank: int
    halo: int
    spacing: tuple[float, ...]
    channels: int
    period: int

    @lru_cache(64)  # noqa: B019
    def known(self) -> Share:
        """Return an equal share that an earlier solve may have worked out already."""
        return self

    @cached_property
    def process_grid(self) -> tuple[int, ...]:
        """The number of ranks along each axis."""
        return tuple(len(starts) - 1 for starts in self.starts)

    @cached_property
    def cuts(self) -> list[list[int]]:
        """Per axis, the cell with which each rank's box starts, and then the number of cells."""
        cut = self.decomposition.cut
        return [[cut(axis, k) for k in starts] for axis, starts in enumerate(self.starts)]

    def box_of(self, rank: int) -> Box:
        """Return the cells that a rank owns."""
        place = np.unravel_index(rank, self.process_grid)
        return tuple(slice(cuts[k], cuts[k + 1]) for cuts, k in zip(self.cuts, place, strict=True))

    @cached_property
    def box(self) -> Box:
        """The rank's cells in the whole grid."""
        return self.box_of(self.rank)

    @cached_property
    def block(self) -> Box:
        """The same with their halo."""
        return self.decomposition.grown(self.box, self.halo)

    @cached_property
    def space(self) -> Grid:
        """The fields on the block."""
        space = Grid(extent(self.block), self.spacing, self.channels, self.period)
        space.origin = sum(side.start for side in self.block)
        return space

    @cached_property
    def owned(self) -> Box:
        """The box within the block."""
        return self.space.whole if self.box == self.block else relative(self.box, self.block)

    @cached_property
    def subdomains(self) -> list[range]:
        """Along each axis, the indices of this rank's subdomains."""
        place = np.unravel_index(self.rank, self.process_grid)
        return [range(s[k], s[k + 1]) for s, k in zip(self.starts, place, strict=True)]

    @cached_property
    def links(self) -> list[Link]:
        """What is exchanged with each other rank to fill the halos."""
        near = [
            [k for k, (a, b) in enumerate(pairwise(cuts)) if a < side.stop and b > side.start]
            for cuts, side in zip(self.cuts, self.block, strict=True)
        ]
        links = []
        for place in product(*near):
            rank = int(np.ravel_multi_index(place, self.process_grid))
            theirs = self.box_of(rank)
            send = intersection(self.box, self.decomposition.grown(theirs, self.halo))
            receive = intersection(theirs, self.block)
            if rank != self.rank and send and receive:
                links.append(Link(rank, relative(send, self.block), relative(receive, self.block)))
        return links
