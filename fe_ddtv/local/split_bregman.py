"""The split Bregman iteration."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..kernels import admm
from ..parallel import Team
from .plad import AlternatingDirections


class SplitBregman(AlternatingDirections):
    """The alternating direction method, with one Gauss-Seidel sweep for the step on u.

    The Bregman variable is p / sigma. After the steps on z and p::

        (1 - sigma Laplacian) e = g - u + div q,  by a red, a black and a red sweep from e = 0
        u += e

    A symmetric sweep underestimates the inverse, so it acts as a proximal term, and the iteration
    converges for any sigma.

    References
    ----------
    Lee, Lee, Woo and Yun (2016), Block decomposition methods for total variation by primal-dual
    stitching, equation (45).

    Attributes
    ----------
    red
        The sum of a red cell's indices, modulo 2.
    """

    reach = 3
    red = 0
    penalty = 64.0

    def setup(self) -> None:
        """Allocate the correction e."""
        super().setup()
        self.e = self.grid.cells(self.problem.u.dtype)
        self.sigma = self.penalty / self.grid.norm2

    def advance(self, steps: int, team: Team) -> None:
        """Take `steps` steps."""
        diagonal = 1 + self.penalty / 2
        weights = self.sigma / diagonal * self.grid.scales**2
        strips = self.grid.strips(self.problem.free, team)

        def relax(colour: int, strip: np.ndarray) -> None:
            admm.relax(strip, self.e, weights, colour)

        for _ in range(steps):
            self.alternate(self.e, 0.0, 1 / diagonal, 1, team)
            for colour in (1 - self.red, self.red):
                team.map(partial(relax, colour), strips)
            self.problem.u += self.e
