"""Denoising methods as inexact proximal maps of the total variation."""

from collections.abc import Callable

import numpy as np

from ...domain.grid.sor import ProjectedSOR
from ...driver import Check, Driver, Stepper
from ...model import Certificate, Model
from ...model.inverse.model import InverseModel
from ...options import Options
from ...result import Record
from ..base import Method
from ..run import MethodRun

#: Tells, from the denoising model and a certificate of it, whether that answer is good enough.
Acceptance = Callable[[Model, Certificate], bool]
# The most checks in one denoising. The next denoising carries on from where this one ends.
_ROUNDS = 40
# The sweeps of an unchecked denoising, at first and at most.
_SWEEPS = 14
_MOST_SWEEPS = 112


class Denoiser(Stepper[Record]):
    """Approximates argmin ½ |u - g|² + tau weight TV(u) with a method, from the flux it last found.

    Attributes
    ----------
    flux
        The dual field of the latest answer.
    box
        The bounds that the answer keeps, which for a method are none.
    iterations
        How many iterations the latest answer took.
    """

    certifies_start = False
    box = None

    def __init__(
        self, kind: type[Method], model: InverseModel, options: Options, p: np.ndarray, tau: float
    ) -> None:
        self.run = MethodRun(kind, options)
        self.model = model
        self.tau = tau
        self.flux = model.domain.space.faces(p.dtype, p * tau)
        self.iterations = 0
        self._steps = 8 if kind.cheap else 1

    @property
    def p(self) -> np.ndarray:
        """The flux of the latest answer, divided by tau: it lies within the model's own weight."""
        return self.flux / self.tau

    def use(self, tau: float) -> None:
        """Go on with another tau."""
        self.flux *= tau / self.tau
        self.tau = tau

    def __call__(self, g: np.ndarray, accept: Acceptance, out: np.ndarray) -> None:
        """Write into `out` the first iterate that is accepted, or the last worth taking."""
        domain = self.model.domain
        u = g + domain.space.div(self.flux)
        domain.exchange(g, u)
        denoising = self.model.denoising(g, self.tau)
        units = denoising.units
        self.run.pose(denoising, g.dtype, units.inward(u), self.flux / units.dual)
        self._note(denoising.certify(self.run.method.u, self.run.method.p))
        driver: Driver[Record] = Driver(_ROUNDS * self._steps)
        self._accept = accept
        driver.run(self)
        del self._accept  # it refers to the outer loop, which refers to this object
        self.iterations = driver.iterations
        self.flux = self._answer.p * units.dual
        out[...] = units.outward(self._answer.u, g.dtype)

    def close(self) -> None:
        """Release the method."""
        self.run.close()

    def advance(self, most: int) -> int:
        """Take the steps between two checks."""
        self.run.advance(self._steps)
        return self._steps

    def certify(self, iteration: int, seconds: float) -> Check[Record]:
        """Certify the u that belongs to p, since only p is carried to the next call."""
        denoising = self.run.method.model
        p = self.run.method.p
        denoising.domain.exchange_faces(p)
        answer = denoising.certify(denoising.f + denoising.domain.space.div(p), p)
        self._note(answer)
        verdict = "gap" if self._accept(denoising, answer) else None
        return Check(Record(iteration, answer.energy, answer.gap, seconds), verdict)

    def _note(self, answer: Certificate) -> None:
        self._answer = answer
        self.run.method.energy = answer.energy
        self.run.method.gap = answer.gap


class Sweeps:
    """A fixed number of unchecked sweeps of projected SOR, which also keep u within its bounds.

    It has the members of a `Denoiser` and its `sor`, and takes over the memory of `p`.
    """

    def __init__(self, model: InverseModel, p: np.ndarray, tau: float) -> None:
        self.box = model.box
        self.tau = tau
        self.iterations = _SWEEPS
        p *= tau
        self.sor = ProjectedSOR(model.domain, model.regulariser, model.bound(p.dtype), p)
        self.flux = self.sor.flux

    @property
    def p(self) -> np.ndarray:
        """The flux of the latest answer, divided by tau, as a new face field."""
        p = self.sor.dual_field()
        p /= self.tau
        return p

    def use(self, tau: float) -> None:
        """Go on with another tau."""
        self.flux *= tau / self.tau
        self.tau = tau

    def __call__(self, g: np.ndarray, accept: Acceptance, out: np.ndarray) -> None:
        """Write the iterate after those sweeps into `out`."""
        self.sor(g, self.tau, self.box, self.iterations, out)

    def tighten(self) -> None:
        """Take more sweeps from now on."""
        self.iterations = min(2 * self.iterations, _MOST_SWEEPS)

    def close(self) -> None:
        """Do nothing: it holds only arrays."""
