"""Primal-dual iterative substructuring."""

from __future__ import annotations

import math

import numpy as np

from ..domain import JumpOperator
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
    Lee and Park (2020), Recent advances in domain decomposition methods for total variation
    minimization, Algorithms 5.2 and 5.3.
    """

    handles = Substructuring.handles | {"fidelity"}
    local_accuracy = 0.1

    def setup(self) -> None:
        """Pose a problem on each subdomain, with its own copy of its interface fluxes."""
        super().setup()
        self.B = JumpOperator(self.domain)
        self.subdomains, self.interface = self.B.subdomains, self.B.interface
        self.tau = self.step_size()
        self.problems = self.domain.team.map(self.whole.restricted, self.subdomains)
        self.torn = self.B.tear(self.p)
        self.centres = [p.copy() for p in self.torn]
        for k, problem in enumerate(self.problems):
            problem.fix_ring(self.subdomains[k], 0.0)
            if problem.isotropic:
                # A ball belongs to the subdomain of its cell. A bound on the other copy of the
                # flux would be tangent to it, which makes the multipliers crawl.
                radii, inside = problem.bound, self.subdomains[k].inside
                problem.bound = np.full(problem.g.shape[1:], 1e15, problem.g.dtype)
                problem.bound[inside] = radii[inside] if np.ndim(radii) else radii
            problem.p, problem.centre, problem.mu = self.torn[k], self.centres[k], 1 / self.tau
        self.attach(self.subdomains, self.problems)
        sides = zip(self.interface.sides, self.domain.parts(), strict=True)
        self.multipliers = self.interface.assemble(
            -side.signs * side.gradient * side.trace(self.u[(..., *part)]) / 2
            for side, part in sides
        )
        # Out of cache, collecting and checking an iterate costs a third of a step.
        self.check_every = 3 if self.domain.size > 2**20 else 1
        self.mismatch = self.previous_mismatch = np.zeros_like(self.multipliers)

    def step_size(self) -> float:
        """Return tau: ``ddtv_step``, or a rule that gives 5 to 28 on unit squares at first.

        A short step closes the interface quickly. A long one helps the interior, which matters
        more in wide subdomains and is what remains when the gap is small. The step is doubled only
        a few times, so the proof for a constant one still holds.
        """
        domain = self.domain
        width = (domain.size / domain.subdomain_count) ** (1 / max(len(self.p), 2))
        first = 40 * min(max(width / 16, 1), 16) ** 0.62 / domain.space.norm2
        if not self.whole.convexity and not self.model.data.curvature:
            first = 30 / domain.space.norm2  # the gap is then linear in the interface's jump
        first /= self.whole.softness
        decades = math.log10(1e-4 / min(max(self.gap, 1e-16), 1e-4))
        doublings = math.floor(decades * (1.2 if self.model.isotropic else 0.8))
        return self.options.get("step", first * 2**doublings)

    def step(self, publish: bool = True) -> None:
        """Take one step on the multipliers and one on the torn fluxes, and update `u` and `p`."""
        self.tau = max(self.tau, self.step_size())
        for problem in self.problems:
            problem.mu = 1 / self.tau
        self.multipliers += (2 * self.mismatch - self.previous_mismatch) / (2 * self.tau)
        self.B.adjoint(-self.tau * self.multipliers, add_to=self.centres)
        self.solve_locally(then=self.collect if publish else self.recentre)
        self.previous_mismatch, self.mismatch = self.mismatch, self.B(self.torn)
        if publish:
            self.jump = self.interface.norm(self.mismatch)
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
