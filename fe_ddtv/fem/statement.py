"""A problem's arguments at the time of one solve, and the `Problem` that they make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, cast

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..fidelities import ChanVese, Fidelity, Misfit, term_of
from ..fidelities.base import Coefficient
from ..model import Model, Problem
from ..model.bounds import Bounds, CellBounds, bound_ranges, checked_bounds, is_unbounded
from ..model.checks import checked_weight
from ..model.inverse.kernel import operator_of
from ..model.operator import Operator
from ..model.problem import checked_regulariser
from ..problems.restoration import model_of
from ..regularisers import Regulariser
from ..result import Noise
from .conditions import Condition, nodal_values, on_faces
from .expressions import as_numbers, substituted, terminals, varies
from .nodal import NodalTransfer
from .spaces import mesh_of
from .transfer import Transfer

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry
    from pyadjoint import ReducedFunctional
    from ufl.core.expr import Expr


@dataclass(frozen=True, kw_only=True, eq=False)
class Statement:
    """What a solve reads, still in UFL, so that the tape can solve again for other inputs.

    Attributes
    ----------
    u, element
        The Function that takes the answer, and the name of its element.
    fidelity
        The class of the data term.
    f, J, missing, data_weight, bounds, means, kernel, boundary
        The arguments of the data term, or None where it has no such argument.
    weight, sigma, tv, smoothing, quadrature_degree, bcs
        The arguments of `TVProblem`.
    initial
        The argument of `TVSolver.solve`.
    proximal, tau, atol
        Whether the solve is a proximal map, and then the arguments of `TotalVariation.prox`.
    """

    u: fd.Function
    element: str
    fidelity: type[Fidelity]
    f: Expr | None
    J: ReducedFunctional | None
    missing: Expr | None
    data_weight: Coefficient | None
    bounds: Sequence[Coefficient | None] | Expr | None
    means: ArrayLike | Expr | None
    kernel: ArrayLike | None
    boundary: str
    weight: Coefficient | str | None
    sigma: Coefficient | Noise | None
    tv: str | Regulariser
    smoothing: Coefficient
    quadrature_degree: int | None
    bcs: list[Condition]
    initial: Expr | None
    proximal: bool = False
    tau: Coefficient = 1.0
    atol: Coefficient | None = None

    @property
    def mesh(self) -> MeshGeometry:
        """The mesh of u."""
        return mesh_of(self.u)

    @property
    def nodal(self) -> bool:
        """Whether the solve needs a `NodalDomain`."""
        return self.element != "DG0" or bool(self.bcs)

    def has(self, *kinds: type) -> bool:
        """Tell whether the fidelity is of one of these kinds."""
        return issubclass(self.fidelity, kinds)

    def arguments(self) -> dict[str, object]:
        """Return every attribute but u by its name, for what treats them all alike."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "u"}

    def inputs(self) -> list[object]:
        """Return the mesh, and the Functions, Constants and numbers within the arguments."""
        return [self.mesh, *terminals(list(self.arguments().values()))]

    def with_inputs(self, values: Mapping[int, object]) -> Statement:
        """Return the statement for a new u, with other `values` for the inputs with these ids."""
        arguments = {name: substituted(value, values) for name, value in self.arguments().items()}
        return replace(self, u=fd.Function(self.u.function_space()), **arguments)

    def regulariser(self) -> Regulariser:
        """Return what `tv` and `smoothing` stand for."""
        return checked_regulariser(self.tv, as_numbers(self.smoothing, "smoothing", self.mesh))

    def operator(self) -> Operator | None:
        """Return the blur, if there is one."""
        if self.kernel is None:
            return None
        operator = operator_of(self.kernel, self.boundary)
        operator.channel_axis = -1 if self.u.ufl_shape else None
        return operator

    def problem(self, transfer: Transfer) -> Problem:
        """Return the problem but for its fidelity's class and its operator. A misfit's f is 0."""
        regulariser = self.regulariser()
        transfer.require_suitable(regulariser)
        data_weight = self._number_unless_varying(self.data_weight, "data_weight")
        weight = self._number_unless_varying(self.weight, "weight")
        bounds = self._bounds(transfer)
        consistent = self._has_consistent_mass(bounds)
        problem = transfer.problem(self.f, self.missing, data_weight, weight, consistent)
        if self.nodal and self.has(ChanVese):
            bounds = (0, 1)  # for the conditions to narrow
        problem = replace(problem, regulariser=regulariser, bounds=bounds)
        if self.bcs:
            return self._with_conditions(problem, cast(NodalTransfer, transfer))
        return problem

    def _number_unless_varying(
        self, value: Coefficient | str | None, name: str
    ) -> Coefficient | str | None:
        return value if varies(value) else as_numbers(value, name, self.mesh)

    def _has_consistent_mass(self, bounds: Bounds) -> bool:
        """Tell whether the fidelity is the integral of ½ (u - f)², and not a sum over the nodes."""
        if not self.nodal or self.has(ChanVese, Misfit):
            return False
        if self.missing is not None or varies(self.data_weight):
            return False
        # The step of an outer loop needs the same inner product with and without bounds.
        if not self.proximal and not is_unbounded(bounds):
            return False
        return term_of(self.fidelity).traits.quadratic

    def _bounds(self, transfer: Transfer) -> Bounds:
        """Return the bounds as two numbers, or as two cell fields if either varies."""
        sides = self.bounds
        if not (isinstance(sides, list | tuple) and len(sides) == 2 and any(map(varies, sides))):
            return checked_bounds(as_numbers(sides, "bounds", self.mesh))
        uniform = [None if varies(side) else side for side in sides]
        low, high = checked_bounds(as_numbers(uniform, "bounds", self.mesh))

        def field(side: Coefficient | None, number: float, tightest: np.ufunc) -> np.ndarray:
            values = transfer.values(side, "bounds", tightest) if varies(side) else number
            return transfer.domain.space.cells(values=values)

        lower, upper = sides
        return CellBounds(field(lower, low, np.maximum), field(upper, high, np.minimum))

    def _with_conditions(self, problem: Problem, transfer: NodalTransfer) -> Problem:
        """Add the Dirichlet conditions to a problem. At a node, a condition is two equal bounds."""
        weak = on_faces(self.bcs)
        if weak:
            problem = replace(problem, boundary=transfer.boundary(weak))
        if len(weak) == len(self.bcs):
            return problem
        domain = transfer.domain
        bound_ranges(domain, problem.bounds)  # refuses crossed bounds before they are used
        values = transfer.read(nodal_values(self.bcs, transfer.like_u()))
        inside = np.clip(values, *problem.bounds)
        if domain.layout.max(np.any(np.abs(values - inside) > 1e-12 * np.abs(values))):
            raise ValueError("bcs prescribe a value beyond the bounds")
        lower, upper = (np.where(np.isnan(values), side, inside) for side in problem.bounds)
        return replace(problem, bounds=CellBounds(lower, upper))

    def restoration(self, transfer: Transfer) -> Problem:
        """Return the problem of a restoration, whose weight may be yet to choose."""
        problem = self.problem(transfer)
        if self.proximal:
            problem = problem.scaled(checked_weight(as_numbers(self.tau, "tau", self.mesh), "tau"))
        return replace(problem, fidelity=self.fidelity, operator=self.operator())

    def model(self, transfer: Transfer) -> Model:
        """Return the model of a restoration with a given weight."""
        return model_of(self.restoration(transfer))
