"""Additive and multiplicative Schwarz methods for the dual problem."""

import numpy as np

from ..local.fista import nesterov_momentum
from ..model import Model
from ..options import Options
from .constraint_decomposition import ConstraintDecomposition


class DualSchwarz(ConstraintDecomposition):
    """Minimise the dual energy D(p) = ½ |f + div p|² over one subdomain's share of p at a time.

    With s_k = theta_k p at the start of a sweep, for all colours at once or one after another::

        p_k = argmin of D(p - s_k + p_k) over |p_k| <= theta_k weight
        p += omega sum of (p_k - s_k)

    and then u = f + div p. For omega up to 1 / colours (additive) or 1 (multiplicative), p stays
    feasible, D never rises, and it converges at the rate O(1/n), with or without overlap.

    ``ddtv_accelerate`` chooses `accelerated_step`, which is in none of the papers below.

    References
    ----------
    Lee and Park (2020), Algorithms 4.1 and 4.2.

    Hintermüller and Langer (2015), Algorithms 1 and 2.

    Chang, Tai, Wang and Yang (2015), Algorithms I and II.
    """

    flatten = True
    shortcuts = False

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 also for a coarse gap; that of f + div p is linear in the rounding."""
        coarse = options["rtol"] >= 5e-5 or model.dtype == np.float32
        return coarse and cls.local_solver(options).single_precision

    @classmethod
    def additive(cls, options: Options) -> bool:
        """Tell whether the sweep is additive, which it is by default only with acceleration."""
        return options.additive(bool(options["accelerate"]))

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Refuse to accelerate a multiplicative sweep."""
        if options["accelerate"] and not cls.additive(options):
            return "ddtv_accelerate needs ddtv_sweep additive"
        return super().objection(model, options)

    @classmethod
    def citations(cls, options: Options) -> list[str | None]:
        """Choose the paper by the overlap."""
        paper = "ChangTaiWangYang2015" if cls.overlap(options) else "HintermuellerLanger2015"
        return [paper, *super().citations(options)]

    def setup(self) -> None:
        """Pose the local problems, and start."""
        super().setup()
        self._start()

    def take_data(self) -> None:
        """Pose the local problems again, and start."""
        super().take_data()
        self._start()

    def _start(self) -> None:
        """Start from the u that belongs to `p`."""
        self.primal(self.p, self.u)
        self.corrections = [np.zeros_like(problem.p) for problem in self.problems]
        if self.options["accelerate"]:
            self.previous = self.p.copy()
            self.betas = nesterov_momentum()

    def step(self) -> None:
        """Take one sweep."""
        if self.options["accelerate"]:
            return self.accelerated_step()
        start = self.p.copy()
        for stage in self.stages(self.subdomains):
            self.correct(stage, start, left=max(1 - self.omega, 0))
            self.add(self.p, stage, (self.omega * self.corrections[k] for k in stage))
            self.primal(self.p, self.u)

    def correct(self, stage: list[int], start: np.ndarray, left: float = 0.0) -> None:
        """Find the `corrections` p_k - s_k of a stage, for the present `u` and s_k = theta_k start.

        A local solve starts from s_k, plus the share of its last correction that was `left` undone.
        """

        def pose(k: int) -> tuple[np.ndarray, np.ndarray]:
            problem = self.problems[k]
            share = self.share(k, start)
            u = self.subdomains[k].restrict(self.u)
            np.subtract(u, problem.space.div(share, problem.g), out=problem.g)
            problem.p[...] = share + left * self.corrections[k] if left else share
            problem.start_from_p()
            return share, u

        def subtract(k: int, share: np.ndarray, u: np.ndarray) -> list[float]:
            problem = self.problems[k]
            change = problem.space.div(np.subtract(problem.p, share, out=self.corrections[k]))
            return [np.vdot(u, change), np.vdot(change, change), np.vdot(u, u)]

        team = self.domain.team
        posed = zip(stage, team.map(pose, stage), strict=True)
        self.solve_locally(stage)
        sums = team.map(lambda item: subtract(item[0], *item[1]), posed)
        slope, curvature, size = self.domain.layout.sum(np.reshape(sums, (-1, 3)).sum(axis=0))
        # An inexact solve can raise D. The best point on the way to its answer cannot.
        if slope + curvature / 2 > np.finfo(self.u.dtype).eps * size:
            for k in stage:
                self.corrections[k] *= max(-slope / curvature, 0)

    def accelerated_step(self) -> None:
        """Take an additive step from an extrapolated point, and restart if D rose.

        With e_k the corrections at q::

            q = the feasible point nearest to p + beta (p - previous p)
            p = argmin of D between q + omega sum of e_k and q + sum of theta_k e_k
            u = sum of theta_k u_k

        The first end is the plain step. The second is feasible too, and does not damp a correction
        where no other overlaps it. Momentum alone saves about half of the iterations.
        """
        domain = self.domain
        (everywhere,) = self.stages(self.subdomains)
        q = self.p + next(self.betas) * (self.p - self.previous)
        self.whole.project(q)
        self.previous[...] = self.p
        self.primal(q, self.u)
        self.correct(everywhere, q)

        pairs = list(zip(self.thetas, self.corrections, strict=True))
        plain = q + self.omega * self.face_sum(everywhere, self.corrections)
        further = self.face_sum(everywhere, ((theta - self.omega) * e for theta, e in pairs))
        slope, curvature = self.derivatives(plain, further)
        self.p[...] = plain + (min(max(-slope / curvature, 0), 1) if curvature else 0) * further

        stride = self.p - self.previous
        slope, curvature = self.derivatives(self.previous, stride)
        if slope + curvature / 2 > 0 or domain.dot(q - self.p, stride) > 0:
            self.betas = nesterov_momentum()
        answers = zip(self.thetas, self.problems, strict=True)
        self.u[...] = self.cell_sum(everywhere, (theta * local.u for theta, local in answers))

    def derivatives(self, p: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """Return the first and second derivative of D at `p` along `direction`."""
        domain = self.domain
        change = domain.space.div(direction)
        return domain.dot(self.whole.g + domain.space.div(p), change), domain.dot(change, change)
