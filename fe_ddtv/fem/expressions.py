"""UFL expressions as numbers, or as values at nodes."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Argument, Condition, ConstantValue, Expr, Label, MultiIndex, ScalarValue
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from ..parallel.communicator import Ranks
from .spaces import dg0_space, is_like, mesh_of, require_dg0, shaped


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


def require_values(value: Any, name: str, mesh: Any, dg0: bool) -> bool:
    """Refuse all but a Function, perhaps in `dg0`, or an expression; tell if it lives on `mesh`."""
    if dg0 and (_is_cellwise(value) or not isinstance(value, Expr)):
        require_dg0(value, name, " or a UFL expression")
        return mesh_of(value) is mesh
    if not isinstance(value, Expr):
        raise TypeError(
            f"{name} must be a Function or a UFL expression, not {type(value).__name__}"
        )
    parts = list(traverse_unique_terminals(value))
    if any(isinstance(part, Argument) for part in parts) or value.ufl_free_indices:
        raise ValueError(f"{name} must have no test or trial function, and no free index")
    return all(
        set(extract_domains(part)) <= {mesh}
        for part in parts
        if not isinstance(part, ConstantValue) and not _is_real(part)
    )


def numeric(value: Any) -> Any:
    """Return an expression, with a condition as 1 or 0, and with Constants for Real Functions.

    Those are on no mesh, and so on any.
    """
    value = fd.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value
    reals = [part for part in traverse_unique_terminals(value) if _is_real(part)]
    return fd.replace(value, {part: fd.Constant(_values(part)) for part in reals})


def interpolated(value: Any, name: str, space: Any) -> Any:
    """Return an expression at the nodes of a scalar `space`, and a Function there as it is."""
    if _is_cellwise(value) and is_like(value, space):
        return value
    target = shaped(space.mesh(), space.ufl_element(), value.ufl_shape)
    try:
        return fd.Function(target).interpolate(numeric(value))
    except Exception as error:  # the form compiler raises all kinds
        place = "a node" if space.ufl_element().embedded_superdegree else "the centre of a cell"
        raise ValueError(f"{name} has no value at {place}: {error!r}") from error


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
    rows = interpolated(value, name, dg0_space(mesh)).dat.data_ro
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


def substituted(value: Any, values: Mapping[int, Any]) -> Any:
    """Return an argument with other `values` for those of its `terminals` that have these ids."""
    if isinstance(value, list | tuple):
        parts = [substituted(part, values) for part in value]
        return getattr(value, "_make", type(value))(parts)
    if id(value) in values or not isinstance(value, Expr):
        return values.get(id(value), value)
    parts = traverse_unique_terminals(value)
    return fd.replace(value, {part: values[id(part)] for part in parts if id(part) in values})
