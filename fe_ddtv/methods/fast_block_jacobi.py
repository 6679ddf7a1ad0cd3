"""The fast pre-relaxed block Jacobi method."""

from ..local.fista import nesterov_momentum
from ..model import Model
from ..options import Options
from .constraint_decomposition import ConstraintDecomposition


class FastBlockJacobi(ConstraintDecomposition):
    """Relax inside the local problems of block Jacobi, which makes it a step that FISTA can take.

    With D(p) = ½ |f + div p|², and q_k the part of q on subdomain k::

        p_k = argmin of D(q + (p_k - q_k) / omega) over |p_k| <= weight
        p' = sum of p_k
        q = p' + beta (p' - p)

    and u = f + div p'. For omega up to 1 / colours, D converges at the rate O(1/n²).

    References
    ----------
    Lee and Park (2020), Algorithm 4.3.
    """

    citation = "LeePark2020"

    additive_by_default = True
    # A local energy is omega times its part of the whole, and momentum carries errors forward.
    local_accuracy = 0.03

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Refuse an overlap and a multiplicative sweep."""
        if cls.overlap(options) or not cls.additive(options):
            return "it has only the additive sweep, without overlap"
        return super().objection(model, options)

    def setup(self) -> None:
        """Pose the local problems, and start."""
        super().setup()
        self._start()

    def take_data(self) -> None:
        """Pose the local problems again, and start."""
        super().take_data()
        self._start()

    def _start(self) -> None:
        """Start without momentum."""
        self.q = self.p.copy()
        self.betas = nesterov_momentum()

    def step(self) -> None:
        """Take one FISTA step."""
        (everywhere,) = self.stages(self.subdomains)
        self.primal(self.q, self.u)
        self.domain.team.map(self.pose, everywhere)
        self.solve_locally()
        p = self.face_sum(everywhere, (problem.p for problem in self.problems))
        self.q = p + next(self.betas) * (p - self.p)
        self.p[...] = p
        self.primal(self.p, self.u)

    def pose(self, k: int) -> None:
        """Write omega² times the energy of local problem `k` as ½ |g + div p_k|²."""
        problem = self.problems[k]
        u = self.subdomains[k].restrict(self.u)
        problem.p[...] = self.share(k, self.q)
        problem.g[...] = self.omega * u - problem.space.div(problem.p)
        problem.start_from_p()
