"""Dirichlet conditions, as values at nodes or on faces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ..parallel.communicator import Ranks
from .elements import SubDomain, boundary_part, element_of
from .spaces import mesh_of

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry
    from firedrake.mesh import MeshGeometry
    from ufl.core.expr import Expr


class Nodes:
    """The nodes on this rank that a condition fixes.

    All ranks must have the same arrays in their arguments. This class hides one that differs.
    """

    def __init__(self, indices: np.ndarray) -> None:
        self.indices = indices


class Condition(NamedTuple):
    """What a DirichletBC says, in a tuple that can be searched and copied as an expression can.

    Attributes
    ----------
    component, value
        The component of u that is prescribed, or None for all, and its value.
    sub_domain
        The faces on which a condition without `nodes` acts, as is usual in DG. Otherwise None.
    nodes
        The nodes that the condition fixes, or None.
    """

    component: int | None
    value: Expr
    sub_domain: SubDomain | None
    nodes: Nodes | None


def conditions_of(
    bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None, u: fd.Function
) -> list[Condition]:
    """Return the value of ``bcs=`` as a list, or say what is wrong with it."""
    if bcs is None:
        return []
    if not isinstance(bcs, list | tuple):
        bcs = [bcs]
    label, _ = element_of(u)
    conditions = []
    for bc in bcs:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}")
        space = bc.function_space()
        component = space.component if u.ufl_shape else None
        whole = space if component is None else space.parent
        if whole.mesh() is not mesh_of(u) or whole.ufl_element() != u.ufl_element():
            raise ValueError("bcs must be on the space of u, or on one of its components")
        if label.startswith("DG") and not _chooses_nodes(bc):
            conditions.append(Condition(component, _value_of(bc), bc.sub_domain, None))
        else:
            nodes = Nodes(np.asarray(bc.nodes, int).ravel())
            conditions.append(Condition(component, _value_of(bc), None, nodes))
    return conditions


def on_faces(conditions: list[Condition]) -> list[Condition]:
    """Return the conditions that add the jump to their value to the total variation."""
    return [condition for condition in conditions if condition.nodes is None]


def _chooses_nodes(bc: fd.DirichletBC) -> bool:
    """Tell whether a condition in DG has nodes. Firedrake's own search finds none, and warns."""
    assigned = len(vars(bc).get("nodes", ()))
    return _overrides(bc, "nodes") or bool(Ranks(bc.function_space().comm).max(assigned))


def _overrides(bc: fd.DirichletBC, name: str) -> bool:
    return getattr(type(bc), name) is not getattr(fd.DirichletBC, name)


def _value_of(bc: fd.DirichletBC) -> Expr:
    """Return the expression that was given, and not its interpolant, whose trace differs in DG."""
    if _overrides(bc, "function_arg"):
        return bc.function_arg
    try:
        return bc._function_arg_update.func.__self__.operand
    except AttributeError:  # Firedrake has not interpolated the value
        return bc.function_arg


def nodal_values(conditions: list[Condition], space: WithGeometry) -> fd.Function:
    """Return a Function in `space` with the prescribed values, and NaN at the other nodes."""
    values = fd.Function(space)
    rows = values.dat.data.reshape(-1, space.value_size)
    fixed = np.zeros(rows.shape, bool)
    for component, value, _, nodes in conditions:
        if nodes is None:
            continue
        part = space if component is None else space.sub(component)
        # Assigning a number to the dofs of CR would give another value.
        given = fd.Function(part).interpolate(_filled(value, part.value_shape)).dat.data_ro
        owned = nodes.indices[nodes.indices < len(rows)]
        columns = slice(None) if component is None else slice(component, component + 1)
        rows[owned, columns] = given.reshape(-1, part.value_size)[owned]
        fixed[owned, columns] = True
    _require_finite(rows, space.mesh())
    rows[~fixed] = np.nan
    return values


def face_values(conditions: list[Condition], points: WithGeometry, test: Expr) -> np.ndarray:
    """Return the prescribed values as a row for each dof of `points`, and NaN on other faces.

    `test` is a test function on those points, with the shape of u.
    """
    mesh = points.mesh()
    size = test.function_space().value_size
    values = np.full((points.dof_dset.size, size), np.nan)
    for component, value, sub_domain, _ in conditions:
        if sub_domain is None:
            continue
        if component is not None:
            raise ValueError("with DG0 and DG1, bcs must prescribe all components of u")
        for ds in boundary_part(mesh, points, sub_domain):
            areas = fd.assemble(fd.TestFunction(points) * ds).dat.data_ro
            sums = fd.assemble(fd.inner(_filled(value, test.ufl_shape), test) * ds).dat.data_ro
            there = areas > 0
            _require_finite(sums[there], mesh)
            values[there] = sums.reshape(-1, size)[there] / areas[there, np.newaxis]
    return values


def _filled(value: Expr, shape: tuple[int, ...]) -> Expr:
    """Return a scalar as a tensor of `shape`. A literal zero would vanish from a form."""
    if value.ufl_shape == shape and not isinstance(value, ufl.classes.Zero):
        return value
    return fd.Constant(np.full(shape, 0.0 if value.ufl_shape else float(value)))


def _require_finite(values: np.ndarray, mesh: MeshGeometry) -> None:
    if Ranks(mesh.comm).max(not np.isfinite(values).all()):
        raise ValueError("bcs hold NaN or infinity")
