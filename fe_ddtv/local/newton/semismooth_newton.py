"""Hintermüller and Langer's semismooth Newton method."""

from __future__ import annotations

import math
import warnings
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...domain import Domain
from ...options import Options
from ...parallel.conjugate_gradients import conjugate_gradients
from ..problem import LocalProblem
from .dual import DualSolver
from .stripe import Stripe

if TYPE_CHECKING:
    from scipy.sparse import sparray

# Beyond this the penalty's excess over the bound is lost in rounding.
_LARGEST_BETA = 1e13


class SemismoothNewton(DualSolver):
    """Newton's method on the dual problem, with a penalty for its bound and continuation in beta.

    With D the dual energy, L minus the vector Laplacian, and e = z - clip(z) the excess of z over
    the bound, one step on D(z) + (1 / 2 beta) z.L z + (beta / 2) |e|² is::

        A = the faces with e != 0
        r = D'(z) + L z / beta + beta e
        z -= (D'' + L / beta + beta chi_A)^-1 r,  by conjugate gradients

    and then u = g + div z and p = clip(z). These are off by O(1 / beta), so beta grows whenever r
    is well below that. Full steps can cycle once beta is large. So a face that reaches the bound
    stops there until the next step, and a step that raises the energy is halved.

    A fixed beta gives the paper's regularised problem only on the whole domain. A decomposition
    method goes on from p and not from z, and its local L does not reach the neighbours' fluxes.

    With ``ddtv_newton_stripe`` m, the frozen fluxes next to the patch are unknowns too, and an
    augmented Lagrangian holds them: r gains m z - q on them, and q -= m z whenever beta may grow.

    References
    ----------
    Hintermüller and Langer (2015), Algorithms 3 and 4.
    """

    citation = "HintermuellerLanger2015"
    max_it = 100
    stencil_width = 2  # the Hessian couples a face to the far faces of both its cells
    beta: float
    q: np.ndarray

    def __init__(
        self, problem: LocalProblem, options: Options, domain: Domain | None = None
    ) -> None:
        self.penalty = None if domain else options["newton_stripe"]
        self.stripe = Stripe(problem) if self.penalty else None
        super().__init__(self.stripe.problem if self.stripe else problem, options, domain)

    def setup(self) -> None:
        """Assemble D'' without the proximal term, and L."""
        from scipy import sparse

        space = self.problem.space
        grad = space.gradient_matrix()
        components = space.face_shape[0]
        self.stiffness = (grad @ sparse.diags_array(self.free.ravel()) @ grad.T).tocsr()
        self.laplacian = sparse.block_diag([grad.T @ grad] * components, "csr")
        # The penalties are stated for pixels of size 1.
        self.unit = space.norm2 / (4 * components)
        self.first_beta = self.options["newton_beta"]
        self.growth = self.options["newton_growth"]
        if self.growth == 1 and self.domain is None:
            warnings.warn(
                "with ddtv_newton_growth 1 a decomposition method keeps the clipped p, and so does "
                "not solve Hintermüller and Langer's regularised problem; ddtv_type "
                "semismooth_newton does",
                RuntimeWarning,
                stacklevel=2,
            )

    def solve(self, tolerance: float, max_it: int) -> int:
        """Take Newton steps until the gap of the real problem is below `tolerance`."""
        if self.stripe:
            self.stripe.load()
        self.make_feasible()
        error = self.certify()
        steps = self._iterate(self.stopping_gap(tolerance, error), max_it) if error else 0
        if self.stripe:
            self.stripe.store()
        return steps

    def _iterate(self, tolerance: float, max_it: int) -> int:
        z = self._start()
        least = math.inf
        best_step = 0
        for step in range(1, max_it + 1):
            r, distance = self._residual(z)
            if distance < 0.1:
                self.q -= self.held * z
                grown = min(self.beta * self.growth, _LARGEST_BETA)
                if grown <= self.beta and distance < 1e-6 and not self.stripe:
                    return step - 1
                # The multiplier beta e stays as it is, and with it the active set.
                z -= self._excess(z) * (1 - self.beta / grown)
                self.beta = grown
                r, _ = self._residual(z)
            z = self._newton_step(z, r)
            np.copyto(self.problem.p, z, where=self.coupled)
            error = self.certify(z)
            if error < 0.9 * least:
                least = error
                best_step = step
            # Near a gap of 1e-10 rounding hides the excess, and with it the active set.
            if error <= tolerance or step > best_step + 15:
                break
        return step

    def _start(self) -> np.ndarray:
        """Return the z, and set the q, at which the penalties balance the gradient at p.

        Beta is chosen so that its bias is about as large as the error of p.
        """
        self.bound = bound = self.bounds()
        self.boxed = self.coupled & (bound > 0)
        self.held = self.unit * (self.penalty or 0.0) * (self.coupled & ~self.boxed)
        self.unknown = self.boxed | (self.held > 0)
        z = self.problem.space.faces(values=self.problem.p * self.coupled)
        descent = -self.gradient(z) / self.unit
        self.q = -self.unit * descent * (self.held > 0)
        multiplier = descent * (self.boxed & (abs(z) >= bound) & (descent * z > 0))
        error, *bias = self._norms(
            (np.clip(z + descent, -bound, bound) - z) * self.boxed,
            self._times(self.laplacian, z) / self.unit,
            multiplier,
        )
        self.beta = self.first_beta
        if self.growth > 1 and error:
            self.beta = min(max(self.beta, sum(bias) / error), _LARGEST_BETA)
        return z + multiplier / self.beta

    def _excess(self, z: np.ndarray) -> np.ndarray:
        return (z - np.clip(z, -self.bound, self.bound)) * self.boxed

    def _residual(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        """Return r, and the error that it stands for relative to the bias of the penalties."""
        gradient = self.gradient(z) * self.unknown
        smoothing = self._times(self.laplacian, z) / self.beta
        excess = self._excess(z)
        stiff = self.beta * self.unit * (excess != 0)
        r = gradient + smoothing + stiff * excess + self.held * z - self.q
        error, *bias = self._norms(
            r / (self.unit + stiff + self.held),
            smoothing / self.unit,
            gradient * (excess != 0) / (self.beta * self.unit),
            z * (self.held > 0),
        )
        return r, error / sum(bias) if any(bias) else math.inf

    def _newton_step(self, z: np.ndarray, r: np.ndarray) -> np.ndarray:
        from scipy.sparse import diags_array

        excess = self._excess(z)
        stiffness = self.beta * self.unit
        smooth = self.stiffness + self.laplacian / self.beta
        smooth += diags_array((self.problem.mu + self.held).ravel())
        matrix = smooth + diags_array(stiffness * (excess != 0).ravel())
        direction = self._solve(matrix, -r, (excess != 0) | (self.held > 0))
        edge = np.nextafter(self.bound, np.inf)
        for halvings in range(30):
            new = z + direction / 2**halvings
            new = np.where(self.boxed & (excess * new <= 0), np.clip(new, -edge, edge), new)
            change = (new - z) * self.unknown
            beyond = self._excess(new)
            increase = np.vdot(change, r - stiffness * excess + self._times(smooth, change) / 2)
            increase += stiffness / 2 * np.vdot(beyond - excess, beyond + excess)
            if self.layout.sum(increase) <= 0:
                break
        return new

    def _solve(self, matrix: sparray, b: np.ndarray, stiff: np.ndarray) -> np.ndarray:
        diagonal = matrix.diagonal().reshape(b.shape)
        times = partial(self._times, matrix)
        inverse = np.divide(1, diagonal, out=np.zeros(b.shape), where=self.unknown)
        # Penalised rows are almost diagonal, and their large residual would hide all the others.
        return conjugate_gradients(times, inverse, b, self.layout, 2000, inverse * b * stiff)

    def _times(self, matrix: sparray, v: np.ndarray) -> np.ndarray:
        """Return the product on this rank's unknowns; it fills the halo of `v`."""
        if self.domain:
            self.domain.exchange_faces(v)
        return (matrix @ v.ravel()).reshape(v.shape) * self.unknown

    def _norms(self, *fields: np.ndarray) -> list[float]:
        return np.sqrt(self.layout.sum([np.vdot(v, v) for v in fields])).tolist()
