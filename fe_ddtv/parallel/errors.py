"""Errors that every rank raises together, so that none is left waiting."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import is_dataclass
from typing import TYPE_CHECKING

import numpy as np

from .communicator import Communicator
from .petsc import DO_NOTHING

if TYPE_CHECKING:
    from mpi4py import MPI


def require_same(comm: Communicator, named: Mapping[str, object]) -> None:
    """Raise on every rank of `comm` unless all have the same numbers and names. Collective."""
    if comm is None:
        return
    with collective(comm):
        mine = {name: _text(value) for name, value in named.items()}
    first = comm.bcast(mine)
    with collective(comm):
        for name in first | mine:
            theirs = first.get(name, "None")
            ours = mine.get(name, "None")
            if theirs != ours:
                raise ValueError(
                    f"every rank must pass the same {name}, but rank 0 has {theirs:.200} and "
                    f"rank {comm.rank} has {ours:.200}"
                )


def _text(value: object) -> str:
    """Spell a value so that ranks can compare it: numbers exactly, and objects by their type."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if is_dataclass(value) and not isinstance(value, type):
        return type(value).__name__ + _text(list(vars(value).values()))
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, type):
        return value.__name__
    if value is None or isinstance(value, str):
        return str(value)
    try:
        number = float(value)  # type: ignore[arg-type]
    except TypeError, ValueError:
        return f"a {type(value).__name__}"
    # Adding zero turns -0.0 into 0.0.
    return repr(number + 0.0).removesuffix(".0")


def collective(comm: Communicator) -> AbstractContextManager[None]:
    """Return a context that raises on every rank of `comm` the first error of any rank.

    The block itself must not communicate: a rank that fails would leave the others waiting.
    """
    if comm is None or comm.size == 1:
        return DO_NOTHING
    return _sharing_errors(comm)


@contextmanager
def _sharing_errors(comm: MPI.Intracomm) -> Iterator[None]:
    from mpi4py import MPI

    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first_failed = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first_failed == comm.size:
        return
    if failure is not None and comm.rank == first_failed:
        comm.bcast(_portable(failure), root=first_failed)
        raise failure
    raise comm.bcast(None, root=first_failed)


def _portable(error: Exception) -> Exception:
    """Return a copy of an error that can be sent to other ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
