"""What a method sees of the domain: this rank's cells, and its subdomains."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from ..parallel import Links, Ranks, ThreadPool
from .interface import Interface
from .objective import Box, Index, trailing
from .space import Space
from .storage import filled

# The values that one thread sums or searches at a time.
_PIECE = 2**19


@dataclass(frozen=True, eq=False)
class Subdomain:
    """A subdomain and its patch, the cells on which its local problem is posed.

    `Domain.joined_subdomains` makes one of many: their patches lie side by side in one space.

    Attributes
    ----------
    number
        Its place among the subdomains of all ranks.
    colour
        Subdomains of one colour do not interact.
    space
        The fields on the patch.
    cells, faces
        Where the patch lies in the rank's fields.
    inside
        The patch without its ring.
    own_cells, own_faces
        Pairs of indices, into the patch and into the rank's fields, of what belongs to this
        subdomain alone.
    partition_of_unity
        Returns a weight per cell of the patch, zero on the ring. The weights of all subdomains sum
        to one. A face takes the weight of the cell before it.
    """

    number: int
    colour: int
    space: Space
    cells: Index
    faces: Index
    inside: Index
    own_cells: tuple[Index, Index]
    own_faces: tuple[Index, Index]
    partition_of_unity: Callable[[], np.ndarray]

    def restrict(self, u: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        """Return a copy of a cell field on the patch."""
        return self.part_of(u, self.cells).astype(dtype or u.dtype, copy=False)

    def restrict_faces(self, p: np.ndarray) -> np.ndarray:
        """Return a copy of a face field on the faces between the patch's cells."""
        local = self.part_of(p, self.faces)
        self.space.close(local)
        return local

    def part_of(self, values: np.ndarray, where: Index) -> np.ndarray:
        """Return a copy of the `cells` or the `faces` of an array, in its last axes."""
        part = values[trailing(where)]
        return filled(part.shape, values.dtype, part, None)

    def add(self, local: np.ndarray, values: np.ndarray, where: Index) -> None:
        """Add an array on the patch to the `cells` or the `faces` of one on the rank."""
        values[trailing(where)] += local

    def place(self, local: np.ndarray, u: np.ndarray) -> None:
        """Copy this subdomain's own cells from a patch field into the rank's field `u`."""
        u[(..., *self.own_cells[1])] = local[(..., *self.own_cells[0])]

    def place_faces(self, local: np.ndarray, p: np.ndarray) -> None:
        """Copy this subdomain's own faces from a patch field into the rank's field `p`."""
        p[(..., *self.own_faces[1])] = local[(..., *self.own_faces[0])]


