"""Recognise the dofs of a Function, and make the spaces that go with it."""

from __future__ import annotations

from math import prod
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from ufl import identity_pullback

if TYPE_CHECKING:
    from finat.ufl import FiniteElementBase
    from firedrake.functionspaceimpl import WithGeometry
    from firedrake.mesh import MeshGeometry


def require_function(function: fd.Function, name: str, wanted: str) -> None:
    """Refuse anything but a real Function on one space, with a dof for each component at a node."""
    if not isinstance(function, fd.Function):
        raise TypeError(f"{name} must be a Function in {wanted}, not {type(function).__name__}")
    if type(function.ufl_element()) is fd.MixedElement:
        raise ValueError(f"{name} must be in {wanted}, and not mixed; pass one of its subfunctions")
    if not mesh_of(function).topological_dimension:
        raise ValueError(f"{name} is on a VertexOnlyMesh, which has no faces to jump across")
    if np.iscomplexobj(function.dat.data_ro):
        raise TypeError("fe_ddtv needs a Firedrake built for real numbers")


def is_like(function: fd.Function, space: WithGeometry) -> bool:
    """Tell whether each component of a Function is in the scalar `space`, with the same dofs."""
    element = scalar_element(function)
    wanted = space.ufl_element()
    # The element of constants has several names.
    both_constant = element.embedded_superdegree == 0 and wanted.embedded_superdegree == 0
    return (
        (element == wanted or both_constant)
        and element.pullback == identity_pullback
        and function.dat.cdim == prod(function.ufl_shape)
        and function.function_space().node_set is space.node_set
    )


def scalar_element(function: fd.Function) -> FiniteElementBase:
    """Return the element of one component of a Function."""
    element = function.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


def require_dg0(function: fd.Function, name: str, other: str = "") -> None:
    """Refuse anything but a real Function whose dofs are its cells' values."""
    require_function(function, name, f"DG0{other}")
    if not is_like(function, dg0_space(mesh_of(function))):
        raise ValueError(
            f"{name} must be in DG0, with one value per cell, but its element is "
            f'{function.ufl_element()}; project it into FunctionSpace(mesh, "DG", 0) first'
        )


def mesh_of(function: fd.Function) -> MeshGeometry:
    """Return a Function's mesh."""
    return function.function_space().mesh()


def shaped(mesh: MeshGeometry, element: FiniteElementBase, shape: tuple[int, ...]) -> WithGeometry:
    """Return the space with a copy of `element` for each entry of a tensor of that `shape`."""
    if len(shape) == 1:
        element = fd.VectorElement(element, dim=shape[0])
    elif shape:
        element = fd.TensorElement(element, shape=shape)
    return fd.FunctionSpace(mesh, element)


def dg0_space(mesh: MeshGeometry, shape: tuple[int, ...] = ()) -> WithGeometry:
    """Return DG0 on `mesh`, or one copy per channel if `shape` is not empty."""
    space = fd.FunctionSpace(mesh, "DG", 0)
    return shaped(mesh, space.ufl_element(), shape) if shape else space


def rt0_space(mesh: MeshGeometry, shape: tuple[int, ...] = ()) -> WithGeometry:
    """Return RT0 on `mesh`, or one copy per channel if `shape` is not empty."""
    cell = mesh.ufl_cell()
    dimension = mesh.topological_dimension
    is_curve = dimension == 1 and mesh.geometric_dimension > 1
    if cell.cellname == "hexahedron" or is_curve:
        raise NotImplementedError(
            "p is not available: Firedrake has no RT0 on curves, or on hexahedra unless extruded"
        )
    if dimension < mesh.geometric_dimension:
        try:
            mesh.cell_orientations()
        except RuntimeError:
            raise NotImplementedError(
                "p needs an oriented surface: call the mesh's init_cell_orientations first"
            ) from None
    if dimension == 1:
        # In one dimension, RT0 is the continuous piecewise linears.
        return fd.TensorFunctionSpace(mesh, "CG", 1, shape=(*shape, 1))
    if mesh.extruded and cell.sub_cells[0].cellname == "triangle":
        element = _rt0_on_prisms()
    elif cell.is_simplex:
        element = fd.FiniteElement("RT", cell, 1)
    else:
        element = fd.FiniteElement("RTCF" if dimension == 2 else "NCF", cell, 1)
    return shaped(mesh, element, shape)


def _rt0_on_prisms() -> FiniteElementBase:
    """Return the element with a flux through each side of a prism, and through each lid."""
    sides = fd.TensorProductElement(
        fd.FiniteElement("RT", "triangle", 1), fd.FiniteElement("DG", "interval", 0)
    )
    lids = fd.TensorProductElement(
        fd.FiniteElement("DG", "triangle", 0), fd.FiniteElement("CG", "interval", 1)
    )
    return fd.HDiv(sides) + fd.HDiv(lids)
