"""From a command line to an exit status: pair inputs with outputs, and run each pair."""

import io
import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..options.options import command_line
from ..parallel.communicator import Communicator, world
from ..result import ConvergenceError, ConvergenceWarning
from .arguments import parse
from .console import Console

if TYPE_CHECKING:
    from mpi4py import MPI

# The exit statuses.
FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3


class _Files(NamedTuple):
    """The files of one job."""

    source: Path
    destination: Path
    plot: Path | None


def run(argv: Sequence[str]) -> int:
    """Do what the arguments say, and return the exit status."""
    try:
        comm = world()
    except ImportError as error:
        Console(prints=True).error(str(error), BAD_INPUT)
        return BAD_INPUT
    console = Console(prints=comm is None or comm.rank == 0, as_json="--json" in argv)
    # Failures are reported on a communicator of their own, whatever the ranks were doing.
    failures = None if comm is None else comm.Dup()
    with warnings.catch_warnings():
        for category in (UserWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = console.show_warning
        status = _attempt(console, failures, partial(_run_all, argv, comm, console, failures))
    if failures is not None:
        failures.Free()
    return status


def _run_all(
    argv: Sequence[str], comm: Communicator, console: Console, failures: Communicator
) -> int:
    """Run every job, even after one has failed, and return the gravest exit status."""
    try:
        with nullcontext() if console.prints else redirect_stdout(io.StringIO()):
            arguments = parse(argv)
    except SystemExit:  # --help or --version
        return 0

    from ..io.output import on_root
    from ..kernels.generator.machine import before_compiling
    from .job import Job

    def restore(files: _Files) -> int:
        summary = Job(arguments, files.source, files.destination, files.plot, comm).run(console)
        console.summary(summary)
        return 0 if summary["converged"] else NOT_CONVERGED

    before_compiling.append(console.compiling)
    try:
        with _solver_options(arguments.solver):
            several = len(arguments.inputs) > 1
            statuses = [
                _attempt(console, failures, partial(restore, files), files.source, named=several)
                for files in on_root(comm, partial(_paths, arguments))
            ]
    finally:
        before_compiling.clear()
    return min(filter(None, statuses), default=0)


@contextmanager
def _solver_options(words: list[str]) -> Iterator[None]:
    """Show these options, and none of our flags, to the solver and to PETSc if that starts."""
    program = sys.argv
    # PETSc would list as unused the options that the solver has read without it.
    sys.argv = [*program[:1], "-options_left", "0", *words]
    try:
        with command_line(words):
            yield
    finally:
        sys.argv = program


def _paths(arguments: Namespace) -> list[_Files]:
    """Return the input, output and plot of each job. Create the folder that they go into."""
    from ..io.formats import format_named, is_zarr
    from ..io.staging import check_destination

    inputs = [Path(name) for name in arguments.inputs]
    output = Path(arguments.output)
    named_like_a_file = format_named(output) is not None
    if len(inputs) == 1:
        stack = inputs[0].is_dir() and not is_zarr(inputs[0])
        folder = output.is_dir() or arguments.output.endswith(("/", os.sep))
        if stack or named_like_a_file or not folder:
            return [_Files(inputs[0], output, arguments.plot)]
    elif named_like_a_file or output.is_file():
        # So that a forgotten OUT after *.png costs no picture, even with --overwrite.
        raise ValueError(f"with several inputs the last name must be a folder, not {output}")

    jobs: dict[str, _Files] = {}
    for source in inputs:
        name = Path(os.path.abspath(source)).name
        plot = arguments.plot
        if name in jobs:
            other = jobs[name].source
            raise ValueError(f"{other} and {source} would both become {output / name}")
        if plot and len(inputs) > 1:
            plot = plot.with_stem(f"{plot.stem}-{name}")
        jobs[name] = _Files(source, output / name, plot)
    if not output.is_dir():
        check_destination(output, overwrite=False, folder=())
        output.mkdir()
    return list(jobs.values())


def _attempt(
    console: Console,
    comm: Communicator,
    task: Callable[[], int],
    source: Path | None = None,
    named: bool = False,
) -> int:
    """Run a task, and turn its failure into one line and an exit status.

    If `named` is true, the line names the `source` that the task works on.
    """
    try:
        return task()
    except Exception as error:
        if os.environ.get("FE_DDTV_TRACEBACK"):
            sys.excepthook(type(error), error, error.__traceback__)
        status, message = _explained(error)
    if named and str(source) not in message:
        message = f"{source}: {message}"
    if comm is not None and not _all_arrive(comm):
        Console(prints=True).error(f"on rank {comm.rank}: {message}", status)
        comm.Abort(status)
    console.error(message, status, source)
    return status


def _explained(error: Exception) -> tuple[int, str]:
    """Return the exit status and the message for an error."""
    if isinstance(error, ConvergenceError):
        return NOT_CONVERGED, str(error)
    if isinstance(error, FileNotFoundError) and error.filename:
        return BAD_INPUT, f"cannot read {error.filename}: {error.strerror}"
    if isinstance(error, ValueError | TypeError | ImportError):
        return BAD_INPUT, str(error)
    if isinstance(error, MemoryError):
        return FAILED, f"out of memory. {error}"
    if isinstance(error, OSError):
        return FAILED, str(error)
    return FAILED, f"{type(error).__name__}: {error} (FE_DDTV_TRACEBACK=1 shows where)"


def _all_arrive(comm: MPI.Intracomm, seconds: float = 10) -> bool:
    """Tell whether every rank has failed too. If not, the others are waiting for this one."""
    request = comm.Ibarrier()
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True
