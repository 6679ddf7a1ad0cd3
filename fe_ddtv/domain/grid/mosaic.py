"""The patches of many subdomains side by side, as one grid.

A kernel then sweeps all their local problems in one call, with rows as long as the whole image's.
Nothing crosses a seam between two patches: the bound is zero there, or u is held on both sides.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from math import prod

import numpy as np

from ...kernels.rows import Block, Free, Held, canonical
from ...kernels.transfer import Runs, copy_runs
from ...parallel import ThreadPool
from ...parallel.threads import even_parts
from ..base import Subdomain
from ..objective import Index, trailing
from ..storage import aligned_empty
from .decomposition import Decomposition
from .share import Share
from .space import Grid

# Values below which a copy is not worth a thread.
_VALUES_PER_THREAD = 400_000


class Strip:
    """Along one axis, the patches of the subdomains with the indices `picks`, end to end.

    Attributes
    ----------
    cells, owners
        For each place the cell in the whole grid, and the index of the subdomain.
    own, inside
        Whether it lies in its subdomain, and whether within the overlap of that.
    seams
        The last place of each patch.
    origin
        How many places these patches follow, if the same choice began at the grid's start.
    """

    def __init__(
        self, cut: Decomposition, axis: int, picks: range, overlap: int, ring: bool
    ) -> None:
        cuts = np.array([cut.cut(axis, k) for k in range(picks[-1] + 2)])
        starts = np.maximum(cuts[:-1] - overlap - ring, 0)
        widths = np.minimum(cuts[1:] + overlap + ring, cut.shape[axis]) - starts
        self.owners = np.repeat(picks, widths[picks])
        self.seams = widths[picks].cumsum() - 1
        self.cells = np.concatenate([starts[k] + np.arange(widths[k]) for k in picks])
        depth = np.minimum(self.cells - cuts[self.owners], cuts[self.owners + 1] - 1 - self.cells)
        self.own = depth >= 0
        self.inside = depth >= -overlap
        self.origin = int(widths[picks.start % picks.step : picks.start : picks.step].sum())


class MosaicGrid(Grid):
    """The space of patches side by side. Its seams are boundary faces.

    Attributes
    ----------
    inside
        The cells that are in no ring.
    """

    def __init__(self, strips: Sequence[Strip], like: Grid) -> None:
        super().__init__(tuple(len(strip.cells) for strip in strips), like.spacing, like.channels)
        self._seams = [strip.seams for strip in strips]
        self._rings = [np.flatnonzero(~strip.inside) for strip in strips]
        self.inside: Index = np.ix_(*(np.flatnonzero(strip.inside) for strip in strips))
        self.origin = sum(strip.origin for strip in strips)
        flags = tuple((~strip.inside).astype(np.int32) for strip in strips[: self.kernel_ndim])
        self._held = Held(*canonical(flags, np.zeros(1, np.int32)))

    def block(self, box: Index | None) -> Block:
        return super().block(None if box is self.inside else box)

    def free(self, cells: Index | None) -> Free:
        return Free(self.block(cells), self._held if cells is self.inside else None)

    def hold(self, free: Index, values: np.ndarray | float, out: np.ndarray) -> None:
        if free is not self.inside:
            return super().hold(free, values, out)
        for axis, ring in enumerate(self._rings):
            layers = trailing((ring, *[slice(None)] * (len(self.shape) - 1 - axis)))
            out[layers] = values[layers] if isinstance(values, np.ndarray) else values

    def close(self, p: np.ndarray) -> None:
        for axis, seams in enumerate(self._seams):
            p[axis].swapaxes(0, axis + 1)[seams] = 0


class Pairing:
    """Pairs the cells of two grids that are given by their indices along each axis."""

    def __init__(self, indices: Sequence[Sequence[np.ndarray]], *shapes: tuple[int, ...]) -> None:
        self.sizes = (prod(shapes[0]), prod(shapes[1]))
        rows = []
        for side, shape in zip(indices, shapes, strict=True):
            offsets = [index * prod(shape[axis + 1 :]) for axis, index in enumerate(side[:-1])]
            rows.append(reduce(np.add.outer, offsets, np.zeros((), int)).ravel())
        columns = np.array([side[-1] for side in indices])
        starts = np.flatnonzero(np.any(np.diff(columns, prepend=-2) != 1, axis=0))
        runs = np.column_stack([*columns[:, starts], np.diff(starts, append=columns.shape[1])])
        self._runs = Runs(self.sizes, np.transpose(rows).copy(), runs, len(runs))

    def copy(
        self, source: np.ndarray, target: np.ndarray, team: ThreadPool, add: bool = False
    ) -> None:
        """Copy or add a field on the first grid to one on the second."""
        fields = source.size // self.sizes[0]
        if (source.size, target.size) != (fields * self.sizes[0], fields * self.sizes[1]):
            raise ValueError(
                f"fields of the shapes {source.shape} and {target.shape} do not fit this subdomain"
            )
        source = np.ascontiguousarray(source)

        def run(rows: tuple[int, int]) -> None:
            copy_runs(self._runs, rows, fields, source, target, add)

        threads = 1 if add else max(min(team.size, source.size // _VALUES_PER_THREAD), 1)
        team.map(run, even_parts(0, len(self._runs.rows), threads))


@dataclass(frozen=True, eq=False)
class Mosaic(Subdomain):
    """Subdomains whose positions form a grid, as one. A kernel does its copying."""

    pairings: tuple[Pairing, Pairing, Pairing]
    team: ThreadPool = field(repr=False)

    @classmethod
    def of(
        cls, share: Share, picks: Sequence[range], overlap: int, ring: bool, team: ThreadPool
    ) -> Mosaic:
        """Join those of a rank's subdomains whose indices along each axis are in `picks`."""
        cut = share.decomposition
        whole = share.space
        strips = [Strip(cut, axis, along, overlap, ring) for axis, along in enumerate(picks)]
        space = MosaicGrid(strips, whole)
        first = tuple(along[0] for along in picks)
        cells = [s.cells - side.start for s, side in zip(strips, share.block, strict=True)]
        places = [np.arange(n) for n in space.shape]
        own = [[i[s.own] for i, s in zip(side, strips, strict=True)] for side in (places, cells)]
        pair = (np.ix_(*own[0]), np.ix_(*own[1]))

        def partition_of_unity() -> np.ndarray:
            parts = (cut.ramp(a, s.owners, s.cells, overlap) for a, s in enumerate(strips))
            return reduce(np.multiply.outer, parts)

        return cls(
            number=int(np.ravel_multi_index(first, cut.counts)),
            colour=cut.colour(first, overlap),
            space=space,
            cells=np.ix_(*cells),
            faces=np.ix_(*cells),
            inside=space.inside,
            own_cells=pair,
            own_faces=pair,
            partition_of_unity=partition_of_unity,
            pairings=(
                Pairing([cells, places], whole.shape, space.shape),
                Pairing([places, cells], space.shape, whole.shape),
                Pairing(own, space.shape, whole.shape),
            ),
            team=team,
        )

    def part_of(self, values: np.ndarray, where: Index) -> np.ndarray:
        part = aligned_empty(
            (*values.shape[: -len(where)], *self.space.cell_shape[1:]), values.dtype
        )
        self.pairings[0].copy(values, part, self.team)
        return part

    def add(self, local: np.ndarray, values: np.ndarray, where: Index) -> None:
        self.pairings[1].copy(local, values, self.team, add=True)

    def place(self, local: np.ndarray, u: np.ndarray) -> None:
        self.pairings[2].copy(local, u, self.team)

    def place_faces(self, local: np.ndarray, p: np.ndarray) -> None:
        self.place(local, p)
