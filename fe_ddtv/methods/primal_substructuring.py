"""Primal iterative substructuring."""

import numpy as np

from ..domain import Subdomain
from ..domain.interface import Side
from ..local import LocalProblem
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

    The rate is O(1/n²) for tau up to 1/4 on unit squares, and 1/6 on cubes. A solve that stops on
    the gap drops the momentum when that is no descent direction, which the paper does not.

    References
    ----------
    Lee and Park (2020), Algorithm 5.1.
    """

    local_accuracy = 0.7

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Refuse isotropic TV."""
        if not model.regulariser.separable:
            return "isotropic TV ties each interface flux to an interior one"
        return super().objection(model, options)

    def setup(self) -> None:
        """Pose a problem on each subdomain's interior."""
        super().setup()
        cut = self.domain.joined_subdomains if self.joins else self.domain.subdomains
        self.subdomains = cut(ring=False)
        self.set_interface(self.domain.interface(self.joins))
        self.problems = self.domain.team.map(self._pose, self.subdomains)
        self.attach_joined(self.subdomains, self.problems)
        self._start()

    def take_data(self) -> None:
        """Pose the local problems again, and start."""
        self.pose_again(map(self._pose, self.subdomains))
        self._start()

    def _pose(self, subdomain: Subdomain) -> LocalProblem:
        problem = self.restricted(subdomain)
        if self.joins:
            problem.close_bound()
        return problem

    def _start(self) -> None:
        """Start from the interface fluxes of `p`, without momentum."""
        sides = zip(self.interface.sides, self.problems, strict=True)
        self.border_data = [side.trace(problem.g) for side, problem in sides]
        radii = self.whole.regulariser.radii(self.whole.bound)
        self.bound = self.interface.read(radii) if isinstance(radii, np.ndarray) else radii
        self.tau = self.options.get("step", self.interface.step)
        self.flux = self.q = self.interface.read(self.p)
        self.betas = nesterov_momentum()
        self.count = 0
        self.aim = 1.0

    def restricted(self, subdomain: Subdomain) -> LocalProblem:
        """Continue local solves only if the momentum can be dropped.

        The steps of a continued solve shrink, so its u lags behind the data. Momentum that is never
        dropped amplifies that lag.
        """
        if self.options.stops_on_gap:
            return super().restricted(subdomain)
        return self.whole.restricted(subdomain)

    def local_rtol(self) -> float:
        """Follow the gap, but fall at least like 1/n, since momentum carries errors forward."""
        self.count += 1
        # Without restarts, no error is ever dropped.
        share = self.local_accuracy if self.options.stops_on_gap else self.local_accuracy / 7
        self.aim = min(self.aim * self.count / (self.count + 1), share * min(self.gap, 1.0))
        return self.aim

    def iterate(self) -> None:
        """Take one FISTA step on the interface."""
        tau = self.tau
        q = self.q
        grad_u = self.solve_interiors(q)
        flux = np.clip(q + tau * grad_u, -self.bound, self.bound)
        if self.options.stops_on_gap and self.interface.dot(q - flux, flux - self.flux) > 0:
            self.betas = nesterov_momentum()
        self.q = flux + next(self.betas) * (flux - self.flux)
        self.flux = flux
        self.residual = (flux - q) / tau

    def solve_interiors(self, q: np.ndarray) -> np.ndarray:
        """Solve on each subdomain for the interface fluxes `q`; return grad u on the interface."""
        sides = list(zip(self.interface.sides, self.problems, strict=True))
        for (side, problem), f in zip(sides, self.border_data, strict=True):
            inflows = (side.divergence * q.take(side.slots, axis=0)).astype(f.dtype)
            for g, values, inflow in zip(
                problem.g.reshape(f.shape[1], -1), f.T, inflows.T, strict=True
            ):
                g[side.cells] = values
                np.add.at(g, side.cells, inflow)
        self.solve_locally()
        return self.interface.assemble(
            -side.gradient * border(side, local) for side, local in sides
        )

    def publish(self) -> None:
        """Publish the projected flux, since q may lie outside the bound."""
        super().publish()
        self.jump = self.interface.norm(self.residual)
        self.interface.write(self.flux, self.p)


def border(side: Side, local: LocalProblem) -> np.ndarray:
    """Return the local answer next to the interface.

    It is both u and g + div p. After an inexact solve the first lags and the second overshoots.
    """
    from_p = side.trace(local.g) + local.space.div_at(local.p, side.cells).T
    return 0.25 * side.trace(local.u) + 0.75 * from_p
