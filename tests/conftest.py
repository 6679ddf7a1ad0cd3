import gc
import subprocess
import sys

import pytest
from support import ENVIRONMENT

# Compiling makes many small objects, and collecting them often takes a fifth of the time.
gc.set_threshold(100_000)
# Compilers recurse, and Python maps a piece of stack anew whenever they cross the end of the last.
# A frame of just over 1 MiB gets a piece of 2 MiB, whose rest serves them.
pytest.Function.runtest.__code__ = pytest.Function.runtest.__code__.replace(co_stacksize=2**17)


def pytest_collection_finish():
    gc.freeze()  # the libraries that have been imported by now hold no garbage


@pytest.fixture
def run(tmp_path):
    """Run ``python *arguments`` in an empty folder, under mpiexec if `ranks` is above 1."""

    def run(*arguments, ranks=1, check=True, env=None, timeout=200, **options):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        done = subprocess.run(
            [*launcher, sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env=ENVIRONMENT | (env or {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
            **options,
        )
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def three(comm):
    """Of four ranks, the first three together, and the last alone."""
    part = comm.Split(comm.rank // 3)
    yield part
    part.Free()


@pytest.fixture
def tape():
    from pyadjoint import pause_annotation, set_working_tape

    with set_working_tape() as tape:
        yield tape
    pause_annotation()
