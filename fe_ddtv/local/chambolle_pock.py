"""Chambolle and Pock's primal-dual iteration."""

from __future__ import annotations

from math import sqrt

import numpy as np

from ..parallel import Team
from .base import Iteration


class ChambollePock(Iteration):
    """The primal-dual iteration, in the form that the strong convexity at hand allows.

    One step, with tau sigma |grad|² <= 1, is::

        p = prox of the bound and the proximal term, at p + sigma grad(ubar)
        u' = prox of tau F, at u + tau div(p)
        ubar = u' + theta (u' - u)

    Without a proximal term, tau shrinks and sigma grows by theta = 1 / sqrt(1 + convexity tau) at
    each step, and the rate is O(1/n²). With one the steps are constant and the rate is linear.

    References
    ----------
    Lee and Park (2020), Recent advances in domain decomposition methods for total variation
    minimization, Algorithms A.4 and A.5.
    """

    handles = Iteration.handles | {"fidelity", "general mesh", "smoothing"}
    first_tau = 1.0

    def setup(self) -> None:
        """Allocate the extrapolated iterate."""
        self.ubar = self.problem.space.cells(self.problem.u.dtype)
        # The fidelity's modulus is 1, and any less is valid. Less keeps the primal steps longer,
        # which pays where u has large flat regions.
        self.convexity = 0.9 if self.problem.isotropic else 0.6

    def restart(self) -> None:
        """Forget the extrapolation and the step sizes."""
        self.ubar[...] = self.problem.u
        self.tau = self.first_tau

    def solve(self, tolerance: float, max_it: int) -> int:
        """Solve with a first step like the last one of the previous solve, which keeps its u."""
        self.first_tau = min(1.5 / self._batch, 1.0) if tolerance and self.problem.warm else 1.0
        return super().solve(tolerance, max_it)

    def state(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return u and its extrapolation, and p."""
        return [self.problem.u, self.ubar], [self.problem.p]

    def schedule(self, steps: int) -> np.ndarray:
        """Return (sigma, tau, theta, mu) for each of the next `steps` steps."""
        mu, norm2 = self.problem.mu, self.problem.space.norm2
        if self.problem.parameters is not None:
            tau = 0.1 * self.problem.softness
            return np.tile([1 / (tau * norm2), tau, 1.0, mu], (steps, 1))
        if mu:
            gamma = mu / (2 * norm2) * (sqrt(1 + 4 * norm2 / mu) - 1)
            tau = gamma / (1 - gamma)
            return np.array([(tau / mu, tau, 1 - gamma, mu)] * steps)
        rows = []
        for _ in range(steps):
            theta = 1 / sqrt(1 + self.convexity * self.tau)
            rows.append((1 / (self.tau * norm2), self.tau, theta, 0.0))
            self.tau *= theta
        return np.array(rows)

    def advance(self, steps: int, team: Team) -> None:
        """Take `steps` steps."""
        problem = self.problem
        state = (problem.u, self.ubar, problem.p, problem.p)
        problem.space.sweep(problem, state, self.schedule(steps), team)
