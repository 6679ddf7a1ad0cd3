"""Threads, ranks and PETSc."""

from .communicator import Layout, Link, Route
from .errors import collective, require_same
from .threads import Team

__all__ = ["Layout", "Link", "Route", "Team", "collective", "require_same"]
