"""Primal iterative substructuring."""

import numpy as np

from ..local.fista import nesterov_momentum
from ..model import Model
from ..options import Options
from .substructuring import Substructuring


class PrimalSubstructuring(Substructuring):
    """Eliminate the interior fluxes, and run FISTA on those of the interface.

    For given interface fluxes q, each subdomain solves an ROF problem whose data is f plus the
    divergence of q. The dual energy that remains is smooth in q, and its gradient is minus the jump
    of u across the interface::

        u = the local solutions for q
        p' = clip(q + tau grad(u))
        q = p' + beta (p' - p)

    The rate is O(1/n²) for tau up to 1/4 on unit squares, and 1/6 on cubes.

    References
    ----------
    Lee and Park (2020), Algorithm 5.1.
    """

    local_accuracy = 0.5

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Refuse isotropic TV."""
        if not model.regulariser.separable:
            return "isotropic TV ties each interface flux to an interior one"
        return super().objection(model, options)

    def setup(self) -> None:
        """Pose a problem on each subdomain's interior."""
        super().setup()
        self.subdomains = self.domain.subdomains(ring=False)
        self.interface = self.domain.interface()
        self.problems = self.domain.team.map(self.whole.restricted, self.subdomains)
        self.attach(self.subdomains, self.problems)
        sides = zip(self.interface.sides, self.problems, strict=True)
        self.border_data = [side.trace(problem.g) for side, problem in sides]
        radii = self.whole.regulariser.radii(self.whole.bound)
        self.bound = self.interface.read(radii) if np.ndim(radii) else radii
        self.tau = self.options.get("step", self.interface.step)
        self.flux = self.q = self.interface.read(self.p)
        self.betas = nesterov_momentum()

    def step(self) -> None:
        """Take one FISTA step on the interface."""
        tau, q = self.tau, self.q
        grad_u = self.solve_interiors(q)
        flux = np.clip(q + tau * grad_u, -self.bound, self.bound)
        self.flux, self.q = flux, flux + next(self.betas) * (flux - self.flux)
        self.jump = self.interface.norm((flux - q) / tau)
        # q may lie outside the bound, so the certificate gets the projected flux.
        self.interface.write(flux, self.p)

    def solve_interiors(self, q: np.ndarray) -> np.ndarray:
        """Solve on each subdomain for the interface fluxes `q`; return grad u on the interface."""
        sides = list(zip(self.interface.sides, self.problems, strict=True))
        for (side, problem), f in zip(sides, self.border_data, strict=True):
            g = problem.g.reshape(len(problem.g), -1).T
            g[side.cells] = f
            np.add.at(g, side.cells, (side.divergence * q[side.slots]).astype(g.dtype))
        self.solve_locally(then=self.collect)
        return self.interface.assemble(-s.gradient * s.trace(local.u) for s, local in sides)
