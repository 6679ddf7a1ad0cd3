"""Schwarz methods for the primal problem."""

from typing import ClassVar

import numpy as np

from ..domain import Subdomain
from ..domain.space import indicator
from ..local import LocalProblem
from ..parallel import ThreadPool
from .schwarz import Schwarz


class PrimalSchwarz(Schwarz):
    """Minimise the energy over one subdomain at a time, with u frozen outside it.

    For each colour in turn, or for all from the same u::

        e = argmin of E(u + e), among the e that vanish outside the subdomains
        u += omega e

    The energy never rises. But the total variation couples a subdomain to its frozen ring, and can
    hold it there: the iteration may stall away from the minimiser.

    The method has no dual variable, and the gap needs one. So each local solve starts from `p` and
    corrects it as it does u, which brings the local dual fields to agree if u is optimal.

    References
    ----------
    Lee and Park (2020), Algorithms 3.1 and 3.2, Theorem 3.1 and Example 3.2.
    """

    citation = "LeePark2020"
    may_stall = True
    patience: ClassVar[int | None] = 10

    def setup(self) -> None:
        """Pose a Dirichlet problem on each subdomain."""
        self.omega = self.relaxation()
        self.subdomains = self.domain.subdomains(self.overlap(self.options))
        self.problems = self.domain.team.map(self.whole.restricted, self.subdomains)
        self.moving = [self.faces_that_move(subdomain) for subdomain in self.subdomains]
        self.start = [0.0] * len(self.subdomains)
        self.attach(self.subdomains, self.problems)

    def take_data(self) -> None:
        """Pose the local problems again."""
        self.pose_again(map(self.whole.restricted, self.subdomains))

    def faces_that_move(self, subdomain: Subdomain) -> np.ndarray:
        """Mark on a patch the faces of those terms of the total variation that have a free cell."""
        free = indicator(subdomain.space, subdomain.inside)
        faces = (subdomain.space.grad(free) != 0) | (free != 0)
        return self.model.regulariser.greatest(faces)

    def step(self) -> None:
        """Correct u and p on every subdomain."""
        domain = self.domain
        for stage in self.stages(self.subdomains):
            domain.exchange_both([self.u], [self.p])
            domain.team.map(self.freeze, stage)
            self.solve_locally(stage, then=self.safeguard)
            du = np.zeros_like(self.u)
            dp = np.zeros_like(self.p)
            for k in stage:
                cells = (..., *self.subdomains[k].cells)
                faces = (..., *self.subdomains[k].faces)
                du[cells] += self.problems[k].u - self.u[cells]
                dp[faces] += (self.problems[k].p - self.p[faces]) * self.moving[k]
            domain.accumulate(du)
            domain.accumulate_faces(dp)
            self.u += self.omega * du
            self.p += self.omega * dp

    def freeze(self, k: int) -> None:
        """Start local problem `k` from the iterate, and fix its ring there."""
        subdomain = self.subdomains[k]
        problem = self.problems[k]
        u = self.u[(..., *subdomain.cells)]
        problem.u[...] = u
        np.copyto(problem.p, subdomain.restrict_faces(self.p), where=self.moving[k])
        problem.fix_ring(subdomain, u)
        self.start[k] = _energy(problem)

    def safeguard(self, k: int) -> None:
        """Drop a local answer that is worse than its start, as an inexact one can be."""
        if _energy(self.problems[k]) > self.start[k]:
            self.problems[k].u[...] = self.u[(..., *self.subdomains[k].cells)]


def _energy(problem: LocalProblem) -> float:
    return problem.space.measure(problem, problem.u, problem.p, None, ThreadPool())[0]
