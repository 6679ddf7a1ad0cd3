"""Say what is wrong with the arguments of a `TVProblem`, without reading their values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from ..fidelities import ChanVese, Fidelity, Misfit
from ..regularisers import regulariser_of
from .elements import exact_tv
from .expressions import lives_on, require_values, varies
from .spaces import mesh_of
from .statement import Statement

if TYPE_CHECKING:
    from pyadjoint import ReducedFunctional
    from ufl.core.expr import Expr


def check(statement: Statement) -> None:
    """Raise a TypeError or a ValueError unless the arguments go together."""
    if not statement.has(Fidelity):
        raise TypeError(f"expected a fidelity such as L2(f), not {statement.fidelity.__name__}")
    dtype = statement.u.dat.dtype
    if not np.issubdtype(dtype, np.float64):
        raise TypeError(f"u must hold float64 values, not {dtype}")
    shape = _checked_data_shape(statement)
    if statement.missing is not None:
        _check_coefficient(statement, statement.missing, "missing", shape)
    if varies(statement.data_weight):
        _check_coefficient(statement, statement.data_weight, "data_weight", shape)
    if varies(statement.weight):
        _check_coefficient(statement, statement.weight, "weight", ())
    if isinstance(statement.bounds, list | tuple):
        for side in filter(varies, statement.bounds):
            _check_coefficient(statement, side, "bounds", shape)
    if statement.initial is not None:
        _check_like_u(statement, statement.initial, "initial")
    degree = statement.quadrature_degree
    if degree is not None and degree not in range(2, 100):
        raise ValueError(f"quadrature_degree must be 2 or more, not {degree!r}")
    if statement.nodal:
        _check_regulariser_on_nodes(statement)


def _checked_data_shape(statement: Statement) -> tuple[int, ...]:
    """Check f or J, and return the shape of the data."""
    u = statement.u
    if statement.has(Misfit):
        _check_functional(statement.J, u)
        if isinstance(statement.weight, str | None) or statement.sigma is not None:
            raise ValueError("a Misfit has no automatic weight: give one, and no sigma")
        return u.ufl_shape
    f: Expr = statement.f
    if statement.has(ChanVese):
        if u.ufl_shape:
            raise ValueError("u must be a scalar Function in a segmentation")
        # f may be a scalar or a vector of any length.
        _check_coefficient(statement, f, "f", getattr(f, "ufl_shape", ())[:1])
    else:
        _check_like_u(statement, f, "f")
    if getattr(f, "dat", None) is u.dat:
        raise ValueError("u and f are the same Function, so the solve would overwrite the data")
    return f.ufl_shape


def _check_functional(J: ReducedFunctional, u: fd.Function) -> None:
    """Refuse all but a ReducedFunctional of one Function like `u`."""
    if not (callable(J) and hasattr(J, "derivative") and hasattr(J, "controls")):
        raise TypeError(f"Misfit takes a ReducedFunctional, not {type(J).__name__}")
    controls = [control.control for control in J.controls]
    if len(controls) != 1 or not isinstance(controls[0], fd.Function):
        raise ValueError("the ReducedFunctional of a Misfit must have one control, a Function")
    (control,) = controls
    if mesh_of(control) is not mesh_of(u) or control.ufl_element() != u.ufl_element():
        raise ValueError("the control of the ReducedFunctional must be in the space of u")
    if not getattr(J, "scatter_control", True) and J.ensemble.ensemble_comm.size > 1:
        raise ValueError("the members of an ensemble must share u: pass scatter_control=True")


def _check_like_u(statement: Statement, value: Expr, name: str) -> None:
    require_values(value, name, dg0=statement.element == "DG0")
    if not lives_on(value, statement.mesh) or value.ufl_shape != statement.u.ufl_shape:
        raise ValueError(f"{name} and u must have the same mesh and the same shape")


def _check_coefficient(
    statement: Statement, value: Expr, name: str, shape: tuple[int, ...]
) -> None:
    """Refuse a value that is neither a scalar nor of this `shape`, or that is u itself."""
    require_values(value, name, dg0=statement.element == "DG0")
    if not lives_on(value, statement.mesh) or value.ufl_shape not in ((), shape):
        shapes = f"a scalar or of shape {shape}" if shape else "a scalar"
        raise ValueError(f"{name} must be on the mesh of u, and {shapes}")
    if getattr(value, "dat", None) is statement.u.dat:
        raise ValueError(f"u and {name} are the same Function, which the solve would overwrite")


def _check_regulariser_on_nodes(statement: Statement) -> None:
    """Refuse a regulariser whose groups are not those of the element's total variation."""
    element = statement.element
    regulariser = regulariser_of(statement.tv)
    exact = exact_tv(element)
    own = "own regulariser" in regulariser.features
    if regulariser.joins_axes != regulariser_of(exact).joins_axes:
        what = "DG0 with bcs" if element == "DG0" else element
        message = f'{what} takes only its exact total variation, tv="{exact}"'
        if own:
            message += f", or a regulariser whose joins_axes is {not regulariser.joins_axes}"
        raise ValueError(message)
    # A jump is stored without its face's normal, which only the Euclidean norm can do without.
    if own and element == "DG1" and statement.mesh.geometric_dimension > 1:
        raise ValueError(
            "DG1 takes no regulariser of your own, since its jumps across faces have no direction; "
            "use CG1, CG2 or CR1"
        )
