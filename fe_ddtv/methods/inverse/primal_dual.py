"""Chambolle and Pock's iteration around any operator."""

import math
from typing import cast

import numpy as np

from ...model.units import rounded
from ..restarts import Average
from .balance import Balance
from .denoisers import Sweeps
from .scaling import by_brightness, is_dark, level
from .splitting import Splitting, relaxed


class PrimalDual(Splitting):
    """Chambolle and Pock's iteration on u and q, with the denoiser as its primal step.

    ::

        u = denoise(x - tau A* y)
        q = prox of sigma F* at y + sigma A (2 u - x)
        (x, y) += rho ((u, q) - (x, y))

    F need not be smooth, and bounds get a multiplier s beside q. Unlike a gradient step, tau may
    far exceed 1 / |A|², which is what restores the frequencies that a blur nearly removes.

    References
    ----------
    Chambolle and Pock (2011), A first-order primal-dual algorithm for convex problems with
    applications to imaging. doi:10.1007/s10851-010-0251-1
    """

    def step_size(self) -> float:
        """Return the geometric mean of a gradient step and a step that smooths mildly."""
        model = self.model
        mild = model.estimates.spread / rounded(model.div_scale)
        return 1.5 * math.sqrt(mild / model.estimates.curvature) / model.estimates.gain

    def setup(self) -> None:
        """Start the relaxed iterates."""
        super().setup()
        model = self.model
        self.s: np.ndarray | None = None
        if model.box != self.denoise.box:
            self.s = self.domain.space.cells(self.u.dtype, model.dual.s)
        self._start_relaxed()
        self._unit: float | None = None
        if isinstance(self.denoise, Sweeps) and is_dark(model):
            self._unit = level(self.domain, self.u) or 1.0
            self._follow_brightness()
            curvature = model.data.typical_weight / (model.estimates.gain * self._unit)
            self.tau *= rounded(math.sqrt(model.estimates.curvature / curvature))
        self._of_tau = Balance(self.domain, self.term.cells, self.tau)
        self.use(self.tau)

    def _follow_brightness(self) -> None:
        """Scale the steps by the brightness of u, if the model is dark."""
        if self._unit is not None and isinstance(self.denoise, Sweeps):
            self.scaling = by_brightness(self.model, self.u, self._unit)
            self.denoise.sor.use_steps(cast(np.ndarray, self.scaling.steps))

    def _start_relaxed(self) -> None:
        """Put the relaxed iterates x, y and t at u, q and s."""
        self.x = self.domain.space.cells(self.u.dtype, self.u)
        self.y = self.term.cells.space.cells(self.u.dtype, self.q)
        self.t = self.s

    def use(self, tau: float) -> None:
        """Take this step size, and share the condition tau sigma |A|² <= 1 between q and s."""
        share = 1.0 if self.s is None else 0.8
        self.sigma = share / tau
        self.sigma_s = (1 - share) / tau
        super().use(tau)

    def rebalance(self) -> None:
        """Adapt tau."""
        tau = self._of_tau.step(self.u, self.q, self.scaling)
        self._follow_brightness()
        self.use(tau)

    def step(self) -> None:
        """Take one step."""
        x = self.x
        y = self.y
        t = self.t
        slope = self.A.adjoint(y)
        if t is not None:
            slope += t
        if self.scaling.steps is not None:
            slope *= self.scaling.steps
        self.on_cells(_descended, [slope], x, slope, self.tau)
        self.denoise(slope, self.close_to(x), self.u)
        ahead = slope
        self.on_cells(_extrapolated, [ahead, x], x, self.u, self.rho)
        self.q = self.term.ascend(y, self.A(ahead), self.sigma, self.scaling.gram)
        self.on_data(relaxed, [y], y, y, self.q, self.rho)
        if t is not None:
            low, high = (t + self.sigma_s * (ahead - limit) for limit in self.model.limits)
            self.s = np.minimum(low, 0) + np.maximum(high, 0)
            self.t = t + self.rho * (self.s - t)

    def iterate(self, steps: int) -> None:
        """Take `steps` steps and, with L1, restart from their average: late iterates oscillate."""
        if not self.model.data.traits.polyhedral or self.taken < 150:
            return super().iterate(steps)
        average = Average(self.state(), np.float64)
        for _ in range(steps):
            super().iterate(1)
            average.add(self.state())
        average.restart(self.state())
        self._start_relaxed()

    def state(self) -> list[np.ndarray]:
        """Return the primal point and the multipliers."""
        fields = [self.u, self.q, self.denoise.flux]
        if self.s is not None:
            fields.append(self.s)
        return fields


def _descended(x: float, slope: float, tau: float) -> tuple[float]:
    return (x - tau * slope,)


def _extrapolated(x: float, u: float, rho: float) -> tuple[float, float]:
    return 2 * u - x, x + rho * (u - x)
