"""The split Bregman iteration."""

from functools import partial

from ..kernels import admm
from ..kernels.rows import Block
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
        grid = self.grid
        free = self.problem.free
        strips = grid.strips(grid.block(free), team)

        def relax(parity: int, strip: Block) -> None:
            admm.relax(grid.geometry, strip, self.e, self.sigma / diagonal, parity)

        for _ in range(steps):
            self.alternate(self.e, 0.0, 1 / diagonal, 1, team)
            for colour in (1, 0):
                # All ranks must agree on which cells are red.
                team.map(partial(relax, (colour + grid.origin) % 2), strips)
                if free is not None and grid.free(free).held is not None:
                    grid.hold(free, 0.0, self.e)
            self.problem.u += self.e
