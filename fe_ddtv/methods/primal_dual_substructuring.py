"""Primal-dual iterative substructuring."""

import math

import numpy as np

from ..domain import JumpOperator
from ..domain.regulariser import Regulariser
from ..local import LocalProblem
from ..model import Model
from .substructuring import Substructuring


class PrimalDualSubstructuring(Substructuring):
    """Tear the fluxes apart at the interface, and join them again with Lagrange multipliers.

    With B the jump operator and tau sigma = 1/2::

        multipliers += sigma B(2 p - previous p)
        centre = p - tau B* multipliers
        p = argmin of the dual energy + |p - centre|² / (2 tau), on each subdomain

    The local problems are strongly convex, so their solvers converge linearly. The outer rate is
    O(1/n). The multipliers tend to the values of -u on the interface. Any separable fidelity
    can be the local problems' own.

    References
    ----------
    Lee and Park (2020), Algorithms 5.2 and 5.3.
    """

    handles = Substructuring.handles | {"fidelity"}

    def setup(self) -> None:
        """Pose a problem on each subdomain, with its own copy of its interface fluxes."""
        super().setup()
        self.B = JumpOperator(self.domain)
        self.subdomains, self.interface = self.B.subdomains, self.B.interface
        self.tau, self.torn = self.step_size(), self.B.tear(self.p)
        self.centres = [p.copy() for p in self.torn]
        self.problems = self.domain.team.map(self._pose, range(len(self.subdomains)))
        self.attach(self.subdomains, self.problems)
        sides = zip(self.interface.sides, self.domain.parts(), strict=True)
        self.multipliers = self.interface.assemble(
            -side.signs * side.gradient * side.trace(self.u[(..., *part)]) / 2
            for side, part in sides
        )
        self.Bp = self.previous_Bp = np.zeros_like(self.multipliers)
        # Out of cache, collecting and checking an iterate costs a third of a step.
        self.check_every = 3 if self.domain.size > 2**20 else 1

    def step(self, publish: bool = True) -> None:
        """Take one step on the multipliers and one on the torn fluxes, and update `u` and `p`."""
        self.tau = tau = max(self.tau, self.step_size())
        sigma = 1 / (2 * tau)

        self.multipliers += sigma * (2 * self.Bp - self.previous_Bp)
        self.B.adjoint(-tau * self.multipliers, add_to=self.centres)
        for problem in self.problems:
            problem.mu = 1 / tau
        self.solve_locally(then=self.collect if publish else self.recentre)
        self.previous_Bp, self.Bp = self.Bp, self.B(self.torn)

        if publish:
            self.jump = self.interface.norm(self.Bp)
            # A torn field is not in RT0, so the certificate gets the mean of its two copies.
            self.interface.write(self.B.mean(self.torn), self.p)

    def advance(self, steps: int) -> None:
        """Take `steps` steps, and update `u` and `p` only after the last."""
        for left in reversed(range(steps)):
            self.step(publish=not left)

    def recentre(self, k: int) -> None:
        """Make a local answer the next centre."""
        self.centres[k][...] = self.torn[k]

    def collect(self, k: int) -> None:
        """Copy a local answer into `u` and `p` as well."""
        super().collect(k)
        self.recentre(k)

    def step_size(self) -> float:
        """Return tau: ``ddtv_step``, or `first_tau` doubled as the gap falls."""
        growth = 2 ** doublings(self.gap, self.model.regulariser)
        return self.options.get("step", first_tau(self.model, self.whole) * growth)

    def _pose(self, k: int) -> LocalProblem:
        subdomain = self.subdomains[k]
        problem = self.whole.restricted(subdomain)
        problem.fix_ring(subdomain, 0.0)
        problem.p, problem.centre, problem.mu = self.torn[k], self.centres[k], 1 / self.tau
        if not problem.regulariser.separable:
            # A ball belongs to the subdomain of its cell. A bound on the other copy of the flux
            # would be tangent to it, and the multipliers would converge very slowly.
            radii, inside = problem.bound, subdomain.inside
            problem.bound = np.full(problem.g.shape[1:], 1e15, problem.g.dtype)
            problem.bound[inside] = radii[inside] if np.ndim(radii) else radii
        return problem


def first_tau(model: Model, whole: LocalProblem) -> float:
    """Return the first step: a power law fitted to the subdomains' width, 5 to 28 on unit squares.

    A short step closes the interface quickly. A long one helps the interior, which matters more in
    wide subdomains.
    """
    domain = model.domain
    width = (domain.size / domain.subdomain_count) ** (1 / max(len(whole.p), 2))
    # Without curvature the gap is linear in the interface's jump, whatever the width.
    curved = whole.convexity or model.data.curvature
    factor = 40 * min(max(width / 16, 1), 16) ** 0.62 if curved else 30
    return factor / domain.space.norm2 / whole.softness


def doublings(gap: float, regulariser: Regulariser) -> int:
    """Return how often to double the step: about once per decade of the gap below 1e-4.

    What remains by then is the error in the interior. The number is bounded, so the proof for a
    constant step still holds.
    """
    decades = math.log10(1e-4 / min(max(gap, 1e-16), 1e-4))
    return math.floor(decades * (0.8 if regulariser.separable else 1.2))
