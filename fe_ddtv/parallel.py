"""Threads, and errors that every rank must see."""

from __future__ import annotations

import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from .parsing import with_files_read

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_HOW_TO_GET_PETSC = "install fe_ddtv into a Firedrake environment (the README shows how)"


def petsc(purpose: str, arguments: Iterable[str] | None = None) -> Any:
    """Return ``petsc4py.PETSc``, started with the command line, or say what `purpose` needs."""
    if "petsc4py.PETSc" not in sys.modules:
        try:
            import petsc4py
        except ImportError as error:
            raise ImportError(f"{purpose} needs PETSc: {_HOW_TO_GET_PETSC}") from error
        words = sys.argv[1:] if arguments is None else arguments
        # PETSc reads only plain text from a file, and takes only a key for a fence.
        words = with_files_read(words, fence="-no_signal_handler")
        # The program did not ask for PETSc: its signals stay its own, and options that were read
        # before now must not be called unused.
        quiet = (
            [] if "options_left" in os.environ.get("PETSC_OPTIONS", "") else ["-options_left", "0"]
        )
        petsc4py.init([*sys.argv[:1], *quiet, *words, "-no_signal_handler"])
    from petsc4py import PETSc

    return PETSc


def running_petsc() -> Any:
    """Return ``petsc4py.PETSc`` if the program has started it, else None."""
    module = sys.modules.get("petsc4py.PETSc")
    return module if module is not None and module.Sys.isInitialized() else None


def event(name: str) -> Any:
    """Return a context that ``-log_view`` times as ``DDTV<name>``, if PETSc is running."""
    PETSc = running_petsc()
    # PETSc's log is not thread-safe.
    if PETSc is None or threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return PETSc.Log.Event(f"DDTV{name}")


def world() -> Any:
    """Return ``MPI.COMM_WORLD`` if a launcher started several ranks, else None."""
    sizes = (os.environ.get(name, "1") for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
    if all(size == "1" for size in sizes) and "PMIX_RANK" not in os.environ:
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise ImportError(f"running under MPI needs mpi4py: {_HOW_TO_GET_PETSC}") from error
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def is_first_rank() -> bool:
    """Tell whether this is the only process, or the first that a launcher started."""
    names = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
    return all(os.environ.get(name, "0") == "0" for name in names)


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
    import pickle

    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_threads() -> int:
    """Return the number of usable cores, or ``OMP_NUM_THREADS`` if that is valid and smaller."""
    # A list gives a count for each level of nesting, and ours is the outermost.
    count = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip().removeprefix("+")
    cores = available_cores()
    return min(int(count) or cores, cores) if count.isdecimal() else cores


class Team:
    """The threads of one solver.

    They live from their first task until `close`, so a solve leaves none behind to trouble a fork.

    Parameters
    ----------
    size
        The number of threads, the calling one included.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool: ThreadPoolExecutor | None = None

    def map(self, task: Callable[[_Item], _Value], items: Iterable[_Item]) -> list[_Value]:
        """Return ``[task(item) for item in items]``, computed by all threads."""
        work = list(items)
        helpers = min(self.size, len(work)) - 1
        if helpers < 1:
            return [task(item) for item in work]
        results: list[Any] = [None] * len(work)
        turns, stop = itertools.count(), threading.Event()

        def take_turns() -> None:
            try:
                while (k := next(turns)) < len(work) and not stop.is_set():
                    results[k] = task(work[k])
            except BaseException:
                stop.set()
                raise

        self._pool = self._pool or ThreadPoolExecutor(self.size - 1, "fe_ddtv")
        others = [self._pool.submit(take_turns) for _ in range(helpers)]
        take_turns()
        for other in others:
            other.result()
        return results

    def close(self) -> None:
        """End the threads; the next `map` starts new ones."""
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
