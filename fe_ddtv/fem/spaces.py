"""Recognise DG0 Functions, and make the RT0 space that goes with them."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np


def require_dg0(function: Any, name: str) -> None:
    """Refuse anything but a real scalar or vector Function with one value per cell."""
    if not isinstance(function, fd.Function):
        raise TypeError(f"{name} must be a Function in DG0, not {type(function).__name__}")
    space = function.function_space()
    element = space.ufl_element()
    constant = len(space) == 1 and element.embedded_superdegree == 0 and element.family() != "Real"
    if not constant or element.family() == "HDiv Trace" or len(function.ufl_shape) > 1:
        raise ValueError(
            f"{name} must be in DG0, with one value per cell, but its element is {element}; "
            'project it into FunctionSpace(mesh, "DG", 0) first'
        )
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
    cell = mesh.ufl_cell()
    if mesh.topological_dimension == 1:
        # In one dimension, RT0 is the continuous piecewise linears.
        return fd.TensorFunctionSpace(mesh, "CG", 1, shape=(*shape, 1))
    family = "RT" if cell.is_simplex else "RTCF" if mesh.topological_dimension == 2 else "NCF"
    if shape:
        return fd.VectorFunctionSpace(mesh, family, 1, dim=shape[0])
    return fd.FunctionSpace(mesh, family, 1)


def cell_values(mesh: Any, expression: Any) -> np.ndarray:
    """Return a vector expression at the centre of each owned cell, in DG0's order."""
    space = dg0_space(mesh, expression.ufl_shape)
    values = fd.Function(space).interpolate(expression).dat.data_ro
    return values.reshape(-1, expression.ufl_shape[0])
