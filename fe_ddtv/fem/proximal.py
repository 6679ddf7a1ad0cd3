"""The total variation of Functions as a term of its own."""

import threading
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, cast

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, no_annotations

from ..fidelities import L2
from ..model import SeparableModel
from ..parallel.communicator import Ranks
from ..parallel.errors import require_same
from ..problems.proximal import ProximalMap, term_at_data
from ..result import Result
from ..solver.solution import Solution
from .expressions import outline
from .problem import TVProblem
from .solver import TVSolver
from .statement import Statement
from .tape import SolveBlock

# Firedrake's caches and its tape are shared by all threads, so calls take turns.
_TURN = threading.RLock()


class FunctionTerm(TVSolver):
    """What `TotalVariation` is on a function space. The arguments are that class's."""

    def __init__(
        self, space: Any, weight: Any, bounds: Any, solver: Mapping[str, Any], **more: Any
    ) -> None:
        self.space = space
        self._like = partial(FunctionTerm, space, bounds=bounds, solver=solver, **more)
        problem = TVProblem(
            L2(fd.Function(space), bounds=bounds), fd.Function(space), weight, **more
        )
        super().__init__(problem, **solver)

    def times(self, factor: Any) -> "FunctionTerm":
        """Return a new term whose weight is this one's times a number or a UFL expression."""
        with _TURN:
            return self._like(weight=factor * self.problem.weight)

    def _forget(self) -> None:
        super()._forget()
        self._map = ProximalMap(self._solver)

    def _statement(self, x: Any, **more: Any) -> Statement:
        self.problem.fidelity.f, self.problem.u = x, fd.Function(self.space)
        require_same(Ranks(self._mesh.comm).comm, {k: outline(v) for k, v in more.items()})
        statement = self.problem._statement()
        return replace(statement, given=statement.given | more)

    def prox(self, x: Any, tau: Any, atol: float | None) -> Result:
        """Return the result whose u is the proximal point."""
        with _TURN:
            return self._taped(self._statement(x, tau=tau, atol=atol))

    def _restore(self, statement: Statement, u: np.ndarray | None) -> Solution:
        model = cast(SeparableModel, statement.model(self._transfer))
        return self._map(model, statement.numbers("atol"))

    def value(self, x: Any) -> float:
        """Return the term at `x`."""
        with _TURN:
            statement = self._statement(x, tau=1.0)
            (value,), _ = self._evaluate(statement)
            if not annotate_tape():
                return float(value)
            SolveBlock(statement, copy(self)._evaluate).record([value])
            return value

    @no_annotations
    def _evaluate(self, statement: Statement) -> tuple[list[Any], None]:
        self._lay_out(statement)
        model = cast(SeparableModel, statement.model(self._transfer))
        return [AdjFloat(term_at_data(model))], None
