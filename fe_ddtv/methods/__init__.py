"""The methods, one to a file. `fe_ddtv.citations` has the full references of the five papers."""

from collections.abc import Mapping
from contextlib import suppress
from typing import cast

from ..local import LOCAL_SOLVERS, local_solver_class
from ..options import Option
from ..options.parsing import class_paths, load_class
from .base import DecompositionMethod, Method
from .whole_domain import on_whole_domain

__all__ = ["METHODS", "DecompositionMethod", "Method", "declared_options", "method_class"]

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


def declared_options(given: Mapping[str, object]) -> list[Option]:
    """Return the own options of the method and the local solver that ``solver_parameters`` name."""
    kinds: list[type] = []
    sub_type = given.get("ddtv_sub_type")
    # A name that is wrong is reported when it is used.
    with suppress(TypeError, ValueError):
        kinds.append(method_class(cast(str, given.get("ddtv_type", "auto"))))
        sub_type = sub_type or getattr(kinds[0], "sub_type", None)
    if sub_type:
        with suppress(TypeError, ValueError):
            kinds.append(local_solver_class(cast(str, sub_type)))
    bases = [base for kind in kinds for base in reversed(kind.__mro__)]
    return [option for base in bases for option in vars(base).get("declared_options", ())]
