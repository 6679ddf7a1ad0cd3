"""What the Schwarz methods on the dual problem share."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..domain import Subdomain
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
        self.subdomains = self.domain.subdomains(self.overlap(self.options))
        self.omega = self.relaxation()
        self.thetas = [s.partition_of_unity().astype(self.p.dtype) for s in self.subdomains]
        self.problems = [
            self._pose(*pair) for pair in zip(self.subdomains, self.thetas, strict=True)
        ]
        self.attach(self.subdomains, self.problems)

    def _pose(self, subdomain: Subdomain, theta: np.ndarray) -> LocalProblem:
        problem = self.whole.restricted(subdomain)
        shape = problem.regulariser.bound_shape(problem.p.shape)
        problem.bound = np.broadcast_to(theta * problem.bound, shape).astype(theta.dtype, order="C")
        problem.p *= theta
        return problem

    def share(self, k: int, p: np.ndarray) -> np.ndarray:
        """Return theta_k p on the patch of subdomain `k`."""
        return self.thetas[k] * p[(..., *self.subdomains[k].faces)]

    def cell_sum(self, which: Sequence[int], parts: Iterable[np.ndarray]) -> np.ndarray:
        """Return the sum, over all ranks, of cell fields on the patches `which`."""
        total = self.domain.space.cells(self.u.dtype)
        for k, part in zip(which, parts, strict=True):
            total[(..., *self.subdomains[k].cells)] += part
        self.domain.accumulate(total)
        return total

    def face_sum(self, which: Sequence[int], parts: Iterable[np.ndarray]) -> np.ndarray:
        """Return the sum, over all ranks, of face fields on the patches `which`."""
        total = self.domain.space.faces(self.p.dtype)
        for k, part in zip(which, parts, strict=True):
            total[(..., *self.subdomains[k].faces)] += part
        self.domain.accumulate_faces(total)
        return total

    def primal(self, p: np.ndarray, out: np.ndarray) -> None:
        """Write f + div p into `out`, and fill its halo."""
        self.whole.primal(p, out)
        self.domain.exchange(out)
