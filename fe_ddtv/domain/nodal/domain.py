"""The nodes of a finite element, in the partition that they come in."""

from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from ...parallel import Communicator, ThreadPool
from ...parallel.communicator import Ranks, Route
from ...parallel.links import Links, links_to_owners
from ..base import Domain
from ..objective import Box, Mass, trailing
from ..sparse.compiled import CompiledSpace, Entries


class Groups(NamedTuple):
    """One rank's terms of a total variation, which is the sum over groups of |K_group u|.

    Attributes
    ----------
    nodes, values
        A row per group, padded with -1 and 0 to the same width on all ranks: the numbers of its
        nodes in ascending order, and for each its column of K_group.
    """

    nodes: np.ndarray
    values: np.ndarray


class NodalDomain(Domain):
    """A rank's own nodes, every group that touches one, and as its halo those groups' other nodes.

    The copies of a group on several ranks go through the same arithmetic, and need no exchange.

    Parameters
    ----------
    masses
        The diagonal mass of each of this rank's nodes. Nodes are numbered rank by rank.
    groups
        Some of the groups. Each is given on one rank.
    mass
        The consistent mass, as this rank's rows of the whole matrix; or None.
    channels, comm
        As for `GridDomain`.

    Attributes
    ----------
    mass
        That matrix on this rank's fields.
    starts
        The number of each rank's first node, and then the number of nodes.
    """

    space: CompiledSpace

    def __init__(
        self,
        masses: np.ndarray,
        groups: Groups,
        mass: Mass | None = None,
        channels: int = 1,
        comm: Communicator = None,
    ) -> None:
        self.layout = Ranks(comm)
        self.team = ThreadPool()
        self.halo = 1
        layout = self.layout
        self.owned = (slice(0, len(masses)),)
        self.starts = np.cumsum([0, *layout.gather(len(masses))])
        self.size = int(self.starts[-1])
        self.volume = layout.sum(masses.sum())
        self.subdomain_count = layout.size
        self._given = len(groups.nodes)
        self._face_links = Links(Ranks(), [])

        ranks = np.sort(self.ranks_of(groups.nodes), axis=1)
        self._copied, slots = np.nonzero(np.diff(ranks, axis=1, prepend=-1))
        self._copies = Route(layout, ranks[self._copied, slots], self._copied)
        nodes, values = map(self.to_groups, groups)
        used = nodes >= 0
        nodes = nodes[used]
        values = values[used]
        counts = used.sum(axis=1)

        seen = nodes if mass is None else np.append(nodes, mass.matrix.indices)
        self._ghosts = np.unique(seen[self.ranks_of(seen) != layout.rank])
        owners = np.append(np.full(len(masses), layout.rank), self.ranks_of(self._ghosts))
        numbers = np.append(np.arange(*self.starts[layout.rank :][:2]), self._ghosts)
        self._cell_links = links_to_owners(layout, owners, self._find, numbers)
        masses = self.with_halo(masses)
        self.space = self._space(self._find(nodes), values, counts, masses, channels)
        self.mass = None
        if mass is not None:
            self.mass = mass._replace(matrix=self._localised(mass.matrix, len(masses)))

    def ranks_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return the ranks that own some nodes, and -1 for -1."""
        return np.searchsorted(self.starts, numbers, "right") - 1

    def _find(self, numbers: np.ndarray) -> np.ndarray:
        first, end = self.starts[self.layout.rank :][:2]
        ghosts = end - first + np.searchsorted(self._ghosts, numbers)
        return np.where((first <= numbers) & (numbers < end), numbers - first, ghosts)

    def _localised(self, rows: sparse.csr_array, size: int) -> sparse.csr_array:
        starts = np.pad(rows.indptr, (0, size - rows.shape[0]), "edge")
        return sparse.csr_array((rows.data, self._find(rows.indices), starts), (size, size))

    def _space(
        self,
        nodes: np.ndarray,
        values: np.ndarray,
        counts: np.ndarray,
        masses: np.ndarray,
        channels: int,
    ) -> CompiledSpace:
        """Give each group the mass with which it takes the longest step that its nodes allow.

        A node shares out its mass to its groups in proportion to their entries. A group's
        stiffness is then its squared norm with those shares, and K has at most the same norm.
        """
        starts = np.append(0, counts.cumsum())
        sizes = np.linalg.norm(values, axis=1)
        loads = self.with_halo(np.bincount(nodes, sizes, len(masses))[self.owned])
        scaled = values * np.sqrt((loads / masses)[nodes] / sizes)[:, np.newaxis]
        squares = np.add.reduceat(scaled[:, :, np.newaxis] * scaled[:, np.newaxis], starts[:-1])
        # Any norm2 would do. This one is that of a square grid with as much load per volume.
        load = self.layout.sum(loads[self.owned].sum()) or self.volume
        norm2 = float(f"{(load / self.volume) ** 2 / 2:.6g}")
        face_masses = np.linalg.eigvalsh(squares)[:, -1] / norm2
        entries = Entries(counts, nodes, values / face_masses.repeat(counts)[:, np.newaxis])
        # On an obtuse triangle, or with a higher degree, clipping nodal values can steepen u.
        return CompiledSpace(entries, masses, face_masses, norm2, channels, monotone=False)

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Return values on this rank's own nodes, in the last axis, followed by the halo's."""
        field = np.empty((*values.shape[:-1], values.shape[-1] + len(self._ghosts)))
        field[trailing(self.owned)] = values
        self.exchange(field)
        return field

    def to_groups(self, rows: np.ndarray) -> np.ndarray:
        """Take a row per group that this rank gave, and return one per group of its space."""
        return self._copies.send(rows[self._copied])

    def from_groups(self, rows: np.ndarray) -> np.ndarray:
        """Undo `to_groups`."""
        given = np.empty((self._given, *rows.shape[1:]), rows.dtype)
        given[self._copied] = self._copies.fetch(rows)
        return given

    def owned_faces(self) -> np.ndarray:
        return self.space.faces(bool, self.space.inner & (self.space.owners < self.owned[0].stop))

    def parts(self) -> list[Box]:
        return [self.owned]

    def _undivided(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("only DG0 without bcs is cut into subdomains")

    subdomains = joined_subdomains = colours = interface = _undivided

    def describe(self) -> str:
        return f"{self.size} nodes on {self.layout.size} ranks"
