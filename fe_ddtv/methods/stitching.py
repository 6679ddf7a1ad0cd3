"""Block decomposition by primal-dual stitching."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..domain import GridDomain, Subdomain
from ..domain.space import indicator
from ..local import LocalProblem
from ..local.plad import Plad
from ..model import Model
from ..options import Options
from ..parallel import ThreadPool
from ..parallel.petsc import event
from .schwarz import Schwarz


class Stitching(Schwarz):
    """Run PLAD block by block, with the neighbours' u and flux stitched to each block's border.

    A block owns its cells and their forward faces. It takes u from the blocks after it, and z and
    p from those before it::

        for each block, in order (sPDS) or all at once (pPDS):
            u', z, p = steps of PLAD on the block
            u += omega (u' - u)

    The steps end after ``ddtv_sub_max_it``, or when one changes u by at most the share
    ``ddtv_sub_rtol``. In order, with one step and omega = 1, this is PLAD on the whole domain.
    Nothing else is proven.

    References
    ----------
    Lee, Lee, Woo and Yun (2016), equations (41) to (43) and Theorem 3.
    """

    citation = "LeeLeeWooYun2016"
    sub_type = "plad"
    may_stall = True

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Refuse an overlap, and any local solver but PLAD."""
        if cls.overlap(options):
            return "its blocks do not overlap, so ddtv_overlap must be 0"
        if cls.local_solver(options) is not Plad:
            return "it stitches the steps of PLAD, so ddtv_sub_type must be plad"
        return super().objection(model, options)

    def setup(self) -> None:
        """Set up PLAD on each block."""
        self.omega = self.relaxation(1.0)
        self.sweeps = self.options.get("sub_max_it", 1)
        self.rtol = self.options.get("sub_rtol", 0.0)
        self.q = self.domain.space.faces(self.p.dtype, self.p)
        self.subdomains = self.domain.subdomains()
        self.blocks = self.domain.team.map(self.block, self.subdomains)
        self.order = self.stages(self.subdomains)

    def take_data(self) -> None:
        """Pose the blocks' problems again."""
        self.q[...] = self.p
        for subdomain, plad in zip(self.subdomains, self.blocks, strict=True):
            plad.problem.take(self._pose(subdomain))

    def _pose(self, subdomain: Subdomain) -> LocalProblem:
        """Return the problem on a block whose ring holds u and carries no flux of its own."""
        problem = self.whole.restricted(subdomain)
        own = indicator(subdomain.space, subdomain.inside)[0].astype(self.p.dtype)
        problem.free = subdomain.inside
        problem.p = problem.p * own
        shape = problem.regulariser.bound_shape(problem.p.shape)
        problem.bound = np.broadcast_to(own * problem.bound, shape).copy()
        return problem

    def block(self, subdomain: Subdomain) -> Plad:
        """Return PLAD on a block."""
        plad = Plad(self._pose(subdomain), self.options)
        # The longer the border is frozen, the shorter must be the steps on p, or they oscillate.
        # The share is that of the paper's delta and alpha.
        tau = self.options.get("step", Plad.tau * self.sweeps**1.5)
        plad.choose_steps(tau, 0.48 if self.sweeps > 1 else 1.0)
        return plad

    def stages(self, subdomains: Sequence[Subdomain]) -> list[list[int]]:
        """Go by diagonals: that has the result of lexicographic order, which colours have not."""
        if self.additive(self.options):
            return super().stages(subdomains)
        counts = cast(GridDomain, self.domain).decomposition.counts
        stages: list[list[int]] = [[] for _ in range(sum(counts) - len(counts) + 1)]
        for k, subdomain in enumerate(subdomains):
            stages[sum(np.unravel_index(subdomain.number, counts))].append(k)
        return stages

    def step(self) -> None:
        """Visit every block once."""
        counts = [0]
        for stage in self.order:
            self.domain.exchange_both([self.u], [self.q])
            with event("LocalSolves"):
                counts += self.domain.team.map(self.solve, stage)
            self.domain.team.map(self.collect, stage)
        self.local_iterations = int(self.domain.layout.max(max(counts)))

    def solve(self, k: int) -> int:
        """Stitch the neighbours to block `k`, take its steps, and return their number."""
        subdomain = self.subdomains[k]
        plad = self.blocks[k]
        space = self.subdomains[k].space
        problem = plad.problem
        inside = (..., *subdomain.inside)
        f = subdomain.restrict(self.whole.g)
        q = subdomain.restrict_faces(self.q)
        problem.u[...] = start = subdomain.restrict(self.u)
        for count in range(1, self.sweeps + 1):
            # q = p + sigma (grad u - z), of which only p and z are the neighbour's to keep.
            inflow = q + plad.sigma * space.grad(problem.u - start) if count > 1 else q.copy()
            inflow[inside] = 0
            np.add(f, space.div(inflow), out=problem.g)
            before = problem.u[inside].copy()
            plad.advance(1, ThreadPool())
            if np.linalg.norm(problem.u[inside] - before) < self.rtol * np.linalg.norm(before):
                break
        return count

    def collect(self, k: int) -> None:
        """Take the share omega of block `k`'s change of u, and all of its fluxes."""
        subdomain = self.subdomains[k]
        plad = self.blocks[k]
        own = self.u[(..., *subdomain.own_cells[1])]
        own += self.omega * (plad.problem.u[(..., *subdomain.inside)] - own)
        subdomain.place_faces(plad.problem.p, self.p)
        subdomain.place_faces(plad.q, self.q)