class Domain(ABC):
    """One rank's share of a decomposed domain: whole subdomains, and a halo of other ranks' cells.

    Attributes
    ----------
    space
        The fields on this rank, halo included.
    owned
        The cells of `space` that are not halo.
    halo
        The halo's width in cells.
    size, volume, subdomain_count
        The number of cells, their total volume, and the number of subdomains, on all ranks.
    layout, team
        The ranks, for sums; and this rank's threads.
    """

    space: Space
    owned: Box
    halo: int
    size: int
    volume: float
    subdomain_count: int
    layout: Ranks
    team: ThreadPool
    _cell_links: Links
    _face_links: Links

    @abstractmethod
    def subdomains(self, overlap: int = 0, ring: bool = True) -> list[Subdomain]:
        """Return this rank's subdomains.

        Parameters
        ----------
        overlap
            Cells by which each grows into its neighbours.
        ring
            Whether the patch has one more layer of cells, and with it the faces that lead out.
        """

    @abstractmethod
    def joined_subdomains(
        self, overlap: int = 0, ring: bool = True, coloured: bool = False
    ) -> list[Subdomain]:
        """Return this rank's `subdomains` as one, or if `coloured` as a few of each colour.

        One local problem on the joined patches is then all their local problems.
        """

    @abstractmethod
    def parts(self) -> list[Box]:
        """Return the cells of each of this rank's subdomains, as indices into its fields."""

    @abstractmethod
    def colours(self, overlap: int = 0) -> int:
        """Return the number of colours of the subdomains."""

    @abstractmethod
    def interface(self, joined: bool = False) -> Interface:
        """Return the faces between subdomains, with a side for each, or one if `joined`."""

    @abstractmethod
    def describe(self) -> str:
        """Return one line on the cells, subdomains and ranks."""

    def exchange(self, *fields: np.ndarray) -> None:
        """Fill the halo of cell fields with their owners' values."""
        self._cell_links.exchange(*fields)

    def exchange_faces(self, *fields: np.ndarray) -> None:
        """Fill the halo of face fields with their owners' values."""
        self.exchange_both((), fields)

    def exchange_both(self, cells: Sequence[np.ndarray], faces: Sequence[np.ndarray]) -> None:
        """Do both, on a grid in one message."""
        if self._cell_links is self._face_links:
            self._cell_links.exchange(*cells, *faces)
        else:
            self._cell_links.exchange(*cells)
            self._face_links.exchange(*faces)
        for field in faces:
            self.space.close(field)

    def accumulate(self, field: np.ndarray) -> None:
        """Add a cell field's halo values to their owners', and fill the halo with the sums."""
        self._cell_links.exchange(field, add=True, backwards=True)
        self.exchange(field)

    def accumulate_faces(self, field: np.ndarray) -> None:
        """Add a face field's halo values to their owners', and fill the halo with the sums."""
        self._face_links.exchange(field, add=True, backwards=True)
        self.exchange_faces(field)

    def add(self, field: np.ndarray, parts: Iterable[tuple[Subdomain, np.ndarray]]) -> None:
        """Add all ranks' fields on patches to a cell or a face field, and fill its halo."""
        faces = field.ndim == len(self.space.face_shape)
        links = self._face_links if faces else self._cell_links
        links.clear(field)
        for subdomain, local in parts:
            subdomain.add(local, field, subdomain.faces if faces else subdomain.cells)
        if faces:
            self.accumulate_faces(field)
        else:
            self.accumulate(field)

    def owned_faces(self) -> np.ndarray:
        """Return a face field that is true on the inner faces that this rank owns."""
        owners = self.space.faces(values=self.layout.rank + 1)
        self.exchange_faces(owners)
        self.space.close(owners)
        return owners == self.layout.rank + 1

    def _own_masses(self) -> np.ndarray:
        return np.broadcast_to(self.space.cell_masses, self.space.cell_shape[1:])[self.owned]

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """Return the sum of `a` times `b` times the cell's volume over the mean one, in float64."""
        products = a[trailing(self.owned)] * self._own_masses() * b[trailing(self.owned)]
        return self.layout.sum(products.sum()) * self.size / self.volume

    def integral(self, a: np.ndarray, b: np.ndarray) -> float:
        """Return the inner product of two cell fields, with the cells' masses."""
        return self.dot(a, b) * self.volume / self.size

    def norm(self, u: np.ndarray) -> float:
        """Return the norm of that inner product."""
        return math.sqrt(self.integral(u, u))

    def means(self, u: np.ndarray) -> np.ndarray:
        """Return each channel's mean over the whole domain, shaped to broadcast against `u`."""
        integrals = u[trailing(self.owned)] @ self._own_masses()
        return self.layout.sum(integrals[:, np.newaxis]) / self.volume

    def sample(self, u: np.ndarray, count: int) -> np.ndarray:
        """Return on every rank a cell field's values in about `count` cells, or in all if fewer."""
        own = u[trailing(self.owned)]
        own = own.reshape(len(u), own[0].size)
        picks = scattered(own.shape[1], -(-count * own.shape[1] // self.size))
        return np.concatenate(self.layout.gather(own[:, picks]), axis=1)

    def converted(self, u: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Return a cell field in `dtype`: itself, or a copy made by all threads."""
        return u if u.dtype == dtype else self.space.cells(dtype, u, self.team)

    def each_piece[T](self, task: Callable[[np.ndarray], T], u: np.ndarray) -> list[T]:
        """Return `task` of views that make up the owned part of a cell field, on all threads."""
        own = u[trailing(self.owned)]
        if own.size < 2 * _PIECE:
            return [task(own)]
        return self.team.map(task, np.array_split(own, min(own.size // _PIECE, own.shape[1]), 1))


@lru_cache(16)
def scattered(size: int, count: int) -> np.ndarray:
    """Return `count` indices below `size`, or all. Golden-ratio steps follow no row or column."""
    if size <= count:
        indices = np.arange(size)
    else:
        indices = ((np.arange(count) * 0.6180339887498949 + 0.3) % 1 * size).astype(np.intp)
    indices.flags.writeable = False
    return indices
