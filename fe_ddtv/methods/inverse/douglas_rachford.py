"""Douglas and Rachford's splitting, for a blur whose normal equations can be solved at once."""

import numpy as np

from ...model.units import rounded
from .balance import Balance
from .splitting import Splitting, relaxed

# The longest first tau, in gradient steps. The rounding of the data is magnified as much.
_LONGEST = 1e6


class DouglasRachford(Splitting):
    """Minimises F(z) + weight TV(u) on the graph z = A u, with a step for each of the three.

    ::

        z = prox of F / mu at y
        w = the minimiser of |w - (2 u - x)|² + tau mu |A w - (2 z - y)|²
        (x, y) += rho ((w, A w) - (u, z))
        u = denoise(x)

    A cosine or Fourier transform solves for w. So every frequency gets a step that suits it,
    however much the blur weakens it. For L2 without a data weight mu is 1. Then 2 z - y is the
    data, and y is not needed.

    References
    ----------
    Eckstein and Bertsekas (1992), On the Douglas-Rachford splitting method and the proximal point
    algorithm for maximal monotone operators. doi:10.1007/BF01581204
    """

    def step_size(self) -> float:
        """Return a tau for which the denoising smooths over about the blur's width."""
        model = self.model
        share = 0.7 if model.regulariser.separable else 0.35
        estimates = model.estimates
        tau = share * max(model.A.width, 0.5) * estimates.spread / rounded(model.div_scale)
        return min(tau, _LONGEST / (estimates.curvature * estimates.gain**2))

    def setup(self) -> None:
        """Start from the x and y whose proximal points are u and A u, if the start is optimal."""
        super().setup()
        model = self.model
        self.x = self.domain.space.cells(self.u.dtype, self.u)
        if model.dual is not model.zero:
            self.x -= self.tau * self.A.adjoint(self.q)
        self.mu = model.estimates.curvature
        self.y: np.ndarray | None = None
        if model.quadratic and model.data.c is None:
            self._adjoint_of_data = self.A.adjoint(self.term.f)
        else:
            self.y = self.A(self.u) + self.q / self.mu
        del self.q
        self._of_tau = Balance(self.domain, self.domain, self.tau)
        self._of_mu = Balance(self.domain, self.domain, self.mu)

    def step(self) -> None:
        """Take one step."""
        gamma = self.tau * self.mu
        if self.y is None:
            w = np.empty_like(self.u)
            self.on_cells(_right_side, [w], self.u, self.x, self._adjoint_of_data, gamma)
        else:
            z = self.multiplier()
            w = np.empty_like(z)
            self.on_cells(_reflected, [z, w], self.y, z, self.mu)
            w = self.A.adjoint(w)
            self.on_cells(_right_side, [w], self.u, self.x, w, gamma)
        w = self.A.resolvent(w, gamma)
        if self.y is None:
            self._w = w
        else:
            self.on_cells(relaxed, [self.y], self.y, z, self.A(w), self.rho)
        self.on_cells(relaxed, [self.x], self.x, self.u, w, self.rho)
        self.denoise(self.x, self.close_to(self.x), self.u)

    def multiplier(self) -> np.ndarray:
        """Return q, the slope of the fidelity at z."""
        if self.y is None:
            return self.A(self._w) - self.term.f
        return self.term.ascend(0.0, self.y, self.mu)

    def rebalance(self) -> None:
        """Adapt tau and mu, and move x and y so that their proximal points stay."""
        slope = (self.x - self.u) / self.tau
        self.use(self._of_tau.step(self.u, slope))
        np.add(self.u, self.tau * slope, out=self.x)
        if self.y is not None:
            q = self.multiplier()
            z = self.y - q / self.mu
            self.mu = self._of_mu.step(q, z)
            np.add(z, q / self.mu, out=self.y)


def _right_side(u: float, x: float, adjoint: float, gamma: float) -> tuple[float]:
    return (2 * u - x + gamma * adjoint,)


def _reflected(y: float, q: float, mu: float) -> tuple[float, float]:
    """Return z and 2 z - y."""
    return y - q / mu, y - 2 * q / mu
