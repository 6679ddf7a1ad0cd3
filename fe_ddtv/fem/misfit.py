"""A ReducedFunctional as a function of a cell field."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import firedrake as fd
import numpy as np
from pyadjoint.enlisting import Enlist

from ..parallel.communicator import Ranks
from ..parallel.errors import collective, require_same
from .expressions import outline
from .statement import Statement
from .transfer import Transfer

if TYPE_CHECKING:
    from pyadjoint import ReducedFunctional

_FAILURES = (fd.ConvergenceError, fd.PETSc.Error, ArithmeticError)


class _MembersPart:
    """A member's own `functional`, whose errors are raised on all `members` of its ensemble."""

    def __init__(self, functional: ReducedFunctional, members: Ranks) -> None:
        self.functional = functional
        self.members = members

    def __getattr__(self, name: str) -> object:
        return getattr(self.functional, name)

    def __call__(self, values: fd.Function | list[fd.Function]) -> float:
        with collective(self.members.comm):
            return self.functional(values)

    def derivative(self, *arguments: object, **keywords: object) -> object:
        with collective(self.members.comm):
            return self.functional.derivative(*arguments, **keywords)


class ReducedMisfit:
    """The `Functional` that replays the tape of a `statement`'s J. Collective over an ensemble."""

    def __init__(self, statement: Statement, transfer: Transfer) -> None:
        self.J = cast("ReducedFunctional", statement.J)
        self.transfer = transfer
        self.point = fd.Function(self.J.controls[0].control.function_space())
        ensemble = getattr(self.J, "ensemble", None)
        if ensemble is None:
            self.ranks = Ranks(transfer.mesh.comm)
            self.members = Ranks(None)
        else:
            self.ranks = Ranks(ensemble.global_comm)
            self.members = Ranks(ensemble.ensemble_comm)
            names = ("weight", "bounds", "tv", "smoothing")
            outlines = {name: outline(getattr(statement, name)) for name in names}
            require_same(self.ranks.comm, outlines)

    def shared(self, u: np.ndarray) -> np.ndarray:
        if self.members.comm is None:
            return u
        # Members have the same dofs, but their solvers may have put the cells in different orders.
        self.transfer.write(u, self.point)
        self.members.broadcast(self.point.dat.data, root=0)
        return self.transfer.read(self.point)

    @contextmanager
    def _failing_together(self) -> Iterator[None]:
        """Keep a member whose PDE solve fails from leaving the others to wait for its term of J."""
        own = getattr(self.J, "local_reduced_functional", None)
        if own is None:
            yield
            return
        self.J.local_reduced_functional = _MembersPart(own, self.members)
        try:
            yield
        finally:
            self.J.local_reduced_functional = own

    def value(self, u: np.ndarray, must: bool) -> float:
        self.transfer.write(u, self.point)
        try:
            with self._failing_together():
                value = float(self.J(self.point))
        except _FAILURES as error:
            if must:
                error.add_note("The misfit cannot be evaluated at the first guess; pass another.")
                raise
            value = math.nan
        # Ranks that round differently must still take the same steps.
        value = self.ranks.max(value if math.isfinite(value) else math.inf)
        if must and value == math.inf:
            raise ValueError("the misfit is not finite at the first guess; pass another initial")
        return value

    def gradient(self) -> np.ndarray:
        try:
            with self._failing_together():
                (derivative,) = Enlist(self.J.derivative())
        except _FAILURES:
            return self.transfer.domain.space.cells(values=math.nan)
        return self.transfer.density(derivative)
