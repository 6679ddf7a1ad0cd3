"""Exchanges of border values between neighbouring ranks, through a PetscSF."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .communicator import Ranks
from .petsc import event, petsc

if TYPE_CHECKING:
    from mpi4py import MPI
    from petsc4py import PETSc

# The most PetscSFs that are kept for one communicator.
_KEPT = 64

# An index into a field's trailing axes: those of its cells or faces, without those of channels.
_Index = tuple[slice | np.ndarray, ...]


class Link(NamedTuple):
    """What is exchanged with one other rank: indices into a field's trailing axes."""

    rank: int
    send: _Index
    receive: _Index


class _Traffic(NamedTuple):
    """How many cells or faces a link sends to another rank, and how many it receives."""

    rank: int
    sent: int
    received: int


class Links:
    """A rank's links.

    The PetscSF spans only the values that the links pack into a message, and not whole fields. So
    it depends only on how many values go to each rank, and later solves of the same size reuse it.
    """

    def __init__(self, layout: Ranks, links: Sequence[Link]) -> None:
        self.layout = layout
        self.links = links
        # The traffic of every rank's links. `_measure` gathers it at the first exchange.
        self._traffic: list[list[_Traffic]] = []

    def exchange(self, *fields: np.ndarray, add: bool = False, backwards: bool = False) -> None:
        """Send each link's part of all `fields` in one message, and store or `add` the reply.

        Collective. `backwards` sends what is otherwise received.
        """
        # -log_view counts the exchanges on one process too.
        with event("Exchange"):
            if self.layout.comm is None or not fields:
                return
            if not self._traffic:
                self._measure(fields[0])
            sources = [link.send for link in self.links]
            targets = [link.receive for link in self.links]
            if backwards:
                sources, targets = targets, sources
            # A rank without links takes part too, or PETSc's message tags would get out of step.
            outgoing = _pack(fields, sources)
            width = sum(prod(field.shape[: -self._indexed_axes]) for field in fields)
            incoming = self._transfer(outgoing, width, backwards)
            _unpack(incoming, fields, targets, add)

    def clear(self, field: np.ndarray) -> None:
        """Zero what an exchange would fill."""
        for link in self.links:
            field[..., *link.receive] = 0

    def _measure(self, field: np.ndarray) -> None:
        """Learn how much the links of every rank carry, from any field. Collective."""
        axes = 1
        mine = []
        if self.links:
            axes = len(self.links[0].send)
            channel = field[(0,) * (field.ndim - axes)]
            mine = [
                _Traffic(int(link.rank), channel[link.send].size, channel[link.receive].size)
                for link in self.links
            ]
        gathered = self.layout.gather((mine, axes))
        self._traffic = [traffic for traffic, _ in gathered]
        self._indexed_axes = max(count for _, count in gathered)
        self._forest_key = repr(self._traffic)

    def _transfer(self, outgoing: np.ndarray, width: int, backwards: bool) -> np.ndarray:
        """Send packed values, `width` for each cell or face, and return the values that arrive."""
        from mpi4py import MPI

        forest = self._forest()
        unit = _unit(width * outgoing.itemsize)
        mine = self._traffic[self.layout.rank]
        count = sum(link.sent if backwards else link.received for link in mine)
        incoming = np.empty(count * width, outgoing.dtype)
        if backwards:
            forest.reduceBegin(unit, outgoing, incoming, MPI.REPLACE)
            forest.reduceEnd(unit, outgoing, incoming, MPI.REPLACE)
        else:
            forest.bcastBegin(unit, outgoing, incoming, MPI.REPLACE)
            forest.bcastEnd(unit, outgoing, incoming, MPI.REPLACE)
        self.layout.bytes_sent += outgoing.nbytes
        return incoming

    def _forest(self) -> PETSc.SF:
        """Return the PetscSF from what all ranks send to what they receive."""
        forests = self.layout.forests
        if self._forest_key not in forests:
            if len(forests) == _KEPT:
                oldest = next(iter(forests))
                forests.pop(oldest).destroy()
            forests[self._forest_key] = _star_forest(self.layout, self._traffic)
        return forests[self._forest_key]


def _pack(fields: Sequence[np.ndarray], indices: list[_Index]) -> np.ndarray:
    """Return the fields' values at each index, one after another in a flat array."""
    dtype = np.result_type(*fields)
    if not indices:
        return np.empty(0, dtype)
    parts = [field[..., *index] for index in indices for field in fields]
    return np.concatenate(parts, axis=None, dtype=dtype)


def _unpack(
    packed: np.ndarray, fields: Sequence[np.ndarray], indices: list[_Index], add: bool
) -> None:
    """Store in the fields, or `add` to them, values that are in the order of `_pack`."""
    start = 0
    for index in indices:
        for field in fields:
            present = field[..., *index]
            received = packed[start : start + present.size].reshape(present.shape)
            field[..., *index] = present + received if add else received
            start += present.size


def _star_forest(layout: Ranks, traffic: list[list[_Traffic]]) -> PETSc.SF:
    """Make a PetscSF whose roots are what each rank packs, and whose leaves are what it unpacks."""
    PETSc = petsc("a solve on several ranks")
    mine = traffic[layout.rank]
    # For each leaf: the rank of its root, and the root's place in what that rank packs.
    roots = np.empty((sum(link.received for link in mine), 2), PETSc.IntType)
    start = 0
    for link in mine:
        leaves = slice(start, start + link.received)
        roots[leaves, 0] = link.rank
        roots[leaves, 1] = _packed_before(traffic[link.rank], layout.rank) + np.arange(
            link.received
        )
        start += link.received
    forest = PETSc.SF().create(layout.comm)
    forest.setType("basic")
    forest.setGraph(sum(link.sent for link in mine), None, roots)
    forest.setUp()
    return forest


def _packed_before(links: list[_Traffic], receiver: int) -> int:
    """Return how many cells or faces a rank with these links packs before those for `receiver`."""
    position = [link.rank for link in links].index(receiver)
    return sum(link.sent for link in links[:position])


@cache
def _unit(size: int) -> MPI.Datatype:
    """Return the MPI type of the values of one cell or face, which take `size` bytes."""
    from mpi4py import MPI

    return MPI.BYTE.Create_contiguous(size).Commit()


def links_to_owners(
    layout: Ranks, owners: np.ndarray, find: Callable[[np.ndarray], np.ndarray], names: np.ndarray
) -> Links:
    """Return the links that fill this rank's copies of other ranks' items. Collective.

    Each item has an owner and a name, and `find` turns names into a rank's own indices.
    """
    if layout.comm is None:
        return Links(layout, [])
    foreign = np.flatnonzero(owners != layout.rank)
    copies = [foreign[owners[foreign] == other] for other in range(layout.size)]
    asked = layout.comm.alltoall([names[items] for items in copies])
    links = [
        Link(other, (find(theirs),), (mine,))
        for other, (theirs, mine) in enumerate(zip(asked, copies, strict=True))
        if len(theirs) or len(mine)
    ]
    return Links(layout, links)
