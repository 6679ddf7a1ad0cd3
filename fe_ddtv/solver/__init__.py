"""The solver: it chooses the method, runs its loop, and reports."""

from .solver import Solver

__all__ = ["Solver"]
