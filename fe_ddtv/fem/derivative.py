"""The derivative of a solve with respect to what its data and its weight are made of."""

from collections.abc import Mapping
from typing import Any, cast

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from ..model import SeparableModel
from ..model.fidelity import L2, ChanVese, compiled
from ..model.flat_regions import FlatRegions
from ..solver import Solver
from ..solver.solution import Solution
from .expressions import substituted, terminals
from .spaces import dg0_space
from .statement import Statement
from .transfer import Transfer

# The gap from which the flat regions are read.
_GAP = 1e-11
_FACTORS = ("f", "weight", "tau")


def is_differentiable(statement: Statement) -> bool:
    """Tell anisotropic ROF in DG0 with a given weight."""
    given = statement.given
    if statement.nodal or statement.has(ChanVese) or compiled(given["fidelity"])[0] is not L2:
        return False
    plain = all(given[name] is None for name in ("missing", "data_weight", "kernel"))
    plain &= all(side is None for side in given["bounds"] or ()) and not statement.numbers(
        "smoothing"
    )
    return plain and given["tv"] == "anisotropic" and not isinstance(given["weight"], str | None)


class Derivative:
    """The tangent linear model and the adjoint of a solve, which is first made exact.

    Inputs are known by their ids in the `statement`.
    """

    def __init__(self, statement: Statement, transfer: Transfer, solution: Solution) -> None:
        self.statement, self.transfer, mesh = statement, transfer, transfer.mesh
        model = cast(SeparableModel, statement.model(transfer))
        solver = Solver({"ddtv_rtol": _GAP}, None)
        tight = solver.minimise(model, solution.u, solution.p())
        self.regions = FlatRegions(model, tight.u, tight.p())
        # UFL differentiates only with respect to Functions.
        factors = [statement.given.get(name, 1.0) for name in _FACTORS]
        self.variables = {
            id(x): _as_function(x, mesh) for x in terminals(factors) if _is_variable(x)
        }
        f, weight, tau = substituted(factors, self.variables)
        self.expressions = [_numeric(f), _numeric(weight) * tau]

    def forward(self, directions: Mapping[int, Any]) -> tuple[Any, float]:
        """Return the changes of u and of the energy, for changes of some inputs."""
        transfer, changes = self.transfer, []
        for expression in self.expressions:
            change = ufl.zero(*expression.ufl_shape)
            for key, direction in directions.items():
                direction = _as_function(direction, transfer.mesh)
                change += expand_derivatives(
                    ufl.derivative(expression, self.variables[key], direction)
                )
            changes.append(transfer.values(change, "a direction"))
        u, energy = self.regions.forward(*changes)
        transfer.write(u, function := fd.Function(self.statement.u.function_space()))
        return function, energy

    def adjoint(self, u: Any, energy: float) -> Any:
        """Return the form whose derivatives are the adjoint of a Cofunction `u` and of `energy`."""
        transfer, dx, form = self.transfer, fd.dx(domain=self.transfer.mesh, degree=1), 0
        space = transfer.domain.space
        densities = self.regions.adjoint(
            space.cells() if u is None else transfer.density(u), energy
        )
        # This rule's one point is the cell's centre, and its weight not always the volume.
        volumes = transfer.density(fd.assemble(fd.TestFunction(dg0_space(transfer.mesh)) * dx))
        for expression, density in zip(self.expressions, densities, strict=True):
            function = fd.Function(dg0_space(transfer.mesh, expression.ufl_shape))
            transfer.write(density / volumes, function)
            form += fd.inner(expression, function) * dx
        return form

    def pulled_back(self, form: Any, key: int, value: Any) -> Any:
        """Return an input's part of `adjoint`, in the type that its `value` needs."""
        derivative = fd.assemble(fd.derivative(form, self.variables[key]))
        if isinstance(value, fd.Function):
            return derivative
        return (
            derivative.dat.data_ro.copy()
            if isinstance(value, fd.Constant)
            else derivative.dat.data_ro.item()
        )


def _is_variable(value: Any) -> bool:
    return isinstance(value, fd.Function | float) or (
        isinstance(value, fd.Constant) and not value.ufl_shape
    )


def _as_function(value: Any, mesh: Any) -> Any:
    if isinstance(value, fd.Function):
        return value
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=float(value))


def _numeric(value: Any) -> Any:
    return (
        fd.conditional(value, 1.0, 0.0)
        if isinstance(value, ufl.classes.Condition)
        else ufl.as_ufl(value)
    )
