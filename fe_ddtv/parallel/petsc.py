"""Start PETSc when it is needed, and use its log and its garbage collector."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import TYPE_CHECKING

from .arguments import with_files_read

if TYPE_CHECKING:
    from mpi4py import MPI
    from petsc4py import PETSc

HOW_TO_GET_PETSC = "install fe_ddtv into a Firedrake environment (the README shows how)"

#: A context without effect. It is made once, because small solves enter it many times.
DO_NOTHING = nullcontext()


def petsc(purpose: str, arguments: Iterable[str] | None = None) -> ModuleType:
    """Return ``petsc4py.PETSc``, started with the command line, or say what `purpose` needs."""
    if "petsc4py.PETSc" not in sys.modules:
        _start(purpose, sys.argv[1:] if arguments is None else arguments)
    from petsc4py import PETSc

    return PETSc


def _start(purpose: str, arguments: Iterable[str]) -> None:
    """Start PETSc for a program that did not ask for it, and so disturb that program little."""
    try:
        import petsc4py
    except ImportError as error:
        raise ImportError(f"{purpose} needs PETSc: {HOW_TO_GET_PETSC}") from error
    words = sys.argv[:1]
    # PETSc would report as unused the options that we read before it started.
    if "options_left" not in os.environ.get("PETSC_OPTIONS", ""):
        words += ["-options_left", "0"]
    # We read options files ourselves, because PETSc reads only plain text. The separator around a
    # file's words has to be an option, so we repeat one that is passed anyway.
    words += with_files_read(arguments, separator="-no_signal_handler")
    # The program keeps its own signal handlers.
    words.append("-no_signal_handler")
    petsc4py.init(words)


def running_petsc() -> ModuleType | None:
    """Return ``petsc4py.PETSc`` if the program has started it, else None."""
    module = sys.modules.get("petsc4py.PETSc")
    return module if module is not None and module.Sys.isInitialized() else None


def event(name: str) -> AbstractContextManager[object]:
    """Return a context that ``-log_view`` times as ``DDTV<name>``, if PETSc is running."""
    PETSc = running_petsc()
    # PETSc's log is not thread-safe.
    if PETSc is None or threading.current_thread() is not threading.main_thread():
        return DO_NOTHING
    return PETSc.Log.Event(f"DDTV{name}")


def after_cleanup(comm: MPI.Intracomm | None) -> MPI.Intracomm | PETSc.Comm:
    """Free the PETSc objects that were dropped on a communicator, and return it for a new object.

    None stands for ``COMM_SELF``.
    """
    module = petsc("a PETSc object")
    chosen = comm or module.COMM_SELF
    module.garbage_cleanup(chosen)
    return chosen
