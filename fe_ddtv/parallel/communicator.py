"""The ranks: sums over them, and rows sent between them. On one process nothing is sent."""

import atexit
import os
from functools import cache
from math import prod
from typing import Any

import numpy as np

from .petsc import HOW_TO_GET_PETSC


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

    def _reduce(self, values: Any, operation: str) -> Any:
        total = np.array(values, dtype=np.float64, order="C")
        if self.comm is not None:
            from mpi4py import MPI

            self.comm.Allreduce(MPI.IN_PLACE, total, op=getattr(MPI, operation))
        return total if total.ndim else float(total)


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
        self.places = self.send(places)

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = prod(rows.shape[1:])
        out = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [out, received * width])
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


def world() -> Any:
    """Return ``MPI.COMM_WORLD`` if a launcher started several ranks, else None."""
    sizes = (os.environ.get(name, "1") for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
    if all(size == "1" for size in sizes) and "PMIX_RANK" not in os.environ:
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
