"""Gradient steps on a quadratic fidelity, each followed by a denoising."""

import numpy as np

from ...local.fista import nesterov_momentum
from ...model import Certificate, Model
from .splitting import Splitting


class ForwardBackward(Splitting):
    """A gradient step on the fidelity, and as much denoising as makes that a descent step.

    ::

        g = u - tau A*(A u - f)
        u' = the first iterate of the inner method on g whose ROF energy is at most that of u

    Around `dual_decomposition` this is Algorithm 4.5, which takes tau = 1 for |A| <= 1.

    References
    ----------
    Lee and Park (2020), Algorithms 4.5 and A.1.
    """

    def step_size(self) -> float:
        """Return one over the Lipschitz constant of the fidelity's gradient."""
        gram, heaviest = self.domain.layout.max([np.max(self.model.gram), self.term.c.max()])
        return 1 / (gram * heaviest)

    def descent(self, u: np.ndarray) -> np.ndarray:
        """Return the gradient step from `u`."""
        self.q = self.term.c * (self.A(u) - self.term.f)
        return u - self.tau * self.A.adjoint(self.q)

    def step(self) -> None:
        """Take one step."""

        def descends(denoising: Model, answer: Certificate) -> bool:
            before = denoising.certify(denoising.units.inward(self.u), answer.p)
            return answer.energy <= before.energy

        self.denoise(self.descent(self.u), descends, self.u)


class Accelerated(ForwardBackward):
    """FISTA, which drops its momentum when that is no descent direction.

    ::

        u' = denoise(y - tau A*(A y - f))
        y = u' + beta (u' - u)

    References
    ----------
    Beck and Teboulle (2009), A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems. doi:10.1137/080716542

    Lee and Park (2020), Algorithm A.2.
    """

    def setup(self) -> None:
        """Start without momentum."""
        super().setup()
        self.y = self.u.copy()
        self.betas = nesterov_momentum()

    def step(self) -> None:
        """Take one step."""
        u = np.empty_like(self.u)
        self.denoise(self.descent(self.y), self.close_to(self.y), u)
        if self.domain.dot(self.y - u, u - self.u) > 0:
            self.betas = nesterov_momentum()
        self.y = u + next(self.betas) * (u - self.u)
        self.u[...] = u
