"""The ranks: sums over them, and rows sent between them. On one process nothing is sent."""

from __future__ import annotations

import atexit
import os
from collections.abc import Sequence
from functools import cache
from math import prod
from typing import TYPE_CHECKING, cast, overload

import numpy as np

from .petsc import HOW_TO_GET_PETSC

if TYPE_CHECKING:
    from mpi4py import MPI
    from numpy.typing import ArrayLike
    from petsc4py import PETSc

#: An mpi4py communicator, or None for this process alone. The name is quoted because mpi4py may
#: be absent.
type Communicator = MPI.Intracomm | None

#: The most items in one call of MPI, whose counts are 32-bit integers before version 4.
MOST_ITEMS = 2**30


@cache
def _keyval() -> int:
    """Return the key under which a communicator holds its `_Private` duplicate."""
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.free())


class _Private:
    """Our duplicate of a communicator, which keeps our messages apart, and the PetscSFs on it."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self.forests: dict[str, PETSc.SF] = {}
        atexit.register(self.release)

    def release(self) -> None:
        while self.forests:
            _, forest = self.forests.popitem()
            forest.destroy()

    def free(self) -> None:
        atexit.unregister(self.release)
        self.release()
        self.comm.Free()


def _private(comm: MPI.Intracomm) -> _Private:
    private = comm.Get_attr(_keyval())
    if not isinstance(private, _Private):
        private = _Private(comm)
        comm.Set_attr(_keyval(), private)
    return private


class Ranks:
    """The ranks that share a problem.

    Parameters
    ----------
    comm
        An mpi4py or PETSc communicator, or None for this process alone.

    Attributes
    ----------
    comm
        A private mpi4py communicator, or None if there is only one rank.
    program_comm
        The communicator that the program passed, or None if there is only one rank. PETSc objects
        that the program gets are made on it. PETSc frees a dropped object only in a garbage cleanup
        of the object's communicator, and the program cannot reach our private one.
    forests
        The PetscSFs that `Links` has made for these ranks.
    bytes_sent
        The total of this rank's point-to-point messages so far.
    """

    def __init__(self, comm: Communicator | PETSc.Comm = None) -> None:
        self.comm: Communicator = None
        self.program_comm: Communicator = None
        self.forests: dict[str, PETSc.SF] = {}
        self.rank = 0
        self.size = 1
        self.bytes_sent = 0
        if comm is None:
            return
        if hasattr(comm, "tompi4py"):
            comm = comm.tompi4py()
        if not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
        if comm.size > 1:
            private = _private(comm)
            self.comm = private.comm
            self.program_comm = comm
            self.forests = private.forests
            self.rank = private.comm.rank
            self.size = private.comm.size

    @overload
    def sum(self, values: float | np.number | np.bool_) -> float: ...

    @overload
    def sum(self, values: np.ndarray | Sequence[ArrayLike]) -> np.ndarray: ...

    def sum(self, values: ArrayLike | Sequence[ArrayLike]) -> float | np.ndarray:
        """Return the sum over ranks of a number or a small array, in float64."""
        return self._reduce(values, "SUM")

    @overload
    def max(self, values: float | np.number | np.bool_) -> float: ...

    @overload
    def max(self, values: np.ndarray | Sequence[ArrayLike]) -> np.ndarray: ...

    def max(self, values: ArrayLike | Sequence[ArrayLike]) -> float | np.ndarray:
        """Return the maximum over ranks of a number or a small array, in float64."""
        return self._reduce(values, "MAX")

    def gather[T](self, value: T) -> list[T]:
        """Return every rank's `value`, a small Python object."""
        if self.comm is None:
            return [value]
        return self.comm.allgather(value)

    def running_sums(self, values: np.ndarray, group: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of `values` over the earlier ranks of a `group`, and over all its ranks.

        Ranks that give the same number form a group, and must have values of one shape.
        """
        total = np.array(values, dtype=np.float64, order="C")
        before = np.zeros_like(total)
        if self.comm is not None:
            members = cast("MPI.Intracomm", self.comm.Split(group, self.rank))
            for mine, earlier in zip(_pieces(total), _pieces(before), strict=True):
                members.Exscan(mine, earlier)
            if members.rank == 0:
                before[...] = 0  # MPI leaves it undefined
            _allreduce(members, total, "SUM")
            members.Free()
        return before, total

    def add_up(self, array: np.ndarray) -> None:
        """Replace a C-contiguous array of any size by its sum over ranks."""
        if self.comm is not None:
            _allreduce(self.comm, array, "LOR" if array.dtype == bool else "SUM")

    def broadcast(self, array: np.ndarray, root: int) -> None:
        """Replace a C-contiguous array of any size by that of rank `root`."""
        if self.comm is not None:
            for piece in _pieces(array):
                self.comm.Bcast(piece, root=root)

    def _reduce(
        self, values: ArrayLike | Sequence[ArrayLike], operation: str
    ) -> float | np.ndarray:
        if self.comm is None and isinstance(values, float):
            return float(values)
        total = np.array(values, dtype=np.float64, order="C")
        if self.comm is not None:
            _allreduce(self.comm, total, operation)
        return total if total.ndim else float(total)


def _allreduce(comm: MPI.Intracomm, array: np.ndarray, operation: str) -> None:
    """Combine the ranks' arrays in place, by the MPI operation with the given name."""
    from mpi4py import MPI

    for piece in _pieces(array):
        comm.Allreduce(MPI.IN_PLACE, piece, op=getattr(MPI, operation))


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    """Return views that make up an array, each short enough for one call of MPI."""
    if not array.flags.c_contiguous:
        raise ValueError("MPI needs a C-contiguous array")
    flat = array.reshape(-1)
    return [flat[first : first + MOST_ITEMS] for first in range(0, flat.size, MOST_ITEMS)]


class Route:
    """Pairs each of a rank's items with a place in some rank's storage.

    Parameters
    ----------
    owners, places
        Per item, the rank and the index on that rank.

    Attributes
    ----------
    places
        The places on this rank that have an item, in the order of `send` and `fetch`.
    """

    def __init__(self, layout: Ranks, owners: np.ndarray, places: np.ndarray) -> None:
        # This stays None if no rank has an item for another rank, and then nothing is sent.
        self._comm: Communicator = None
        if layout.comm is not None and layout.max(np.any(owners != layout.rank)):
            self._comm = layout.comm
            self._by_owner = np.argsort(owners, kind="stable")
            # For each rank: how many of our items it owns, and how many of its items we own.
            self._item_counts = np.bincount(owners, minlength=layout.size)
            self._place_counts = np.array(layout.comm.alltoall(self._item_counts.tolist()))
            rows = max(int(self._item_counts.sum()), int(self._place_counts.sum()))
            self._most_rows = int(layout.max(rows))
        self.places = self.send(places)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Take a row per item, and return a row per place."""
        if self._comm is None:
            return rows
        return self._swap(self._comm, rows[self._by_owner], self._item_counts, self._place_counts)

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """Take a row per place, and return a row per item."""
        if self._comm is None:
            return rows
        arrived = self._swap(self._comm, rows, self._place_counts, self._item_counts)
        items = np.empty_like(arrived)
        items[self._by_owner] = arrived
        return items

    def _swap(
        self, comm: MPI.Intracomm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray
    ) -> np.ndarray:
        """Send ``sent[k]`` of the rows to each rank k, and return ``received[k]`` from each."""
        width = prod(rows.shape[1:])
        out = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        rounds = -(-self._most_rows * width // MOST_ITEMS)
        if rounds <= 1:
            comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [out, received * width])
            return out
        # Each round carries the same share of what goes from any rank to any other.
        sources = _split(rows.reshape(-1), sent * width)
        targets = _split(out.reshape(-1), received * width)
        for k in range(rounds):
            _all_to_all(
                comm,
                [np.array_split(source, rounds)[k] for source in sources],
                [np.array_split(target, rounds)[k] for target in targets],
            )
        return out


def _split(flat: np.ndarray, lengths: ArrayLike) -> list[np.ndarray]:
    """Cut an array into consecutive views of the given lengths."""
    return np.split(flat, np.cumsum(lengths)[:-1])


def _all_to_all(comm: MPI.Intracomm, sources: list[np.ndarray], targets: list[np.ndarray]) -> None:
    """Send ``sources[k]`` to each rank k, and fill ``targets[k]`` with what that rank sends."""
    sent = [len(source) for source in sources]
    received = [len(target) for target in targets]
    outgoing = np.concatenate(sources)
    incoming = np.empty(sum(received), outgoing.dtype)
    comm.Alltoallv([outgoing, sent], [incoming, received])
    for target, part in zip(targets, _split(incoming, received), strict=True):
        target[...] = part


def _launched_alone() -> bool:
    """Tell whether the environment shows that this process has no other ranks."""
    names = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]
    # PMIx gives no size, so the batch system's size is used. Without PMIx that size would mislead,
    # because a batch script is one process however many tasks its job has.
    by_pmix = "PMIX_RANK" in os.environ
    if by_pmix:
        names += ["SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", "FLUX_JOB_SIZE"]
    sizes = [os.environ[name] for name in names if name in os.environ]
    if not sizes:
        return not by_pmix
    return is_first_rank() and sizes[0] == "1"


def world() -> Communicator:
    """Return ``MPI.COMM_WORLD`` if a launcher started several ranks, else None."""
    if _launched_alone():
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise ImportError(f"running under MPI needs mpi4py: {HOW_TO_GET_PETSC}") from error
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def is_first_rank() -> bool:
    """Tell whether this is the only process, or the first that a launcher started."""
    names = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
    return all(os.environ.get(name, "0") == "0" for name in names)
