"""Step an `Iteration` on all ranks together."""

from __future__ import annotations

from ..domain import Domain
from ..local import Iteration


def advance_together(domain: Domain, iteration: Iteration, steps: int) -> None:
    """Take `steps` steps on the whole domain.

    A rank treats its halo as cells of its own. The error of that creeps in by one cell per step, so
    one exchange serves as many steps as the halo is wide, and the iterates are those of one rank.
    """
    batch = steps if domain.layout.size == 1 else domain.halo // iteration.reach
    for done in range(0, steps, batch):
        cells, faces = iteration.state()
        domain.exchange(*cells)
        domain.exchange_faces(*faces)
        iteration.advance(min(batch, steps - done), domain.team)
