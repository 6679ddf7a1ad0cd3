"""The methods, one to a file. `fe_ddtv.citations` has the full references of the five papers."""

from ..local import LOCAL_SOLVERS, local_solver_class
from ..options.parsing import class_paths, load_class
from .base import DecompositionMethod, Method
from .whole_domain import on_whole_domain

__all__ = ["METHODS", "DecompositionMethod", "Method", "method_class"]

#: The values of ``ddtv_type``. A class is imported only when it is chosen.
METHODS = class_paths(
    "fe_ddtv.methods",
    "auto primal_dual_substructuring primal_substructuring dual_schwarz fast_block_jacobi "
    "dual_decomposition primal_schwarz stitching bregman two_level",
)
METHODS |= LOCAL_SOLVERS


def method_class(name: str | type) -> type[Method]:
    """Return the class that a value of ``ddtv_type`` names."""
    if name in LOCAL_SOLVERS:
        return on_whole_domain(local_solver_class(name))
    return load_class(name, METHODS, Method, "ddtv_type")
