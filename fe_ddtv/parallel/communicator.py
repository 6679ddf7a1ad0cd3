"""The ranks: sums over them, and rows sent between them. On one process nothing is sent."""

import atexit
import os
from functools import cache
from math import prod
from typing import Any

import numpy as np

from .petsc import HOW_TO_GET_PETSC

#: The most items in one call of MPI, whose counts are 32-bit integers before version 4.
MOST_ITEMS = 2**30


@cache
def _keyval() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.free())


class _Private:
    """Our duplicate of a communicator, which keeps our messages apart, and the PetscSFs on it."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()
        self.forests: dict[Any, Any] = {}
        atexit.register(self.release)

    def release(self) -> None:
        while self.forests:
            self.forests.popitem()[1].destroy()

    def free(self) -> None:
        atexit.unregister(self.release)
        self.release()
        self.comm.Free()


def _private(comm: Any) -> _Private:
    if comm.Get_attr(_keyval()) is None:
        comm.Set_attr(_keyval(), _Private(comm))
    return comm.Get_attr(_keyval())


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
        Likewise the program's own, for the PETSc objects that the program gets. PETSc frees one
        that is dropped only in a garbage cleanup of its communicator, and ours is private.
    forests
        The PetscSFs that `Links` has made for these ranks.
    bytes_sent
        The total of this rank's point-to-point messages so far.
    """

    def __init__(self, comm: Any = None) -> None:
        comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
        private = _private(comm) if comm is not None and comm.size > 1 else None
        self.comm: Any = private and private.comm
        self.forests = private.forests if private else {}
        self.program_comm: Any = comm if self.comm else None
        self.rank: int = self.comm.rank if self.comm else 0
        self.size: int = self.comm.size if self.comm else 1
        self.bytes_sent = 0

    def sum(self, values: Any) -> Any:
        """Return the sum over ranks of a number or a small array, in float64."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        """Return the maximum over ranks of a number or a small array, in float64."""
        return self._reduce(values, "MAX")

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's `value`, a small Python object."""
        return self.comm.allgather(value) if self.comm else [value]

    def add_up(self, array: np.ndarray) -> None:
        """Replace a C-contiguous array of any size by its sum over ranks."""
        self._combine(array, "LOR" if array.dtype == bool else "SUM")

    def broadcast(self, array: np.ndarray, root: int) -> None:
        """Replace a C-contiguous array of any size by that of rank `root`."""
        for piece in _pieces(array) if self.comm else ():
            self.comm.Bcast(piece, root=root)

    def _reduce(self, values: Any, operation: str) -> Any:
        total = np.array(values, dtype=np.float64, order="C")
        self._combine(total, operation)
        return total if total.ndim else float(total)

    def _combine(self, array: np.ndarray, operation: str) -> None:
        if self.comm is not None:
            from mpi4py import MPI

            for piece in _pieces(array):
                self.comm.Allreduce(MPI.IN_PLACE, piece, op=getattr(MPI, operation))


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
        self._comm, self._order = layout.comm, None
        if layout.comm is not None and layout.max(np.any(owners != layout.rank)):
            self._order = np.argsort(owners, kind="stable")
            self._mine = np.bincount(owners, minlength=layout.size)
            self._theirs = np.array(layout.comm.alltoall(self._mine.tolist()))
            self._most_rows = int(layout.max(max(self._mine.sum(), self._theirs.sum())))
        self.places = self.send(places)

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = prod(rows.shape[1:])
        out = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        rounds = -(-self._most_rows * width // MOST_ITEMS)
        if rounds <= 1:
            self._comm.Alltoallv(
                [np.ascontiguousarray(rows), sent * width], [out, received * width]
            )
            return out
        # Each round carries the same share of what goes from any rank to any other.
        sources = np.split(rows.reshape(-1), np.cumsum(sent)[:-1] * width)
        targets = np.split(out.reshape(-1), np.cumsum(received)[:-1] * width)
        for k in range(rounds):
            outgoing = [np.array_split(source, rounds)[k] for source in sources]
            places = [np.array_split(target, rounds)[k] for target in targets]
            counts = [len(place) for place in places]
            incoming = np.empty(sum(counts), rows.dtype)
            self._comm.Alltoallv(
                [np.concatenate(outgoing), [len(part) for part in outgoing]], [incoming, counts]
            )
            for place, part in zip(places, np.split(incoming, np.cumsum(counts)[:-1]), strict=True):
                place[...] = part
        return out

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Take a row per item, and return a row per place."""
        if self._order is None:
            return rows
        return self._swap(rows[self._order], self._mine, self._theirs)

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """Take a row per place, and return a row per item."""
        if self._order is None:
            return rows
        arrived = self._swap(rows, self._theirs, self._mine)
        items = np.empty_like(arrived)
        items[self._order] = arrived
        return items


def _launched_alone() -> bool:
    """Tell whether the environment shows that this process has no other ranks."""
    names = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]
    # PMIx gives no size. That of the batch system counts only then: its script is one process.
    by_pmix = "PMIX_RANK" in os.environ
    if by_pmix:
        names += ["SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", "FLUX_JOB_SIZE"]
    sizes = [os.environ[name] for name in names if name in os.environ]
    return is_first_rank() and sizes[0] == "1" if sizes else not by_pmix


def world() -> Any:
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
