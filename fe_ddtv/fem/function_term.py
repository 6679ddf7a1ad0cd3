"""The adapter between `TotalVariation` and Functions."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, no_annotations

from ..fidelities import L2
from ..model import SeparableModel
from ..parallel.communicator import Ranks
from ..parallel.errors import require_same
from ..problems.proximal import ProximalMap, term_at_data
from ..regularisers import Regulariser
from ..result import Result
from ..solver.solution import Solution
from .expressions import as_numbers, indicator_if_condition, outline
from .problem import TVProblem
from .solver import TVSolver
from .statement import Statement
from .tape import SolveBlock

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry
    from ufl.core.expr import Expr

    from ..fidelities.base import Coefficient

# Firedrake's caches and its tape are shared by all threads, so calls take turns.
_TURN = threading.RLock()


class FunctionTerm(TVSolver):
    """What `TotalVariation` is on a function space, with the same arguments."""

    def __init__(
        self,
        space: WithGeometry,
        weight: Coefficient,
        *,
        tv: str | Regulariser | None,
        bounds: tuple[Coefficient | None, Coefficient | None] | None,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None,
        quadrature_degree: int | None,
        solver_parameters: Mapping[str, object] | None,
        options_prefix: str | None,
    ) -> None:
        self.space = space
        self._bounds = bounds
        self._solver_parameters = solver_parameters
        self._options_prefix = options_prefix
        problem = TVProblem(
            L2(fd.Function(space), bounds=bounds),
            fd.Function(space),
            weight,
            tv=tv,
            bcs=bcs,
            quadrature_degree=quadrature_degree,
        )
        super().__init__(
            problem, solver_parameters=solver_parameters, options_prefix=options_prefix
        )

    def times(self, factor: Coefficient) -> FunctionTerm:
        """Return a new term, with the weight multiplied by a number or a UFL expression."""
        with _TURN:
            return FunctionTerm(
                self.space,
                factor * indicator_if_condition(self.problem.weight),
                tv=self.problem.tv,
                bounds=self._bounds,
                bcs=self.problem.bcs,
                quadrature_degree=self.problem.quadrature_degree,
                solver_parameters=self._solver_parameters,
                options_prefix=self._options_prefix,
            )

    def _forget(self) -> None:
        super()._forget()
        self._map = ProximalMap(self._solver)

    def _statement(self, x: Expr, tau: Coefficient, atol: float | None) -> Statement:
        """Return the statement of the proximal map at `x`."""
        self.problem.fidelity.f = x
        self.problem.u = fd.Function(self.space)
        require_same(Ranks(self._mesh.comm).comm, {"tau": outline(tau), "atol": outline(atol)})
        statement = self.problem._statement()
        return replace(statement, proximal=True, tau=tau, atol=atol)

    def prox(self, x: Expr, tau: Coefficient, atol: float | None) -> Result:
        """Return the result whose u is the proximal point."""
        with _TURN:
            return self._taped(self._statement(x, tau, atol))

    def _restore(self, statement: Statement, u: np.ndarray | None) -> Solution:
        model = cast(SeparableModel, statement.model(self._transfer))
        return self._map(model, as_numbers(statement.atol, "atol", self._mesh))

    def value(self, x: Expr) -> float:
        """Return the term at `x`."""
        with _TURN:
            statement = self._statement(x, tau=1.0, atol=None)
            (value,), _ = self._evaluate(statement)
            if not annotate_tape():
                return float(value)
            SolveBlock(statement, copy(self)._evaluate).record([value])
            return value

    @no_annotations
    def _evaluate(self, statement: Statement) -> tuple[list[AdjFloat], None]:
        self._lay_out(statement)
        model = cast(SeparableModel, statement.model(self._transfer))
        return [AdjFloat(term_at_data(model))], None
