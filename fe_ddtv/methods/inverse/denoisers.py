"""Denoising methods in the part of an inexact proximal map of the total variation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model import Certificate, Model
from ...model.inverse.model import InverseModel
from ...options import Options
from ..base import Method
from ..whole_domain import WholeFista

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

    def __call__(self, g: np.ndarray, accept: Acceptance) -> np.ndarray:
        """Return the first iterate that is accepted, or the last that is worth taking."""
        domain, space, dtype = self.model.domain, self.model.domain.space, g.dtype
        u = g + space.div(self.flux)
        domain.exchange(g, u)
        model = self.model.denoising(g, self.tau)
        units = model.units
        start = space.cells(dtype, units.inward(u)), space.faces(dtype, self.flux / units.dual)
        method = self.kind(model, self.options, *start)
        space.project(method.p, method.whole.bound, model.isotropic)
        answer, steps = model.certify(method.u, method.p), 8 if method.cheap else 1
        try:
            for done in range(_ROUNDS):
                method.energy, method.gap = answer.energy, answer.gap
                if not done:
                    method.setup()
                method.advance(steps)
                # Only p is carried to the next call, so u must be the one that belongs to it.
                domain.exchange_faces(method.p)
                answer = model.certify(model.f + space.div(method.p), method.p)
                if accept(model, answer):
                    break
        finally:
            method.close()
        self.flux, self.iterations = answer.p * units.dual, (done + 1) * steps
        return units.outward(answer.u, dtype)


class Sweeps(Denoiser):
    """A fixed number of FISTA steps on the dual, unchecked: they cost about as much as a blur."""

    def __init__(
        self, kind: type[Method], model: InverseModel, options: Options, p: np.ndarray, tau: float
    ) -> None:
        super().__init__(kind, model, options, p, tau)
        self.method = WholeFista(model, options, model.domain.space.cells(p.dtype), self.flux)
        self.method.whole.bound = self.method.whole.bound * tau
        self.method.setup()
        self.iterations = 12

    def __call__(self, g: np.ndarray, accept: Acceptance) -> np.ndarray:
        """Return the iterate after those steps."""
        method = self.method
        method.domain.exchange(g)
        method.domain.exchange_faces(method.p)
        method.whole.g = g
        method.iteration.restart()
        method.advance(self.iterations)
        return method.u
