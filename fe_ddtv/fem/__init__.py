"""The Firedrake front end."""

from importlib.util import find_spec

if find_spec("firedrake") is None:
    raise ImportError(
        "meshes and Functions need Firedrake: install fe_ddtv into a Firedrake environment, or run "
        "`make shell` in the source tree to build one. Arrays and files work without it."
    )

from .pixels import PixelMesh, to_array, to_function
from .problem import TVProblem
from .solver import TVSolver

__all__ = ["PixelMesh", "TVProblem", "TVSolver", "to_array", "to_function"]
