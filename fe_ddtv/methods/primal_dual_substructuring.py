"""Primal-dual iterative substructuring."""

import numpy as np

from ..domain import Interface, JumpOperator
from ..domain.mesh.space import Graph
from ..domain.storage import fill, filled
from ..local import LocalProblem
from ..model import Model
from .substructuring import Substructuring

# On a mesh, the step of an inner face over that of an interface face.
_STRETCH = 100.0


class PrimalDualSubstructuring(Substructuring):
    """Tear the fluxes apart at the interface, and join them again with Lagrange multipliers.

    With B the jump operator and tau sigma = 1/2::

        multipliers += sigma B(2 p - previous p)
        centre = p - tau B* multipliers
        p = argmin of the dual energy + |p - centre|² / (2 tau), on each subdomain

    The local problems are strongly convex, so their solvers converge linearly. The outer rate is
    O(1/n). The multipliers tend to the values of -u on the interface. Any separable fidelity
    can be the local problems' own.

    B does not limit the step of a face that is not on the interface. On a mesh, where a flat region
    can hold any number of small cells, those faces have a longer one.

    References
    ----------
    Lee and Park (2020), Algorithms 5.2 and 5.3.
    """

    handles = Substructuring.handles | {"fidelity"}

    def setup(self) -> None:
        """Pose a problem on each subdomain, with its own copy of its interface fluxes."""
        super().setup()
        self.B = JumpOperator(self.domain, self.joins)
        self.subdomains = self.B.subdomains
        self.set_interface(self.B.interface)
        self.count = 0
        self.stretch = _STRETCH if isinstance(self.domain.space, Graph) else 1.0
        self.tau = self.step_size()
        self.torn = self.B.tear(self.p)
        self.centres = [filled(p.shape, p.dtype, p, self.domain.team) for p in self.torn]
        self.problems = self.domain.team.map(self._pose, range(len(self.subdomains)))
        self.attach_joined(self.subdomains, self.problems)
        self._start_multipliers()

    def take_data(self) -> None:
        """Tear the new fluxes, and pose the local problems again."""
        self.count = 0
        self.tau = self.step_size()
        for k, p in enumerate(self.B.tear(self.p)):
            self.torn[k][...] = p
            self.recentre(k)
        self.pose_again(map(self._pose, range(len(self.subdomains))))
        self._start_multipliers()

    def _start_multipliers(self) -> None:
        """Start from the mean of -u on the two sides of the interface."""
        sides = zip(self.interface.sides, self.problems, strict=True)
        traces = self.interface.assemble(side.trace(local.u, ring=True) for side, local in sides)
        self.multipliers = -self.interface.slopes * traces / 2
        self.Bp = self.previous_Bp = np.zeros_like(self.multipliers)

    def iterate(self) -> None:
        """Take one step on the multipliers and one on the torn fluxes."""
        self.tau = tau = self.step_size()
        sigma = 1 / (2 * tau)
        self.count += 1

        self.multipliers += sigma * (2 * self.Bp - self.previous_Bp)
        self.B.adjoint(-tau * self.multipliers, add_to=self.centres)
        for problem in self.problems:
            problem.mu = 1 / (self.stretch * tau)
        self.solve_locally(then=self.recentre)
        self.previous_Bp = self.Bp
        self.Bp = self.B(self.torn)

    def recentre(self, k: int) -> None:
        """Make a local answer the next centre."""
        fill(self.centres[k], self.torn[k], self.domain.team)

    def publish(self) -> None:
        """Publish the mean of each flux's two copies, since a torn field is not in RT0."""
        super().publish()
        self.jump = self.interface.norm(self.Bp)
        self.interface.write(self.B.mean(self.torn), self.p)

    def interface_values(self) -> tuple[Interface, np.ndarray]:
        """Return the multipliers as values of -u; if no step was needed, those of the start."""
        if self.jump is None:
            interface = self.domain.interface(joined=True)
            space = self.domain.space
            means = np.stack([space.face_means(channel) for channel in self.u], axis=1)
            return interface, -interface.read(means)
        return self.interface, self.multipliers / self.interface.slopes

    def step_size(self) -> float:
        """Return tau on the interface: ``ddtv_step``, or one that grows finitely often."""
        unit = 1 / (self.domain.space.norm2 * self.whole.softness)
        return self.options.get("step", unit * schedule(self.model, self.whole, self.count))

    def _pose(self, k: int) -> LocalProblem:
        subdomain = self.subdomains[k]
        problem = self.restricted(subdomain)
        problem.fix_ring(subdomain, 0.0)
        problem.p = self.torn[k]
        problem.centre = self.centres[k]
        problem.mu = 1 / self.tau
        if isinstance(problem.space, Graph):
            problem.space = problem.space.weighted(self.interface.sides[k].faces[1], self.stretch)
        if not problem.regulariser.separable:
            # A ball belongs to the subdomain of its cell. A bound on the other copy of the flux
            # would be tangent to it, and the multipliers would converge very slowly.
            problem.bound = filled(problem.g.shape[1:], problem.g.dtype, problem.bound, None)
            problem.space.hold(subdomain.inside, 1e15, problem.bound)
        return problem


def schedule(model: Model, whole: LocalProblem, count: int) -> float:
    """Return the step after `count` iterations, in eighths on unit squares; fitted on photographs.

    A short step closes the interface quickly, so it comes first. A long one helps the interior,
    which matters more in wide subdomains, and in the wide flat regions that make a solve long.
    The step grows finitely often, so the proof for a constant step still holds.
    """
    # Without curvature the gap is linear in the interface's jump, whatever the width.
    if not (whole.convexity or model.data.curvature):
        return 30.0
    width = (model.domain.size / model.domain.subdomain_count) ** (1 / max(len(whole.p), 2))
    usual = 60 * min(max(width / 16, 1), 16) ** 0.62
    return min(24 * 1.25 ** min(count, 20), usual) * min(max(count / 40, 1), 8)
