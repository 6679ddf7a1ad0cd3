"""The Firedrake front end."""

from .version import require_firedrake

require_firedrake()

from .pixels import PixelMesh, to_array, to_function  # noqa: E402
from .problem import TVProblem  # noqa: E402
from .solver import TVSolver  # noqa: E402

__all__ = ["PixelMesh", "TVProblem", "TVSolver", "to_array", "to_function"]
