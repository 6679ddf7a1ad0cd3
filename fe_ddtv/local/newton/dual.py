"""A local problem as a quadratic in p on a box, for the solvers that use its derivatives."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...domain import Domain
from ...domain.space import indicator
from ...options import Options
from ...parallel import ThreadPool
from ..base import LocalSolveError, LocalSolver
from ..problem import LocalProblem


class DualSolver(LocalSolver):
    """A solver that minimises the dual energy over p, and takes u = g + div p from its answer.

    Attributes
    ----------
    level
        What its options start with.
    coupled
        A face field that is true on this rank's faces that touch a free cell.
    """

    handles: ClassVar[frozenset[str]] = frozenset({"varying weight", "channels"})

    def __init__(
        self, problem: LocalProblem, options: Options, domain: Domain | None = None
    ) -> None:
        self.level = "" if domain else "sub_"
        space = problem.space
        self.free = indicator(space, problem.free)
        inner = space.face_means(np.ones(space.cell_shape[1:]))[:, np.newaxis] > 0
        inner = inner & (domain.owned_faces() if domain else np.ones(space.face_shape, bool))
        self.coupled = inner & (space.face_means(self.free[0])[:, np.newaxis] > 0)
        self._uncoupled = np.nonzero(inner & ~self.coupled)
        self._u = space.cells()
        super().__init__(problem, options, domain)

    def bounds(self) -> np.ndarray:
        """Return the bound as a face field, read-only."""
        radii = self.problem.regulariser.radii(np.asarray(self.problem.bound, float))
        return np.broadcast_to(radii, self.coupled.shape)

    def gradient(self, p: np.ndarray, problem: LocalProblem | None = None) -> np.ndarray:
        """Return -grad u + mu (p - centre), on this rank's faces; it fills the halo of `p`."""
        problem = problem or self.problem
        self._primal(problem, p, self._u)
        gradient = problem.space.grad(np.negative(self._u, out=self._u))
        if problem.mu:
            gradient += problem.mu * (p - problem.centre)
        return gradient

    def homogeneous(self) -> LocalProblem:
        """Return the problem without its data, whose `gradient` is the product with the Hessian."""
        return replace(self.problem, g=np.zeros(()), centre=np.zeros(()))

    def _primal(self, problem: LocalProblem, p: np.ndarray, u: np.ndarray) -> None:
        if self.domain:
            self.domain.exchange_faces(p)
        problem.primal(p, u)
        if self.domain:
            self.domain.exchange(u)

    def stopping_gap(self, tolerance: float, error: float) -> float:
        """Return the gap to stop at, in a solve that starts with the gap `error`.

        A warm start often meets the tolerance already. To stop there would save little of the
        cost of a call, and would take ten times the outer iterations.
        """
        return tolerance if self.domain else min(tolerance, error / 10)

    def make_feasible(self) -> None:
        """Make p feasible, and optimal between fixed cells, where it has a closed form."""
        problem = self.problem
        uncoupled = self._uncoupled
        if len(uncoupled[0]):
            slope = problem.space.grad(problem.g)[uncoupled]
            if problem.mu and problem.centre is not None:
                problem.p[uncoupled] = problem.centre[uncoupled] + slope / problem.mu
            else:
                problem.p[uncoupled] = np.sign(slope) * self.bounds()[uncoupled]
        problem.project(problem.p)

    def certify(self, u_from: np.ndarray | None = None) -> float:
        """Project p, set u from it or from the field `u_from`, and return their absolute gap."""
        problem = self.problem
        domain = self.domain
        problem.project(problem.p)
        if domain and u_from is not None:
            domain.exchange_faces(problem.p)
        self._primal(problem, problem.p if u_from is None else u_from, problem.u)
        pool = domain.team if domain else ThreadPool()
        error = self.layout.sum(
            problem.space.measure(problem, problem.u, problem.p, self.owned, pool)[1]
        )
        if not np.isfinite(error):
            raise LocalSolveError("the iterates are not finite")
        return error
