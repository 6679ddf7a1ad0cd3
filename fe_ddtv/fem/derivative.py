"""The derivative of a solve with respect to what its data and its weight are made of."""

from collections.abc import Mapping
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..fidelities import QUADRATIC, ChanVese, term_of
from ..model import SeparableModel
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
    if statement.nodal or statement.has(ChanVese) or term_of(given["fidelity"]) != QUADRATIC:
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
        inputs = [x for x in terminals(factors) if isinstance(x, fd.Function | fd.Constant | float)]
        self.variables = {id(x): _as_functions(x, mesh) for x in inputs}
        wholes = {id(x): _joined(self.variables[id(x)], x) for x in inputs}
        f, weight, tau = substituted(factors, wholes)
        self.expressions = [_numeric(f), _numeric(weight) * tau]

    def forward(self, directions: Mapping[int, Any]) -> tuple[Any, float]:
        """Return the changes of u and of the energy, for changes of some inputs."""
        transfer, changes = self.transfer, []
        for expression in self.expressions:
            change = ufl.zero(*expression.ufl_shape)
            for key, direction in directions.items():
                for pair in zip(
                    self.variables[key], _as_functions(direction, transfer.mesh), strict=True
                ):
                    change += expand_derivatives(ufl.derivative(expression, *pair))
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
        parts = [fd.assemble(fd.derivative(form, variable)) for variable in self.variables[key]]
        if isinstance(value, fd.Function):
            return parts[0]
        numbers = np.array([part.dat.data_ro.item() for part in parts])
        return numbers if isinstance(value, fd.Constant) else numbers.item()


def _as_functions(value: Any, mesh: Any) -> list[Any]:
    """Return a Function itself, or one in the Real space for each number of anything else."""
    if isinstance(value, fd.Function):
        return [value]
    numbers = np.ravel(value.dat.data_ro if isinstance(value, fd.Constant) else value)
    return [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=float(x)) for x in numbers]


def _joined(parts: list[Any], value: Any) -> Any:
    if not isinstance(value, fd.Constant) or not value.ufl_shape:
        return parts[0]
    entries = np.empty(len(parts), object)
    for k, part in enumerate(parts):
        entries[k] = part
    return ufl.as_tensor(entries.reshape(value.ufl_shape).tolist())


def _numeric(value: Any) -> Any:
    return (
        fd.conditional(value, 1.0, 0.0)
        if isinstance(value, ufl.classes.Condition)
        else ufl.as_ufl(value)
    )
