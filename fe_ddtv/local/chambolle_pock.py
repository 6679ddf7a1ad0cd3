"""Chambolle and Pock's primal-dual iteration."""

from functools import lru_cache
from math import sqrt

import numpy as np

from ..parallel import ThreadPool
from .base import Iteration
from .problem import LocalProblem


class ChambollePock(Iteration):
    """The primal-dual iteration, in the form that the strong convexity at hand allows.

    One step, with tau sigma |grad|² <= 1, is::

        p = prox of the bound and the proximal term, at p + sigma grad(ubar)
        u' = prox of tau F, at u + tau div(p)
        ubar = u' + theta (u' - u)

    Without a proximal term, tau shrinks and sigma grows by theta = 1 / sqrt(1 + convexity tau) at
    each step, and the rate is O(1/n²). With one the steps are constant and the rate is linear.
    If the fidelity is not strongly convex, theta is 1, the steps are constant, and the rate is
    O(1/n).

    References
    ----------
    Chambolle and Pock (2011), A first-order primal-dual algorithm for convex problems with
    applications to imaging, Algorithms 1 to 3. doi:10.1007/s10851-010-0251-1

    Lee and Park (2020), Algorithms A.4 and A.5.
    """

    citation = "ChambollePock2011"
    handles = Iteration.handles | {"fidelity", "general mesh", "elements", "smoothing"}
    handles |= {"moduli", "four axes", "own regulariser"}
    first_tau = 1.0
    tau = 0.0

    def setup(self) -> None:
        """Allocate the extrapolated iterate."""
        self.ubar = self.problem.space.cells(self.problem.u.dtype)
        # Any modulus below the fidelity's is valid. Less keeps the primal steps longer, which is
        # faster where u has large flat regions.
        self.convexity = (
            0.6 if self.problem.regulariser.separable else 0.9
        ) * self.problem.convexity

    def restart(self) -> None:
        """Forget the extrapolation and the step sizes."""
        self.ubar[...] = self.problem.u
        self.tau = self.problem.softness * (self.first_tau if self.convexity else 0.2)

    def begin(self, tolerance: float, expected: int) -> None:
        """Restart with a first step like the last one of the previous solve, which keeps its u."""
        # Under a fixed tolerance the data can move much further than such a step can follow.
        near = tolerance and self.problem.warm and self.options["sub_rtol"] is None
        if near and self.problem.drift is not None and self.tau:
            # Long enough for u to follow the data, and otherwise as the acceleration has it.
            least = min(2 * sqrt(self.problem.drift), 0.7) / expected
            self.tau = max(self.tau, self.problem.softness * least)
        else:
            self.first_tau = min(1.5 / expected, 1.0) if near else 1.0
            self.restart()

    @classmethod
    def step_limit(cls, whole: LocalProblem) -> int:
        """Stop early without strong convexity, where another outer step gains more."""
        return cls.max_it if whole.convexity else 64

    def state(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return u and its extrapolation, and p."""
        return [self.problem.u, self.ubar], [self.problem.p]

    def schedule(self, steps: int) -> np.ndarray:
        """Return (sigma, tau, theta, mu) for each of the next `steps` steps."""
        mu = self.problem.mu
        norm2 = self.problem.space.norm2
        if mu:
            modulus = (1 if self.convexity else 0.5) / self.problem.softness
            gamma = mu * modulus / (2 * norm2) * (sqrt(1 + 4 * norm2 / (mu * modulus)) - 1)
            step = gamma / (1 - gamma)
            if self.problem.convexity < modulus:  # typical, and not a bound: so no acceleration
                return np.array([(modulus / (step * norm2), step / modulus, 1.0, mu)] * steps)
            return np.array([(step / mu, step / modulus, 1 - gamma, mu)] * steps)
        rows, self.tau = _accelerated(self.tau, self.convexity, norm2, steps)
        return rows.copy()

    def advance(self, steps: int, team: ThreadPool) -> None:
        """Take `steps` steps."""
        problem = self.problem
        state = (problem.u, self.ubar, problem.p, problem.p)
        problem.space.sweep(problem, state, self.schedule(steps), team)


@lru_cache(32)
def _accelerated(
    tau: float, convexity: float, norm2: float, steps: int
) -> tuple[np.ndarray, float]:
    """Return the schedule without a proximal term, and the tau that follows it."""
    rows = []
    for _ in range(steps):
        theta = 1 / sqrt(1 + convexity * tau)
        rows.append((1 / (tau * norm2), tau, theta, 0.0))
        tau *= theta
    return np.array(rows), tau


class Relaxed(ChambollePock):
    """The same with theta = 1, in which u and then p go on to `rho` times their move.

    That needs nearly rho times fewer steps. Those at the ends of a call are plain, so that it
    leaves u and p feasible.

    References
    ----------
    Chambolle and Pock (2016), On the ergodic convergence rates of a first-order primal-dual
    algorithm, Algorithm 2. doi:10.1007/s10107-015-0957-3
    """

    rho = 1.0

    def setup(self) -> None:
        """Let tau shrink more slowly per move, which damps the ripples of relaxation."""
        super().setup()
        # A mass matrix limits rho, and smoothing derives one more component from a feasible p.
        fit = self.problem.space.monotone and not self.problem.regulariser.smoothing
        if self.options.get("overrelax", True) and fit:
            self.rho = 1.8 if self.problem.convexity else 1.65
            self.convexity *= self.rho * (0.7 if self.options["rtol"] > 1e-7 else 0.55)
        self._done = self._steps = 0

    def advance_together(self, steps: int) -> None:
        """Take `steps` steps on the whole domain, as one call however many exchanges it takes."""
        self._done = 0
        self._steps = steps
        super().advance_together(steps)

    def schedule(self, steps: int) -> np.ndarray:
        """Add rho for p and for u. A step on p shares it with the step on u before it."""
        rows = super().schedule(steps)
        if self.rho == 1:
            return rows
        if self._done == self._steps:
            self._done = 0
            self._steps = steps
        relaxed = np.ones((steps, 6))
        relaxed[:, :4] = rows
        relaxed[:, 2] = 1
        end = max(self._steps - 1 - self._done, 0)
        relaxed[0 if self._done else 1 : end, 4] = self.rho
        relaxed[: max(end - 1, 0), 5] = self.rho
        self._done += steps
        return relaxed
