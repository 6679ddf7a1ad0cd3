"""A ReducedFunctional as a function of a cell field."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint.enlisting import Enlist

from .spaces import mesh_of
from .transfer import Transfer

_FAILURES = (fd.ConvergenceError, fd.PETSc.Error, ArithmeticError)


def require_functional(J: Any, u: Any) -> None:
    """Refuse all but a ReducedFunctional of one Function like `u`."""
    if not (callable(J) and hasattr(J, "derivative") and hasattr(J, "controls")):
        raise TypeError(f"Misfit takes a ReducedFunctional, not {type(J).__name__}")
    controls = [control.control for control in J.controls]
    if len(controls) != 1 or not isinstance(control := controls[0], fd.Function):
        raise ValueError("the ReducedFunctional of a Misfit must have one control, a Function")
    if mesh_of(control) is not mesh_of(u) or control.ufl_element() != u.ufl_element():
        raise ValueError("the control of the ReducedFunctional must be in the space of u")


class ReducedMisfit:
    """The `Functional` that replays the tape of `J`."""

    def __init__(self, J: Any, transfer: Transfer) -> None:
        self.J, self.transfer = J, transfer
        self.point = fd.Function(J.controls[0].control.function_space())

    def value(self, u: np.ndarray, must: bool) -> float:
        self.transfer.write(u, self.point)
        try:
            value = float(self.J(self.point))
        except _FAILURES as error:
            if must:
                error.add_note("The misfit cannot be evaluated at the first guess; pass another.")
                raise
            value = math.nan
        # Ranks that round differently must still take the same steps.
        value = self.transfer.domain.layout.max(value if math.isfinite(value) else math.inf)
        if must and value == math.inf:
            raise ValueError("the misfit is not finite at the first guess; pass another initial")
        return value

    def gradient(self) -> np.ndarray:
        try:
            (derivative,) = Enlist(self.J.derivative())
        except _FAILURES:
            return self.transfer.domain.space.cells(values=math.nan)
        return self.transfer.density(derivative)
