"""Errors that every rank raises together, so that none is left waiting."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import is_dataclass
from typing import Any

import numpy as np


def require_same(comm: Any, named: Mapping[str, Any]) -> None:
    """Raise on every rank of `comm` unless all have the same numbers and names. Collective."""
    if comm is None:
        return
    with collective(comm):
        mine = {name: _text(value) for name, value in named.items()}
    first = comm.bcast(mine)
    with collective(comm):
        for name in first | mine:
            theirs, ours = (texts.get(name, "None") for texts in (first, mine))
            if theirs != ours:
                raise ValueError(
                    f"every rank must pass the same {name}, but rank 0 has {theirs:.200} and "
                    f"rank {comm.rank} has {ours:.200}"
                )


def _text(value: Any) -> str:
    """Spell a value so that ranks can compare it: numbers exactly, and objects by their type."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if is_dataclass(value) and not isinstance(value, type):
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_text, value))})"
    if value is None or isinstance(value, str | type):
        return str(getattr(value, "__name__", value))
    try:
        return repr(float(value) + 0.0).removesuffix(".0")
    except (TypeError, ValueError):
        return f"a {type(value).__name__}"


@contextmanager
def collective(comm: Any) -> Iterator[None]:
    """Raise on every rank of `comm` the first error that any rank raises in the block.

    The block itself must not communicate: a rank that fails would leave the others waiting.
    """
    if comm is None or comm.size == 1:
        yield
        return
    from mpi4py import MPI

    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if comm.rank == first and failure is not None else shared


def _portable(error: Any) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
