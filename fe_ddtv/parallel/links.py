"""Exchanges of border values between neighbouring ranks, through a PetscSF."""

from collections.abc import Callable, Sequence
from functools import cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .communicator import Ranks
from .petsc import event, petsc

# The most PetscSFs that are kept for one communicator.
_KEPT = 64


class Link(NamedTuple):
    """What is exchanged with one other rank: indices into a field's trailing axes."""

    rank: int
    send: tuple[Any, ...]
    receive: tuple[Any, ...]


class Links:
    """A rank's links. The PetscSF spans only the values that they pack, and not whole fields.

    It depends only on how many go to each rank, so later solves of the same size find it again.
    """

    def __init__(self, layout: Ranks, links: Sequence[Link]) -> None:
        self.layout, self.links = layout, links
        self._counts: Any = None

    def exchange(self, *fields: np.ndarray, add: bool = False, backwards: bool = False) -> None:
        """Send each link's part of all `fields` in one message, and store or `add` the reply.

        Collective. `backwards` sends what is otherwise received.
        """
        with event("Exchange"):
            if self.layout.comm is None or not fields:
                return
            from mpi4py import MPI

            # A rank without links takes part too, or PETSc's message tags would get out of step.
            forest = self._forest(fields[0])
            sends = [(f, (..., *link.send)) for link in self.links for f in fields]
            receives = [(f, (..., *link.receive)) for link in self.links for f in fields]
            if backwards:
                sends, receives = receives, sends
            parts = [field[index] for field, index in sends] or [np.empty(0, fields[0].dtype)]
            outgoing = np.concatenate(parts, axis=None, dtype=np.result_type(*fields))
            width = sum(prod(field.shape[: -self._axes]) for field in fields)
            count = sum(link[2 - backwards] for link in self._counts[self.layout.rank])
            incoming = np.empty(count * width, outgoing.dtype)
            arguments = (_unit(width * outgoing.itemsize), outgoing, incoming, MPI.REPLACE)
            (forest.reduceBegin if backwards else forest.bcastBegin)(*arguments)
            (forest.reduceEnd if backwards else forest.bcastEnd)(*arguments)
            self.layout.bytes_sent += outgoing.nbytes
            for field, index in receives:
                present = field[index]
                received = incoming[: present.size].reshape(present.shape)
                field[index], incoming = (
                    present + received if add else received,
                    incoming[present.size :],
                )

    def clear(self, field: np.ndarray) -> None:
        """Zero what an exchange would fill."""
        for link in self.links:
            field[..., *link.receive] = 0

    def _forest(self, field: np.ndarray) -> Any:
        """Return the PetscSF from what all ranks send to what they receive."""
        layout, forests = self.layout, self.layout.forests
        if self._counts is None:
            one = field[(0,) * (field.ndim - len(self.links[0].send))] if self.links else field
            mine = tuple(
                (int(k), one[send].size, one[receive].size) for k, send, receive in self.links
            )
            axes = len(self.links[0].send) if self.links else 1
            self._counts, axes_of_all = zip(*layout.gather((mine, axes)), strict=True)
            self._axes = max(axes_of_all)
            self._key = repr(self._counts)
        if self._key not in forests:
            if len(forests) == _KEPT:
                forests.pop(next(iter(forests))).destroy()
            forests[self._key] = _star_forest(layout, self._counts)
        return forests[self._key]


def _star_forest(layout: Ranks, counts: Sequence[Sequence[tuple[int, int, int]]]) -> Any:
    """Make a PetscSF from each rank's links, as the other rank and the sizes sent and received."""
    PETSc, mine = petsc("a solve on several ranks"), counts[layout.rank]
    roots = np.empty((sum(received for *_, received in mine), 2), PETSc.IntType)
    done = 0
    for other, _, received in mine:
        theirs = counts[other]
        first = sum(
            sent for _, sent, _ in theirs[: [link[0] for link in theirs].index(layout.rank)]
        )
        roots[done : done + received] = np.column_stack(
            [np.full(received, other), first + np.arange(received)]
        )
        done += received
    forest = PETSc.SF().create(layout.comm)
    forest.setType("basic")
    forest.setGraph(sum(sent for _, sent, _ in mine), None, roots)
    forest.setUp()
    return forest


@cache
def _unit(size: int) -> Any:
    """Return the MPI type of the values of one cell or face, which take `size` bytes."""
    from mpi4py import MPI

    return MPI.BYTE.Create_contiguous(size).Commit()


def links_to_owners(
    layout: Ranks, owners: np.ndarray, find: Callable[[np.ndarray], Any], names: np.ndarray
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
