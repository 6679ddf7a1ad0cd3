import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A child must not inherit this process's place in an MPI job.
_JOB = ("OMPI_COMM_WORLD", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "PMIX_", "PMI_")
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(_JOB)}
ENVIRONMENT |= {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}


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
