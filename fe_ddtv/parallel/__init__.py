"""Threads, ranks and PETSc."""

from .communicator import Ranks, Route
from .errors import collective, require_same
from .links import Link, Links
from .threads import ThreadPool

__all__ = ["Ranks", "Link", "Links", "Route", "ThreadPool", "collective", "require_same"]
