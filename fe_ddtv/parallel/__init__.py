"""Threads, ranks and PETSc."""

from .communicator import Communicator, Ranks, Route
from .errors import collective, require_same
from .links import Link, Links
from .threads import ThreadPool

__all__ = [
    "Communicator",
    "Ranks",
    "Link",
    "Links",
    "Route",
    "ThreadPool",
    "collective",
    "require_same",
]
