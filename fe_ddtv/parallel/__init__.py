"""Threads, ranks and PETSc."""

from .communicator import Link, Ranks, Route
from .errors import collective, require_same
from .threads import ThreadPool

__all__ = ["Ranks", "Link", "Route", "ThreadPool", "collective", "require_same"]
