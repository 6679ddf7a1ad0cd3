"""UFL expressions as numbers, or as values at nodes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from ufl.classes import Argument, Condition, ConstantValue, Expr, Label, MultiIndex, ScalarValue
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from ..parallel.communicator import Ranks
from .spaces import dg0_space, is_like, require_dg0, shaped

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry
    from firedrake.mesh import MeshGeometry


def _is_real(value: object) -> bool:
    """Tell whether a value is a Function in the Real space, with one value for the whole mesh."""
    return isinstance(value, fd.Function) and value.ufl_element().family() == "Real"


def _is_cellwise(value: object) -> bool:
    return isinstance(value, fd.Function) and not _is_real(value)


def is_uniform(value: object) -> bool:
    """Tell whether a value is an expression of Constants alone."""
    return isinstance(value, Expr) and all(
        isinstance(part, ConstantValue | MultiIndex | Label) or _is_real(part)
        for part in traverse_unique_terminals(value)
    )


def varies(value: object) -> bool:
    """Tell whether an argument is meant to have a value per cell, and not to be one number."""
    if isinstance(value, Expr):
        return bool(value.ufl_shape) or not is_uniform(value)
    return bool(getattr(value, "shape", ()))


def require_values(value: object, name: str, dg0: bool) -> None:
    """Refuse all but an expression or a Function. With `dg0`, a Function must be in DG0."""
    if dg0 and (_is_cellwise(value) or not isinstance(value, Expr)):
        require_dg0(value, name, " or a UFL expression")
    if not isinstance(value, Expr):
        raise TypeError(
            f"{name} must be a Function or a UFL expression, not {type(value).__name__}"
        )
    has_argument = any(isinstance(part, Argument) for part in traverse_unique_terminals(value))
    if has_argument or value.ufl_free_indices:
        raise ValueError(f"{name} must have no test or trial function, and no free index")


def lives_on(value: Expr, mesh: MeshGeometry) -> bool:
    """Tell whether all that varies in an expression is on `mesh`."""
    return all(
        set(extract_domains(part)) <= {mesh}
        for part in traverse_unique_terminals(value)
        if not isinstance(part, ConstantValue) and not _is_real(part)
    )


def indicator_if_condition(value: Expr) -> Expr:
    """Return a condition as 1 where it holds and 0 elsewhere, and any other value as it is."""
    return fd.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value


def numeric(value: Expr) -> Expr:
    """Return an expression, with a condition as 1 or 0, and with Constants for Real Functions.

    A Real Function may be on another mesh than u. A Constant can be used on any mesh.
    """
    value = indicator_if_condition(value)
    reals = [part for part in traverse_unique_terminals(value) if _is_real(part)]
    return fd.replace(value, {part: fd.Constant(_values(part)) for part in reals})


def interpolated(value: Expr, name: str, space: WithGeometry) -> fd.Function:
    """Return an expression at the nodes of a scalar `space`, and a Function there as it is."""
    if _is_cellwise(value) and is_like(value, space):
        return value
    target = shaped(space.mesh(), space.ufl_element(), value.ufl_shape)
    try:
        return fd.Function(target).interpolate(numeric(value))
    except Exception as error:  # the form compiler raises all kinds
        place = "a node" if space.ufl_element().embedded_superdegree else "the centre of a cell"
        raise ValueError(f"{name} has no value at {place}: {error!r}") from error


def as_numbers(value: object, name: str, mesh: MeshGeometry) -> Any:
    """Return an argument with numbers in place of its expressions. Collective.

    Whatever else the caller has passed is left as it is, for the model to check.
    """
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
    # A rank may have no cell.
    first_rows = np.concatenate(Ranks(mesh.comm).gather(rows[:1]))
    return first_rows[0].tolist()


def outline(value: object) -> object:
    """Return what all ranks must agree on: of an expression, its operators and its numbers."""
    if isinstance(value, list | tuple):
        return [outline(part) for part in value]
    if not isinstance(value, Expr):
        return value
    parts = [_outline_of(part) for part in unique_pre_traversal(value)]
    return parts if len(parts) > 1 else parts[0]


def _outline_of(part: Expr) -> object:
    if isinstance(part, fd.Constant) or _is_real(part):
        return _values(part)
    return float(part) if isinstance(part, ScalarValue) else type(part)


def _values(constant: fd.Constant | fd.Function) -> float | list[float]:
    return constant.dat.data_ro.reshape(constant.ufl_shape).tolist()


def terminals(value: object) -> list[object]:
    """Return the Functions, Constants and numbers that an argument is made of."""
    if isinstance(value, list | tuple):
        return [leaf for part in value for leaf in terminals(part)]
    return list(traverse_unique_terminals(value)) if isinstance(value, Expr) else [value]


def substituted(value: object, values: Mapping[int, object]) -> Any:
    """Return an argument with other `values` for those of its `terminals` that have these ids."""
    if isinstance(value, list | tuple):
        parts = [substituted(part, values) for part in value]
        if hasattr(value, "_make"):  # a named tuple
            return value._make(parts)
        return type(value)(parts)
    if id(value) in values:
        return values[id(value)]
    if not isinstance(value, Expr):
        return value
    leaves = traverse_unique_terminals(value)
    return fd.replace(value, {leaf: values[id(leaf)] for leaf in leaves if id(leaf) in values})
