"""The local problem that the decomposition methods share, and its solvers."""

from .base import Iteration, LocalSolveError, LocalSolver
from .group import LOCAL_SOLVERS, JoinedSolves, LocalSolves, local_solver_class
from .problem import LocalProblem

__all__ = [
    "LOCAL_SOLVERS",
    "Iteration",
    "JoinedSolves",
    "LocalProblem",
    "LocalSolveError",
    "LocalSolver",
    "LocalSolves",
    "local_solver_class",
]
