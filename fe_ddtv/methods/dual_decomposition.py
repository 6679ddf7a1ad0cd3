"""Primal local problems on the decomposition of the dual variable."""

from .constraint_decomposition import ConstraintDecomposition


class DualDecomposition(ConstraintDecomposition):
    """Let each subdomain take its own part v_k out of the data, so that u = f - sum of v_k.

    For all subdomains at once (Jacobi), or one colour after another (Gauss-Seidel)::

        f_k = f - sum of the other v_j
        u_k = argmin of ½ |u_k - f_k|² + weight TV_k(u_k)
        v_k += omega (f_k - u_k - v_k)

    TV_k has the forward differences of the subdomain's cells, so u_k lives on one more layer of
    cells. With exact local solves v_k = -div p_k, and the iterates are those of `dual_schwarz`
    without overlap; p itself is only carried along for the certificate. With ``ddtv_overlap``,
    TV_k is weighted by the partition of unity.

    A step reads f from ``whole.g``, so a subclass may change it between steps.

    References
    ----------
    Lee and Park (2020), Algorithm 4.4.
    """

    citation = "LeePark2020"

    additive_by_default = True

    def setup(self) -> None:
        """Pose the local problems, and start."""
        super().setup()
        self._start()

    def take_data(self) -> None:
        """Pose the local problems again, and start."""
        super().take_data()
        self._start()

    def _start(self) -> None:
        """Start from the v_k that belong to `p`."""
        self.fluxes = [problem.p.copy() for problem in self.problems]
        self.parts = [-problem.space.div(problem.p) for problem in self.problems]
        self.everywhere = range(len(self.problems))
        self.removed = self.cell_sum(self.everywhere, self.parts)

    def step(self) -> None:
        """Take one sweep."""
        for stage in self.stages(self.subdomains):
            self.u[...] = self.whole.g - self.removed
            self.domain.team.map(self.pose, stage)
            self.solve_locally(stage, then=self.relax)
            self.removed = self.cell_sum(self.everywhere, self.parts)
        self.u[...] = self.whole.g - self.removed
        self.p[...] = self.face_sum(self.everywhere, self.fluxes)

    def pose(self, k: int) -> None:
        """Give local problem `k` its data f_k, and move its last answer along with the data."""
        problem = self.problems[k]
        problem.u -= problem.g
        problem.g[...] = self.subdomains[k].restrict(self.u) + self.parts[k]
        problem.u += problem.g

    def relax(self, k: int) -> None:
        """Move v_k and p_k towards the answer of local problem `k`."""
        problem = self.problems[k]
        self.parts[k] += self.omega * (problem.g - problem.u - self.parts[k])
        self.fluxes[k] += self.omega * (problem.p - self.fluxes[k])
