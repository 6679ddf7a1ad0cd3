"""UFL expressions as numbers, or as a value per cell."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Argument, Condition, ConstantValue, Expr, Label, MultiIndex, ScalarValue
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from ..parallel.communicator import Ranks
from .spaces import dg0_space, mesh_of, require_dg0


def _is_real(value: Any) -> bool:
    """Tell a Function in the Real space, which has one value for the whole mesh."""
    return isinstance(value, fd.Function) and value.ufl_element().family() == "Real"


def _is_cellwise(value: Any) -> bool:
    return isinstance(value, fd.Function) and not _is_real(value)


def is_uniform(value: Any) -> bool:
    """Tell an expression of Constants alone."""
    return isinstance(value, Expr) and all(
        isinstance(part, ConstantValue | MultiIndex | Label) or _is_real(part)
        for part in traverse_unique_terminals(value)
    )


def varies(value: Any) -> bool:
    """Tell what is meant to have a value per cell from a number."""
    if isinstance(value, Expr):
        return bool(value.ufl_shape) or not is_uniform(value)
    return bool(getattr(value, "shape", ()))


def require_cell_values(value: Any, name: str, mesh: Any) -> bool:
    """Refuse all but a DG0 Function or an expression, and tell whether it lives on `mesh`."""
    if _is_cellwise(value) or not isinstance(value, Expr):
        require_dg0(value, name, " or a UFL expression")
        return mesh_of(value) is mesh
    parts = list(traverse_unique_terminals(value))
    if any(isinstance(part, Argument) for part in parts) or value.ufl_free_indices:
        raise ValueError(f"{name} must have no test or trial function, and no free index")
    return all(
        set(extract_domains(part)) <= {mesh}
        for part in parts
        if not isinstance(part, ConstantValue) and not _is_real(part)
    )


def in_cells(value: Any, name: str, mesh: Any) -> Any:
    """Return a DG0 Function as it is, and an expression at the centre of each cell. Collective."""
    if _is_cellwise(value):
        return value
    value = fd.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value
    # As Constants, values in the Real space are on no mesh, and so on any.
    reals = [part for part in traverse_unique_terminals(value) if _is_real(part)]
    value = fd.replace(value, {part: fd.Constant(_values(part)) for part in reals})
    try:
        return fd.Function(dg0_space(mesh, value.ufl_shape)).interpolate(value)
    except Exception as error:  # the form compiler raises all kinds
        raise ValueError(f"{name} has no value at the centre of a cell: {error!r}") from error


def as_numbers(value: Any, name: str, mesh: Any) -> Any:
    """Return a number, or tuples of them, with each expression evaluated. Collective."""
    if isinstance(value, list | tuple):
        return tuple(as_numbers(part, name, mesh) for part in value)
    if not isinstance(value, Expr):
        return value
    if not is_uniform(value) or len(value.ufl_shape) > 1:
        raise TypeError(f"{name} takes numbers and Constants, and cannot vary over the mesh")
    if isinstance(value, fd.Constant | fd.Function):
        return _values(value)
    # UFL's own float() knows few operators, and recurses without end on the others.
    rows = in_cells(value, name, mesh).dat.data_ro
    return np.concatenate(Ranks(mesh.comm).gather(rows[:1]))[0].tolist()


def outline(value: Any) -> Any:
    """Return what all ranks must agree on: of an expression, its operators and its numbers."""
    if isinstance(value, list | tuple):
        return [outline(part) for part in value]
    if not isinstance(value, Expr):
        return value
    parts = [_outline_of(part) for part in unique_pre_traversal(value)]
    return parts if len(parts) > 1 else parts[0]


def _outline_of(part: Any) -> Any:
    if isinstance(part, fd.Constant) or _is_real(part):
        return _values(part)
    return float(part) if isinstance(part, ScalarValue) else type(part)


def _values(constant: Any) -> Any:
    return constant.dat.data_ro.reshape(constant.ufl_shape).tolist()


def terminals(value: Any) -> list[Any]:
    """Return the Functions, Constants and numbers that an argument is made of."""
    if isinstance(value, list | tuple):
        return [leaf for part in value for leaf in terminals(part)]
    return list(traverse_unique_terminals(value)) if isinstance(value, Expr) else [value]
