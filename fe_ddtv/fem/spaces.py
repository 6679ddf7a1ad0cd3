"""Recognise DG0 Functions, and make the RT0 space that goes with them."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl import identity_pullback


def require_dg0(function: Any, name: str, other: str = "") -> None:
    """Refuse anything but a real scalar or vector Function whose dofs are its cells' values."""
    if not isinstance(function, fd.Function):
        raise TypeError(f"{name} must be a Function in DG0{other}, not {type(function).__name__}")
    space, element = function.function_space(), function.ufl_element()
    # A constant, not scaled by the cell's size, with its dofs laid out as DG0's: one per cell.
    if not (
        element.embedded_superdegree == 0
        and element.pullback == identity_pullback
        and space.node_set is dg0_space(space.mesh()).node_set
    ):
        raise ValueError(
            f"{name} must be in DG0, with one value per cell, but its element is {element}; "
            'project it into FunctionSpace(mesh, "DG", 0) first'
        )
    if len(function.ufl_shape) > 1:
        raise ValueError(f"{name} must be in DG0 as a scalar or a vector, not as a tensor")
    if not space.mesh().topological_dimension:
        raise ValueError(f"{name} is on a VertexOnlyMesh, which has no faces to jump across")
    if np.iscomplexobj(function.dat.data_ro):
        raise TypeError("fe_ddtv needs a Firedrake built for real numbers")


def mesh_of(function: Any) -> Any:
    """Return a Function's mesh."""
    return function.function_space().mesh()


def dg0_space(mesh: Any, shape: tuple[int, ...] = ()) -> Any:
    """Return DG0 on `mesh`, or one copy per channel if `shape` is not empty."""
    if shape:
        return fd.VectorFunctionSpace(mesh, "DG", 0, dim=shape[0])
    return fd.FunctionSpace(mesh, "DG", 0)


def rt0_space(mesh: Any, shape: tuple[int, ...] = ()) -> Any:
    """Return RT0 on `mesh`, or one copy per channel if `shape` is not empty."""
    cell, dimension = mesh.ufl_cell(), mesh.topological_dimension
    if cell.cellname == "hexahedron" or dimension == 1 < mesh.geometric_dimension:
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
        sides = fd.FiniteElement("RT", "triangle", 1), fd.FiniteElement("DG", "interval", 0)
        lids = fd.FiniteElement("DG", "triangle", 0), fd.FiniteElement("CG", "interval", 1)
        sides, lids = (fd.HDiv(fd.TensorProductElement(*factors)) for factors in (sides, lids))
        element = sides + lids
    else:
        family = "RT" if cell.is_simplex else "RTCF" if dimension == 2 else "NCF"
        element = fd.FiniteElement(family, cell, 1)
    return fd.FunctionSpace(mesh, fd.VectorElement(element, dim=shape[0]) if shape else element)
