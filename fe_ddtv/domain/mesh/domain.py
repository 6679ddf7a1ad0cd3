"""A general mesh, shared out to ranks in whole subdomains."""

from functools import partial

import numpy as np

from ...parallel import Communicator, ThreadPool
from ...parallel.communicator import Ranks, Route
from ...parallel.links import Link, Links, links_to_owners
from ..base import Domain, Subdomain
from ..interface import Interface, Side
from ..objective import Box
from .partition import Adjacency, colouring, partition
from .space import Graph


class MeshDomain(Domain):
    """A decomposed mesh.

    A rank's cells are its own, subdomain after subdomain, and then its halo.

    Parameters
    ----------
    cells
        This rank's rows of the mesh.
    subdomains
        A total, None for the default, or a label for each row. With a total, a rank owns the cells
        of its rows, unless some rank has none. With labels, cells move so that each subdomain is on
        one rank.
    channels, halo, comm
        As for `GridDomain`.

    Attributes
    ----------
    starts
        The number of each rank's first row, and then the number of cells.
    numbers, labels
        Each cell's number in the whole mesh, and its subdomain; halo included.
    subdomain_ranks
        The rank of each subdomain.
    rows
        Pairs the cells that this rank owns with their rows.
    """

    space: Graph

    def __init__(
        self,
        cells: Adjacency,
        subdomains: int | np.ndarray | None = None,
        channels: int = 1,
        halo: int = 1,
        comm: Communicator = None,
    ) -> None:
        self.layout = Ranks(comm)
        self.team = ThreadPool()
        self.halo = halo
        layout = self.layout
        self.starts = np.cumsum([0, *layout.gather(len(cells.volumes))])
        self.size = int(self.starts[-1])
        self.volume = layout.sum(cells.volumes.sum())
        labels, self.subdomain_ranks = partition(cells, self.starts, subdomains, layout)
        self.subdomain_count = len(self.subdomain_ranks)
        self._connect(self._collect(cells, labels), cells, channels)

    def route_to_rows(self, numbers: np.ndarray) -> Route:
        """Return the route between some cells and their rows. Collective."""
        ranks = np.searchsorted(self.starts, numbers, "right") - 1
        return Route(self.layout, ranks, numbers - self.starts[ranks])

    def find(self, numbers: np.ndarray) -> np.ndarray:
        """Return where the cells with these numbers are on this rank, or -1."""
        places = np.searchsorted(self._sorted, numbers).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == numbers, self._order[places], -1)

    def _collect(self, cells: Adjacency, labels: np.ndarray) -> Adjacency:
        """Find this rank's cells, layer by layer, and return their rows."""
        layout = self.layout
        rows = np.arange(len(labels)) + self.starts[self.layout.rank]
        # Sorting keeps the mesh's own order, which is good for the cache, within each subdomain.
        keys = np.sort(
            Route(layout, self.subdomain_ranks[labels], labels * self.size + rows).places
        )
        numbers = layer = keys % self.size
        self.owned = (slice(0, len(numbers)),)
        self.rows = self.route_to_rows(numbers)
        for _ in range(self.halo if layout.comm else 0):
            route = self.route_to_rows(layer)
            near = route.fetch(cells.neighbours[route.places])
            layer = np.unique(near[(near >= 0) & ~np.isin(near, numbers)])
            numbers = np.append(numbers, layer)
        self.numbers = numbers
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        route = self.route_to_rows(numbers)
        self.labels = route.fetch(labels[route.places])
        return Adjacency(*(route.fetch(column[route.places]) for column in cells))

    def _connect(self, cells: Adjacency, rows: Adjacency, channels: int) -> None:
        """Make the faces, the space and the links."""
        # A face leads to the cell with the higher number, so all ranks agree on its direction.
        first, slots = np.nonzero(cells.neighbours > self.numbers[:, np.newaxis])
        second = self.find(cells.neighbours[first, slots])
        first, slots, second = (column[second >= 0] for column in (first, slots, second))
        ends = np.stack([first, second], axis=1)
        areas = cells.areas[first, slots]
        # By Cauchy and Schwarz, |div p|² is at most the sum over faces of stiffness times p². With
        # masses in proportion to it, each face takes the longest step that its own cells allow.
        stiffness = areas * (cells.areas.sum(axis=1) / cells.volumes)[ends].sum(axis=1)
        # Any norm2 would do. This one is that of a square grid with as much surface per volume.
        surface = self.layout.sum(rows.areas.sum()) or self.volume
        norm2 = float(f"{(surface / self.volume) ** 2 / 2:.6g}")
        self.space = Graph(cells.volumes, ends, areas, stiffness / norm2, norm2, channels)
        self._ranks = self.subdomain_ranks[self.labels]
        self._cell_links = links_to_owners(self.layout, self._ranks, self.find, self.numbers)
        pairs = self.numbers[ends]
        self._face_links = links_to_owners(
            self.layout, self._ranks[first], lambda x: self.find_faces(*x.T), pairs
        )
        self._cut = np.flatnonzero(self.labels[first] != self.labels[second])
        borders = np.bincount(ends[self._cut].ravel(), areas[self._cut].repeat(2), len(self.labels))
        self._border_per_volume = borders / cells.volumes
        self.exchange(self._border_per_volume)
        self._colours = colouring(self.labels[ends[self._cut]], self.subdomain_count, self.layout)

    def find_faces(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the faces between the cells with these numbers; the first are on this rank."""
        space = self.space
        cells = self.find(first)
        faces, outflows = (table[cells] for table in space.incidence)
        leads_there = self.numbers[space.ends[faces, 1]] == second[:, np.newaxis]
        return faces[leads_there & (outflows > 0)]

    def parts(self) -> list[Box]:
        mine = np.flatnonzero(self.subdomain_ranks == self.layout.rank)
        a, b = (np.searchsorted(self.labels[self.owned], mine, side) for side in ("left", "right"))
        return [(slice(*limits),) for limits in zip(a.tolist(), b.tolist(), strict=True)]

    def colours(self, overlap: int = 0) -> int:
        _refuse(overlap)
        return int(self._colours.max()) + 1

    def _patch(self, own: slice, ring: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells of some subdomains' patches, their own first; the faces; and their ends.

        Each subdomain has its own copy of its ring, and of the faces that lead there.
        """
        faces = self.space.faces_around(own)
        size = own.stop - own.start
        ends = self.space.ends[faces] - own.start
        cells = np.arange(own.start, own.stop)
        inner = np.equal(*self.labels[self.space.ends[faces]].T)
        if not ring:
            return cells, faces[inner], ends[inner]
        cut, near = np.nonzero(~inner[:, np.newaxis] & (ends >= 0) & (ends < size))
        beyond = self.labels[own][ends[cut, near]] * len(self.labels) + ends[cut, 1 - near]
        around, places = np.unique(beyond + own.start, return_inverse=True)
        crossing = ends[cut]
        crossing[np.arange(len(cut)), 1 - near] = size + places
        faces = np.append(faces[inner], faces[cut])
        ends = np.concatenate([ends[inner], crossing])
        order = np.lexsort([faces, ends[:, 0]])
        return np.append(cells, around % len(self.labels)), faces[order], ends[order]

    def subdomains(self, overlap: int = 0, ring: bool = True) -> list[Subdomain]:
        _refuse(overlap)
        return [self._subdomain(own, ring) for (own,) in self.parts()]

    def joined_subdomains(
        self, overlap: int = 0, ring: bool = True, coloured: bool = False
    ) -> list[Subdomain]:
        _refuse(overlap)
        return self.subdomains(0, ring) if coloured else [self._subdomain(self.owned[0], ring)]

    def _subdomain(self, own: slice, ring: bool) -> Subdomain:
        whole = self.space
        cells, faces, ends = self._patch(own, ring)
        areas = whole.areas[faces]
        masses = whole.face_masses[faces]
        space = Graph(whole.volumes[cells], ends, areas, masses, whole.norm2, whole.channels)
        size = own.stop - own.start
        inside = (slice(0, size),)
        number = int(self.labels[own.start])
        own_faces = space.own_faces(inside[0])
        return Subdomain(
            number=number,
            colour=int(self._colours[number]),
            space=space,
            cells=(cells,),
            faces=(faces,),
            inside=inside,
            own_cells=(inside, (own,)),
            own_faces=((own_faces,), (faces[own_faces],)),
            partition_of_unity=partial(np.repeat, [1.0, 0.0], [size, len(cells) - size]),
        )

    def interface(self, joined: bool = False) -> Interface:
        space = self.space
        rank = self.layout.rank
        faces = self._cut[(self._ranks[space.ends[self._cut]] == rank).any(axis=1)]
        ends = space.ends[faces]
        # Two ranks list the faces that they share in the order of the cells' numbers.
        order = np.lexsort(self.numbers[ends].T)
        others = (self._ranks[ends].sum(axis=1) - rank)[order]
        shared = {other: (order[others == other],) for other in set(others.tolist()) - {rank}}
        links = Links(self.layout, [Link(k, rows, rows) for k, rows in sorted(shared.items())])
        # The bound on |div p|² once more, for a p that lives on the interface alone.
        slopes = space.slopes[faces, np.newaxis]
        step = 1 / (slopes * self._border_per_volume[ends].sum(axis=1, keepdims=True))
        sides = [self._side(own, faces) for (own,) in ([self.owned] if joined else self.parts())]
        owned = self._ranks[ends[:, 0]] == rank
        return Interface(self.layout, links, (0 * faces, faces), owned, sides, step, slopes)

    def _side(self, own: slice, interface: np.ndarray) -> Side:
        space = self.space
        _, faces, ends = self._patch(own, ring=True)
        local = np.flatnonzero(ends.max(axis=1, initial=0) >= own.stop - own.start)
        faces = faces[local]
        cells = ends[local].min(axis=1)
        signs = np.where(ends[local, 0] == cells, 1.0, -1.0)
        divergence = signs * space.areas[faces] / space.volumes[own][cells]
        columns = np.stack([signs, divergence, signs * space.slopes[faces]])[..., np.newaxis]
        slots = np.searchsorted(interface, faces)
        return Side(slots, columns[0], (0 * local, local), cells, columns[1], columns[2], cells)

    def describe(self) -> str:
        return f"{self.size} cells in {self.subdomain_count} subdomains on {self.layout.size} ranks"


def _refuse(overlap: int) -> None:
    if overlap:
        raise ValueError("subdomains can overlap only on a pixel grid")
