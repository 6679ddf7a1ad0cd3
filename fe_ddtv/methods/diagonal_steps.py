"""Steps per cell and per face, for values of very different sizes.

With the usual step, a value would need about as many iterations as it is far from the bulk. So a
cell's step grows with that distance, and those of its faces shrink to keep the iteration stable.

References
----------
Pock and Chambolle (2011), Diagonal preconditioning for first order primal-dual algorithms in convex
optimization, Lemma 2. doi:10.1109/ICCV.2011.6126441
"""

import numpy as np

from ..local import LocalProblem
from ..model import Model

# The least and the most that a width of the bulk adds to a step; fitted on photographs with
# outliers.
_GAINS = 8, 1e5


class DiagonalSteps:
    """Keeps the `cell_steps` and `face_steps` of a problem in line with its iterate."""

    def __init__(self, model: Model, problem: LocalProblem) -> None:
        self.model = model
        self.problem = problem
        self.beyond = self._beyond_bulk()
        self.move = np.zeros_like(problem.u)
        self.gains = np.full_like(problem.u, _GAINS[0])

    def _beyond_bulk(self) -> np.ndarray:
        u = self.problem.u
        self.model.domain.exchange(u)
        return np.abs(u - np.clip(u, *self.model.data.bulk))

    def update(self) -> None:
        """Set the steps anew. A cell that keeps moving one way, as near a tie, gets longer ones."""
        model = self.model
        beyond = self._beyond_bulk()
        move = np.sign(beyond - self.beyond)
        gains = np.where(move * self.move > 0, 2 * self.gains, self.gains / 4)
        self.gains = np.clip(gains, *_GAINS)
        self.beyond = beyond
        self.move = move
        steps = 1 + self.gains * (beyond / (model.data.width or 1.0))
        means = np.stack([model.domain.space.face_loads(channel) for channel in steps], axis=1)
        # A projection is the proximal map only if all entries of its group have one step.
        means[...] = model.regulariser.greatest(means)
        self.problem.cell_steps = steps
        self.problem.face_steps = 1 / np.maximum(means, 1)
