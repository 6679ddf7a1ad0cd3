"""The Firedrake front end."""

from .version import require_firedrake

require_firedrake()

from .pixels import PixelMesh, to_array, to_function
from .problem import TVProblem
from .solver import TVSolver

__all__ = ["PixelMesh", "TVProblem", "TVSolver", "to_array", "to_function"]
