"""The derivative of a solve with respect to what its data and its weight are made of."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..fidelities import QUADRATIC, ChanVese, term_of
from ..model import SeparableModel
from ..model.flat_regions import FlatRegions
from ..regularisers import Anisotropic
from ..solver import Solver
from ..solver.solution import Solution
from .expressions import indicator_if_condition, substituted, terminals
from .spaces import dg0_space
from .statement import Statement
from .transfer import Transfer

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry
    from ufl.core.expr import Expr

    #: What a solve can be differentiated with respect to.
    type Input = fd.Function | fd.Constant | float

# The gap from which the flat regions are read.
_GAP = 1e-11


def is_differentiable(statement: Statement) -> bool:
    """Tell whether a solve is anisotropic ROF in DG0 with a given weight."""
    if statement.nodal or statement.has(ChanVese) or term_of(statement.fidelity) != QUADRATIC:
        return False
    extras = [statement.missing, statement.data_weight, statement.kernel]
    if statement.bounds is not None:
        extras += cast(list, statement.bounds)
    if any(extra is not None for extra in extras) or isinstance(statement.weight, str | None):
        return False
    return statement.regulariser() == Anisotropic()


class Derivative:
    """The tangent linear model and the adjoint of a solve, which is first made exact.

    Attributes
    ----------
    regions
        The flat regions of the exact minimiser.
    variables
        By the id of an input in the `statement`, the Functions that stand for it. UFL
        differentiates only with respect to Functions.
    """

    def __init__(self, statement: Statement, transfer: Transfer, solution: Solution) -> None:
        self.statement = statement
        self.transfer = transfer
        model = cast(SeparableModel, statement.model(transfer))
        solver = Solver({"ddtv_rtol": _GAP}, None)
        tight = solver.minimise(model, solution.u, solution.p())
        self.regions = FlatRegions(model, tight.u, tight.p())

        factors = [statement.f, statement.weight, statement.tau]
        inputs = [x for x in terminals(factors) if isinstance(x, fd.Function | fd.Constant | float)]
        self.variables = {id(x): _as_functions(x, transfer.mesh) for x in inputs}
        stand_ins = {id(x): _in_shape_of(x, self.variables[id(x)]) for x in inputs}
        f, weight, tau = substituted(factors, stand_ins)
        self._f = ufl.as_ufl(indicator_if_condition(f))
        self._weight = ufl.as_ufl(indicator_if_condition(weight)) * tau

    def forward(self, directions: Mapping[int, Input]) -> tuple[fd.Function, float]:
        """Return the changes of u and of the energy, for changes of the inputs with these ids."""
        f = self._change(self._f, directions)
        weight = self._change(self._weight, directions)
        field, energy = self.regions.forward(f, weight)
        u = fd.Function(self.statement.u.function_space())
        self.transfer.write(field, u)
        return u, energy

    def _change(self, expression: Expr, directions: Mapping[int, Input]) -> np.ndarray:
        """Return the directional derivative of an expression, as a cell field."""
        change = ufl.zero(*expression.ufl_shape)
        for key, direction in directions.items():
            parts = _as_functions(direction, self.transfer.mesh)
            for variable, part in zip(self.variables[key], parts, strict=True):
                change += expand_derivatives(ufl.derivative(expression, variable, part))
        return self.transfer.values(change, "a direction")

    def adjoint(self, u: fd.Cofunction | None, energy: float) -> ufl.Form:
        """Return the form whose derivatives are the adjoint, for adjoint values of the outputs."""
        transfer = self.transfer
        mesh = transfer.mesh
        field = transfer.domain.space.cells() if u is None else transfer.density(u)
        densities = self.regions.adjoint(field, energy)
        # This rule's one point is the cell's centre, but its weight is not always the volume.
        dx = fd.dx(domain=mesh, degree=1)
        weight_per_volume = transfer.density(fd.assemble(fd.TestFunction(dg0_space(mesh)) * dx))
        form = 0
        for expression, density in zip((self._f, self._weight), densities, strict=True):
            function = fd.Function(dg0_space(mesh, expression.ufl_shape))
            transfer.write(density / weight_per_volume, function)
            form += fd.inner(expression, function) * dx
        return form

    def pulled_back(self, form: ufl.Form, value: Input) -> fd.Cofunction | np.ndarray | float:
        """Return an input's part of the `adjoint`, in the type that pyadjoint has for the input."""
        variables = self.variables[id(value)]
        parts = [fd.assemble(fd.derivative(form, variable)) for variable in variables]
        if isinstance(value, fd.Function):
            return parts[0]
        numbers = np.array([part.dat.data_ro.item() for part in parts])
        return numbers if isinstance(value, fd.Constant) else numbers.item()


def _as_functions(value: Input, mesh: MeshGeometry) -> list[fd.Function]:
    """Return a Function itself, or a Function in the Real space for each number of a value."""
    if isinstance(value, fd.Function):
        return [value]
    numbers = np.ravel(value.dat.data_ro if isinstance(value, fd.Constant) else value)
    return [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=float(x)) for x in numbers]


def _in_shape_of(value: Input, parts: list[fd.Function]) -> Expr:
    """Join the `parts` that `_as_functions` has made of a value into one expression."""
    if not isinstance(value, fd.Constant) or not value.ufl_shape:
        return parts[0]
    # Given the list, NumPy would take each Function for a sequence.
    entries = np.empty(len(parts), object)
    for k, part in enumerate(parts):
        entries[k] = part
    return ufl.as_tensor(entries.reshape(value.ufl_shape).tolist())
