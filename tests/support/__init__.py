"""What the tests share: oracles, data and short ways to call the solver."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[2]
# A child must not inherit this process's place in an MPI job.
_JOB = ("OMPI_COMM_WORLD", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "PMIX_", "PMI_")
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(_JOB)}
ENVIRONMENT |= {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
