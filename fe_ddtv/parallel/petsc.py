"""Start PETSc when it is needed, and use its log and its garbage collector."""

import os
import sys
import threading
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

from .arguments import with_files_read

HOW_TO_GET_PETSC = "install fe_ddtv into a Firedrake environment (the README shows how)"


def petsc(purpose: str, arguments: Iterable[str] | None = None) -> Any:
    """Return ``petsc4py.PETSc``, started with the command line, or say what `purpose` needs."""
    if "petsc4py.PETSc" not in sys.modules:
        try:
            import petsc4py
        except ImportError as error:
            raise ImportError(f"{purpose} needs PETSc: {HOW_TO_GET_PETSC}") from error
        words = sys.argv[1:] if arguments is None else arguments
        # PETSc reads only plain text from a file, and takes only a key for a separator.
        words = with_files_read(words, separator="-no_signal_handler")
        # The program did not ask for PETSc: its signals stay its own, and options that were read
        # before now must not be called unused.
        asked = "options_left" in os.environ.get("PETSC_OPTIONS", "")
        quiet = [] if asked else ["-options_left", "0"]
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


def after_cleanup(comm: Any) -> Any:
    """Return the communicator for a new PETSc object, having freed those dropped on it."""
    PETSc = petsc("a PETSc object")
    comm = comm or PETSc.COMM_SELF
    PETSc.garbage_cleanup(comm)
    return comm
