"""Chambolle's semi-implicit iteration on the dual problem."""

from collections.abc import Callable
from typing import cast

import numpy as np

from ..domain import Grid
from ..domain.grid.space import run_wavefront
from ..kernels import semi_implicit
from ..kernels.wavefront import Plan
from ..parallel import ThreadPool
from .base import Iteration


class Chambolle(Iteration):
    """A fixed-point iteration on the optimality condition ``bound d = |d| p``.

    One step, with d = grad u - mu (p - centre) and sigma = 1 / (1 / tau + mu), is::

        p = bound (p + sigma d) / (bound + sigma |d|)
        u = g + div p

    With smoothing, |d| is sqrt(|d|² + smoothing). By default tau is 1 / |grad|², on unit squares
    1/8, which the proof covers. The papers' 1/4 is empirical.

    References
    ----------
    Chambolle (2004), An algorithm for total variation minimization and applications.
    doi:10.1023/B:JMIV.0000011325.36760.1e

    Chang, Tai, Wang and Yang (2015), equation (4.3).

    Xu, Tai and Wang (2010), equation (32).
    """

    citation = "ChangTaiWangYang2015"
    handles = Iteration.handles | {"smoothing"}

    def setup(self) -> None:
        """Read the step."""
        self.tau = self.own_step(1 / self.problem.space.norm2)

    def restart(self) -> None:
        """Set u = g + div p."""
        self.problem.primal(self.problem.p, self.problem.u)

    def state(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return u and p."""
        return [self.problem.u], [self.problem.p]

    def advance(self, steps: int, team: ThreadPool) -> None:
        """Take `steps` steps."""
        problem = self.problem
        grid = cast(Grid, problem.space)
        free = grid.free(problem.free)
        data = problem.arguments(np.float64)
        sigma = 1 / (1 / self.tau + data.mu)

        def bound(plan: Plan, counters: np.ndarray) -> Callable[[], int]:
            return semi_implicit.sweep.bound(
                grid.geometry, plan, counters, free, data, problem.u, problem.p, sigma
            )

        run_wavefront(grid.geometry, bound, range(steps), team)
