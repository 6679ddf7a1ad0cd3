"""Projected gradient descent on the dual problem, with Nesterov's momentum."""

from collections.abc import Iterator
from itertools import islice, repeat
from math import sqrt

import numpy as np

from ..parallel import ThreadPool
from .base import Iteration


def nesterov_momentum() -> Iterator[float]:
    """Yield FISTA's extrapolation weights (t - 1) / t', from t = 1 on."""
    t = 1.0
    while True:
        following = (1 + sqrt(1 + 4 * t * t)) / 2
        yield (t - 1) / following
        t = following


class Fista(Iteration):
    """FISTA on the dual problem.

    One step, with sigma = 1 / |grad|², is::

        p' = prox of the bound and the proximal term, at q + sigma grad(g + div q)
        q = p' + beta (p' - p)

    The rate is O(1/n²) in the dual value. With a proximal term beta is constant, and it is linear.

    References
    ----------
    Beck and Teboulle (2009), A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems. doi:10.1137/080716542

    Lee and Park (2020), Algorithm A.2.
    """

    citation = "BeckTeboulle2009"
    handles = Iteration.handles | {"general mesh", "moduli", "four axes", "own regulariser"}

    def setup(self) -> None:
        """Allocate the extrapolated iterate q and its primal point."""
        space = self.problem.space
        dtype = self.problem.p.dtype
        self.q = space.faces(dtype)
        self.ubar = space.cells(dtype)

    def momentum(self) -> Iterator[float]:
        """Return the sequence of beta."""
        mu = self.problem.mu
        root = sqrt(mu / (mu + self.problem.space.norm2))
        return repeat((1 - root) / (1 + root)) if mu else nesterov_momentum()

    def restart(self) -> None:
        """Forget the momentum."""
        self.q[...] = self.problem.p
        self.problem.primal(self.q, self.ubar)
        self._betas = self.momentum()

    def state(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the primal point of q, and p and q."""
        return [self.ubar], [self.problem.p, self.q]

    def advance(self, steps: int, team: ThreadPool) -> None:
        """Take `steps` steps."""
        problem = self.problem
        sigma = 1 / problem.space.norm2
        schedule = [(sigma, 1.0, beta, problem.mu) for beta in islice(self._betas, steps)]
        state = (problem.u, self.ubar, problem.p, self.q)
        problem.space.sweep(problem, state, np.array(schedule), team)

    def publish(self) -> None:
        """Set u = g + div p."""
        self.problem.primal(self.problem.p, self.problem.u)
