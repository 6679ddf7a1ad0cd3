"""The proximal linearised alternating direction method."""

from collections.abc import Callable
from typing import cast

import numpy as np

from ..domain import Grid
from ..domain.grid.space import run_wavefront
from ..kernels import admm
from ..kernels.wavefront import Plan
from ..parallel import ThreadPool
from .base import Iteration


class AlternatingDirections(Iteration):
    """An iteration on the augmented Lagrangian of z = grad u.

    It begins each step with::

        z = shrink(grad u + p / sigma, weight / sigma)
        p += sigma (grad u - z)
        q = p + sigma (grad u - z)

    and the Lagrangian's slope in u is then minus the residual g - u + div q.
    """

    sigma: float
    # The first steps cut the gap by improving u, and leave p worse.
    fewest_steps = 64

    def setup(self) -> None:
        """Allocate q."""
        self.grid = cast(Grid, self.problem.space)
        self.q = self.grid.faces(self.problem.p.dtype)

    def restart(self) -> None:
        """Do nothing: u and p are the whole state."""

    def state(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return u and p."""
        return [self.problem.u], [self.problem.p]

    def alternate(
        self, out: np.ndarray, keep: float, gain: float, steps: int, team: ThreadPool
    ) -> None:
        """Update z, p and q and set ``out = keep u + gain residual``, `steps` times."""
        problem = self.problem
        grid = self.grid
        free = grid.free(problem.free)
        data = problem.arguments(problem.p.dtype)
        fields = (problem.u, problem.p, self.q)
        update = admm.Update(out, float(keep), float(gain))

        def bound(plan: Plan, counters: np.ndarray) -> Callable[[], int]:
            return admm.alternate.bound(
                grid.geometry, plan, counters, free, data, fields, float(self.sigma), update
            )

        run_wavefront(grid.geometry, bound, range(steps), team)


class Plad(AlternatingDirections):
    """The alternating direction method with the penalty linearised in u, so no system is solved.

    After the steps on z and p::

        u += tau / (1 + tau) (g - u + div q)

    In the paper's terms tau is 2 delta and sigma is alpha / 2. By default tau sigma |grad|² is 1,
    the most that the proof allows.

    References
    ----------
    Lee, Lee, Woo and Yun (2016), equation (40).
    """

    citation = "LeeLeeWooYun2016"
    tau = 0.05

    def setup(self) -> None:
        """Choose the steps."""
        super().setup()
        self.choose_steps(self.own_step(self.tau))

    def choose_steps(self, tau: float, share: float = 1.0) -> None:
        """Take delta and alpha if given, or else `tau` and this `share` of the largest sigma."""
        delta = self.options["plad_delta"]
        alpha = self.options["plad_alpha"]
        self.tau = 2 * delta if delta else tau
        self.sigma = alpha / 2 if alpha else share / (self.tau * self.grid.norm2)

    def advance(self, steps: int, team: ThreadPool) -> None:
        """Take `steps` steps."""
        self.alternate(self.problem.u, 1.0, self.tau / (1 + self.tau), steps, team)
