"""What the Schwarz methods on the dual problem share."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..domain import Subdomain
from ..domain.storage import filled
from ..local import LocalProblem
from .schwarz import Schwarz


class ConstraintDecomposition(Schwarz):
    """A method that splits the set |p| <= weight into the sets |p_k| <= theta_k weight.

    The theta_k are a partition of unity, so any sum of feasible p_k is feasible. Without overlap
    theta_k is 1 on the forward faces of a subdomain's cells, and 0 on all others.

    Attributes
    ----------
    subdomains, thetas, problems
        This rank's subdomains, their theta_k, and their local problems, whose `g` a step must set.
    omega
        The relaxation.
    """

    def setup(self) -> None:
        """Pose a problem on each subdomain, under its share of the bound."""
        overlap = self.overlap(self.options)
        coloured = not self.additive(self.options)
        self.subdomains = (
            self.domain.joined_subdomains(overlap, coloured=coloured)
            if self.joins
            else self.domain.subdomains(overlap)
        )
        self.omega = self.relaxation()
        self.thetas = [s.partition_of_unity().astype(self.p.dtype) for s in self.subdomains]
        self.problems = [
            self._pose(*pair) for pair in zip(self.subdomains, self.thetas, strict=True)
        ]
        self.attach_joined(self.subdomains, self.problems)

    def take_data(self) -> None:
        """Pose the local problems again."""
        self.pose_again(map(self._pose, self.subdomains, self.thetas, strict=True))

    def _pose(self, subdomain: Subdomain, theta: np.ndarray) -> LocalProblem:
        problem = self.whole.restricted(subdomain)
        shape = problem.regulariser.bound_shape(problem.p.shape)
        problem.bound = filled(shape, theta.dtype, theta * problem.bound, None)
        problem.p *= theta
        return problem

    def share(self, k: int, p: np.ndarray) -> np.ndarray:
        """Return theta_k p on the patch of subdomain `k`."""
        share = self.subdomains[k].part_of(p, self.subdomains[k].faces)
        share *= self.thetas[k]
        return share

    def add(
        self, field: np.ndarray, which: Sequence[int], parts: Iterable[np.ndarray]
    ) -> np.ndarray:
        """Add to a cell or a face field the `parts` on the patches `which`, of all ranks."""
        self.domain.add(field, zip((self.subdomains[k] for k in which), parts, strict=True))
        return field

    def cell_sum(self, which: Sequence[int], parts: Iterable[np.ndarray]) -> np.ndarray:
        """Return the sum, over all ranks, of cell fields on the patches `which`."""
        return self.add(self.domain.space.cells(self.u.dtype), which, parts)

    def face_sum(self, which: Sequence[int], parts: Iterable[np.ndarray]) -> np.ndarray:
        """Return the sum, over all ranks, of face fields on the patches `which`."""
        return self.add(self.domain.space.faces(self.p.dtype), which, parts)

    def primal(self, p: np.ndarray, out: np.ndarray) -> None:
        """Write f + div p into `out`, and fill its halo."""
        self.whole.primal(p, out)
        self.domain.exchange(out)
