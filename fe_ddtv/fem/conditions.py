"""Dirichlet conditions, as values at nodes or on faces."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ..parallel.communicator import Ranks
from .elements import boundary_part


class Condition(NamedTuple):
    """What a DirichletBC says. Unlike that, it can be searched and copied as an expression can."""

    component: int | None
    value: Any
    sub_domain: Any


def conditions_of(bcs: Any, u: Any) -> list[Condition]:
    """Return the value of ``bcs=`` as a list, or say what is wrong with it."""
    conditions = []
    for bc in [] if bcs is None else bcs if isinstance(bcs, list | tuple) else [bcs]:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}")
        space = bc.function_space()
        component = space.component if u.ufl_shape else None
        whole = space if component is None else space.parent
        if whole.mesh() is not u.function_space().mesh() or whole.ufl_element() != u.ufl_element():
            raise ValueError("bcs must be on the space of u, or on one of its components")
        conditions.append(Condition(component, _value_of(bc), bc.sub_domain))
    return conditions


def _value_of(bc: Any) -> Any:
    """Return the expression itself if there is one: in DG its interpolant has another trace."""
    try:
        return bc._function_arg_update.func.__self__.operand
    except AttributeError:
        return bc.function_arg


def nodal_values(conditions: list[Condition], space: Any) -> Any:
    """Return a Function in `space` with the prescribed values, and NaN at the other nodes."""
    values, marks = fd.Function(space), fd.Function(space)
    for component, value, sub_domain in conditions:
        part = space if component is None else space.sub(component)
        # Assigning a number to the dofs of CR would give another value.
        value = fd.Function(part).interpolate(_filled(value, part.value_shape))
        fd.DirichletBC(part, value, sub_domain).apply(values)
        fd.DirichletBC(part, fd.Function(part).assign(1.0), sub_domain).apply(marks)
    _require_finite(values.dat.data_ro, space.mesh())
    values.dat.data[marks.dat.data_ro == 0] = np.nan
    return values


def face_values(conditions: list[Condition], points: Any, test: Any) -> np.ndarray:
    """Return the prescribed values as a row for each dof of `points`, and NaN on other faces.

    `test` is a test function on those points, with the shape of u.
    """
    mesh, size = points.mesh(), test.function_space().value_size
    values = np.full((points.dof_dset.size, size), np.nan)
    for component, value, sub_domain in conditions:
        if component is not None:
            raise ValueError("with DG0 and DG1, bcs must prescribe all components of u")
        for ds in boundary_part(mesh, points, sub_domain):
            areas = fd.assemble(fd.TestFunction(points) * ds).dat.data_ro
            sums = fd.assemble(fd.inner(_filled(value, test.ufl_shape), test) * ds).dat.data_ro
            there = areas > 0
            _require_finite(sums[there], mesh)
            values[there] = sums.reshape(-1, size)[there] / areas[there, np.newaxis]
    return values


def _filled(value: Any, shape: tuple[int, ...]) -> Any:
    """Return a scalar as a tensor of `shape`. A literal zero would vanish from a form."""
    if value.ufl_shape == shape and not isinstance(value, ufl.classes.Zero):
        return value
    return fd.Constant(np.full(shape, 0.0 if value.ufl_shape else float(value)))


def _require_finite(values: np.ndarray, mesh: Any) -> None:
    if Ranks(mesh.comm).max(not np.isfinite(values).all()):
        raise ValueError("bcs hold NaN or infinity")
