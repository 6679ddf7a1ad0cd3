"""Denoising methods as inexact proximal maps of the total variation."""

from collections.abc import Callable

import numpy as np

from ...local import LocalProblem
from ...local.fista import Fista
from ...model import Certificate, Model
from ...model.inverse.model import InverseModel
from ...options import Options
from ..base import Method
from ..run import run, started

#: Tells, from the denoising model and a certificate of it, whether that answer is good enough.
Acceptance = Callable[[Model, Certificate], bool]
# The most checks in one denoising. The next one carries on from where it ends.
_ROUNDS = 40


class Denoiser:
    """Approximates argmin ½ |u - g|² + tau weight TV(u) with a method, from the flux it last found.

    Attributes
    ----------
    iterations
        How many iterations the latest answer took.
    """

    def __init__(
        self, kind: type[Method], model: InverseModel, options: Options, p: np.ndarray, tau: float
    ) -> None:
        self.kind, self.model, self.options, self.tau = kind, model, options, tau
        self.flux, self.iterations = model.domain.space.faces(p.dtype, p * tau), 0

    @property
    def p(self) -> np.ndarray:
        """The flux of the latest answer, divided by tau: it lies within the model's own weight."""
        return self.flux / self.tau

    def use(self, tau: float) -> None:
        """Go on with another tau."""
        self.flux *= tau / self.tau
        self.tau = tau

    def __call__(self, g: np.ndarray, accept: Acceptance) -> np.ndarray:
        """Return the first iterate that is accepted, or the last that is worth taking."""
        domain, space, dtype = self.model.domain, self.model.domain.space, g.dtype
        u = g + space.div(self.flux)
        domain.exchange(g, u)
        model = self.model.denoising(g, self.tau)
        units = model.units
        method = started(
            self.kind, model, self.options, dtype, units.inward(u), self.flux / units.dual
        )
        answer, steps = model.certify(method.u, method.p), 8 if method.cheap else 1

        def finished(done: int) -> bool:
            nonlocal answer
            if done:
                # Only p is carried to the next call, so u must be the one that belongs to it.
                domain.exchange_faces(method.p)
                answer = model.certify(model.f + space.div(method.p), method.p)
            method.energy, method.gap = answer.energy, answer.gap
            return done > 0 and (accept(model, answer) or done == _ROUNDS * steps)

        self.iterations = run(method, finished, lambda: steps)
        self.flux = answer.p * units.dual
        return units.outward(answer.u, dtype)


class Sweeps(Denoiser):
    """A fixed number of FISTA steps on the dual, unchecked: they cost about as much as a blur."""

    def __init__(
        self, kind: type[Method], model: InverseModel, options: Options, p: np.ndarray, tau: float
    ) -> None:
        super().__init__(kind, model, options, p, tau)
        space, objective = model.domain.space, model.objective(p.dtype)
        problem = LocalProblem(**vars(objective), space=space, u=space.cells(p.dtype), p=self.flux)
        self.fista, self.iterations = Fista(problem, options, model.domain), 12
        self.use(tau)

    def use(self, tau: float) -> None:
        """Go on with another tau."""
        super().use(tau)
        self.fista.problem.bound = self.model.bound(self.flux.dtype) * tau

    def __call__(self, g: np.ndarray, accept: Acceptance) -> np.ndarray:
        """Return the iterate after those steps."""
        self.model.domain.exchange(g)
        self.model.domain.exchange_faces(self.flux)
        self.fista.problem.g = g
        self.fista.restart()
        self.fista.advance_together(self.iterations)
        self.fista.publish()
        return self.fista.problem.u
