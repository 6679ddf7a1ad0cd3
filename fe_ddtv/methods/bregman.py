"""Bregmanised domain decomposition."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from ..domain import Subdomain
from ..local import LocalProblem, LocalSolver, LocalSolves
from .primal_schwarz import PrimalSchwarz


class OperatorSplitting(LocalSolver):
    """Meet a problem's Dirichlet data U by Bregman iteration on problems that have none.

    With delta = 1/2, and R the restriction to the ring::

        v = u - delta R*(R u - U - multiplier)
        u = argmin of E(u) + |u - v|² / 2, on the whole patch
        multiplier += U - R u

    The second line is an ROF problem with the data (g + v) / 2 and half the weight, which goes to
    the solver of ``ddtv_sub_type``.
    """

    max_it = 10
    iterations = 15

    def setup(self) -> None:
        """Pose the problem without Dirichlet data."""
        problem = self.problem
        space = self.problem.space
        self.f = problem.g.copy()
        g = space.cells(problem.u.dtype)
        u = space.cells(problem.u.dtype)
        p = problem.p.copy()
        self.rof = replace(problem, g=g, u=u, p=p, bound=problem.bound / 2, free=None)
        self.inner = Bregman.local_solver(self.options)(self.rof, self.options)

    def take_data(self) -> None:
        """Read the problem's data and bound again."""
        self.f[...] = self.problem.g
        self.rof.bound = self.problem.bound / 2

    def solve(self, tolerance: float, max_it: int) -> int:
        """Take Bregman iterations of at most `max_it` inner ones each; return their number."""
        problem = self.problem
        rof = self.rof
        inside = (..., *(self.problem.free or ()))
        U = problem.g
        done = 0
        rof.u[...] = problem.u
        rof.p[...] = problem.p / 2
        # The multiplier that holds the ring at U against the flux p: exact, if p is.
        multiplier = 2 * (U - self.f - problem.space.div(problem.p))
        while done < self.iterations:
            slope = (rof.u - U - multiplier) / 2
            slope[inside] = 0
            rof.g[...] = (self.f + rof.u - slope) / 2
            self.inner.solve(0.0, max_it)
            multiplier += U - rof.u
            problem.u[inside] = rof.u[inside]
            problem.p[...] = 2 * rof.p
            done += 1
            if problem.error() <= tolerance:
                break
        return done

    def close(self) -> None:
        """Release the inner solver."""
        self.inner.close()


class Bregman(PrimalSchwarz):
    """Primal Schwarz whose Dirichlet data is met by Bregman iteration: sBDD and pBDD.

    References
    ----------
    Lee, Lee, Woo and Yun (2016), equations (44) and (45).
    """

    citation = "LeeLeeWooYun2016"
    sub_type = "split_bregman"

    def take_data(self) -> None:
        """Pose the local problems again, and those within the operator splittings."""
        super().take_data()
        for splitting in cast(LocalSolves, self.local_solves).solvers:
            cast(OperatorSplitting, splitting).take_data()

    def attach(self, subdomains: Sequence[Subdomain], problems: Sequence[LocalProblem]) -> None:
        """Put the operator splitting between each local problem and its solver."""
        solves = LocalSolves(self.domain, subdomains, problems, OperatorSplitting, self.options)
        solves.kind = self.local_solver(self.options)  # which says whether threads may be used
        self.local_solves = solves
