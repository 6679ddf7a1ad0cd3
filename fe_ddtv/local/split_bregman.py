"""The split Bregman iteration."""

from functools import partial
from typing import cast

from ..domain.space import Index
from ..kernels import admm
from ..kernels.wavefront import Geometry
from ..parallel import ThreadPool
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
    Goldstein and Osher (2009), The split Bregman method for L1-regularized problems.
    doi:10.1137/080725891

    Lee, Lee, Woo and Yun (2016), equation (45).
    """

    citation = "LeeLeeWooYun2016"
    stencil_width = 3
    penalty = 64.0

    def setup(self) -> None:
        """Allocate the correction e."""
        super().setup()
        self.e = self.grid.cells(self.problem.u.dtype)
        self.sigma = self.penalty / self.grid.norm2

    def advance(self, steps: int, team: ThreadPool) -> None:
        """Take `steps` steps."""
        diagonal = 1 + self.penalty / 2
        weights = tuple(self.sigma / diagonal * scale**2 for scale in self.grid.scales)
        strips = self.grid.strips(self.problem.free, team)

        def relax(colour: int, strip: Geometry) -> None:
            admm.relax(strip, self.e, weights, colour)

        for _ in range(steps):
            self.alternate(self.e, 0.0, 1 / diagonal, 1, team)
            for colour in (1, 0):  # all ranks must agree on which cells are red
                team.map(partial(relax, (colour + self.grid.origin) % 2), strips)
                if self.grid.held(free := self.problem.free) is not None:
                    self.grid.hold(cast(Index, free), 0.0, self.e)
            self.problem.u += self.e
