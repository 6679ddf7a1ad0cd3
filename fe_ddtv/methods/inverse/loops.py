"""Outer loops for a fidelity with an operator A. Each step applies A and A*, and then denoises."""

import math
from itertools import islice
from typing import ClassVar

import numpy as np

from ...local.fista import nesterov_momentum
from ...model import Certificate, Model
from ...model.inverse.model import InverseModel
from ...model.inverse.repair import Dual
from ...model.units import rounded
from ...options import Options
from ..auto import Auto
from ..base import Method
from ..dual_decomposition import DualDecomposition
from ..restarts import Average
from .denoisers import Acceptance, Denoiser, Sweeps


class Splitting(Method):
    """An iteration on u and the multipliers q and s, around the method of ``ddtv_type``."""

    cheap = True
    flatten = True
    inner: ClassVar[type[Method]]
    model: InverseModel

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 where the inner method needs no checks, which would see its rounding."""
        return cls.inner is Auto

    def setup(self) -> None:
        """Start from the multipliers of the latest certificate, which at first are zero."""
        model = self.model
        dtype = self.u.dtype
        self.A = model.A
        self.term = model.term(dtype)
        self.q, self.s, _ = model.dual.astype(dtype)
        self.tau = self.step_size()
        self.taken = 0
        self.slack = 0.5  # the error allowed to the denoiser, over the energy of its move
        self._marked_step = 0
        self._marked_gap = math.inf
        if self.inner is Auto:
            self.denoise: Denoiser = Sweeps(model, self.options, self.p, self.tau)
        else:
            self.denoise = Denoiser(self.inner, model, self.options, self.p, self.tau)

    def close(self) -> None:
        """Release the inner method, if a step has made one."""
        if hasattr(self, "denoise"):
            self.denoise.run.close()

    def step_size(self) -> float:
        """Return tau, by default one over the Lipschitz constant of the fidelity's gradient."""
        gram, heaviest = self.domain.layout.max([np.max(self.model.gram), self.term.c.max()])
        return 1 / (gram * heaviest)

    def close_to(self, start: np.ndarray) -> Acceptance:
        """Accept a proximal point whose error is small beside its distance from `start`."""
        volume = self.domain.volume / self.domain.size

        def accept(denoising: Model, answer: Certificate) -> bool:
            move = answer.u - denoising.units.inward(start)
            negligible = 0.05 * self.tau * self.options["rtol"] * self.energy
            move_energy = volume * self.domain.dot(move, move) / 2
            allowed = max(move_energy, negligible / denoising.units.energy)
            return answer.error <= self.slack * allowed

        return accept

    def iterate(self, steps: int) -> None:
        """Take `steps` steps."""
        super().advance(steps)

    def advance(self, steps: int) -> None:
        """Take `steps` steps, and spend about a third as much again on the dual point."""
        # The gap falls at least like 1/n. If it does not, the denoiser is too inexact.
        if self.taken >= 1.5 * self._marked_step + 16:
            if self.gap > 0.8 * self._marked_gap:
                self.slack /= 10
            self._marked_step = self.taken
            self._marked_gap = self.gap
        self.iterate(steps)
        self.taken += steps
        self.local_iterations = self.denoise.iterations
        effort = min(self.taken // 3, 10 + 2 * steps, 400)
        # Momentum accumulates the rounding errors of float32, which would limit a long repair.
        dtype = self.u.dtype if effort <= 120 and self.options["rtol"] > 5e-5 else np.float64
        dual = Dual(self.q, self.s, self.denoise.p).astype(dtype)
        self.model.dual = self.model.constraint.repaired(dual, islice(nesterov_momentum(), effort))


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

    def descent(self, u: np.ndarray) -> np.ndarray:
        """Return the gradient step from `u`."""
        self.q = self.term.c * (self.A(u) - self.term.f)
        return u - self.tau * self.A.adjoint(self.q)

    def step(self) -> None:
        """Take one step."""

        def descends(denoising: Model, answer: Certificate) -> bool:
            before = denoising.certify(denoising.units.inward(self.u), answer.p)
            return answer.energy <= before.energy

        self.u[...] = self.denoise(self.descent(self.u), descends)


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
        u = self.denoise(self.descent(self.y), self.close_to(self.y))
        if self.domain.dot(self.y - u, u - self.u) > 0:
            self.betas = nesterov_momentum()
        self.y = u + next(self.betas) * (u - self.u)
        self.u[...] = u


class PrimalDual(Splitting):
    """Chambolle and Pock's iteration on u and q, with the denoiser as its primal step.

    ::

        u = denoise(x - tau A* y)
        q = prox of sigma F* at y + sigma A (2 u - x)
        (x, y) += rho ((u, q) - (x, y))

    F need not be smooth, and bounds get a multiplier s beside q. Unlike a gradient step, tau may
    far exceed 1 / |A|², which is what restores the frequencies that a blur nearly removes.

    References
    ----------
    Chambolle and Pock (2011), A first-order primal-dual algorithm for convex problems with
    applications to imaging. doi:10.1007/s10851-010-0251-1
    """

    # Inexact FISTA steps overshoot by up to 13 %, which is stable for rho up to 1.53.
    rho = 1.4

    def step_size(self) -> float:
        """Return a tau that is long, but leaves the denoising problem one of mild smoothing."""
        model = self.model
        spread = model.spread()
        self.mild = 0.85 * spread / rounded(model.div_scale)
        unit = model.gain * model.data.typical_weight
        if model.data.traits.polyhedral:
            longest = spread / unit
        elif model.quadratic:
            longest = 40 / model.gain / unit
        else:
            # The Poisson fidelity is like half the square over the counts.
            counts = rounded(model.data.domain.means(model.blurred).mean()) or 1.0
            longest = 40 * counts / model.gain / unit
        return min(max(self.mild, longest / 100), longest)

    def setup(self) -> None:
        """Start the relaxed iterates, and plan the first change of the step size."""
        super().setup()
        self._start_relaxed()
        # For a blur with L2, and for L1, the first step size does better than any that adapts.
        traits = self.model.data.traits
        adapts = traits.curved and not (traits.quadratic and self.model.like_data)
        self.count = 0
        self.rebalance_at = 8 if adapts else None
        self.anchor: tuple[np.ndarray, np.ndarray] | None = None
        self.use(self.tau)

    def _start_relaxed(self) -> None:
        """Put the relaxed iterates x, y and t at u, q and s."""
        self.x = self.u.copy()
        self.y = self.q.copy()
        self.t = self.s

    def use(self, tau: float) -> None:
        """Take this step size, and share the condition tau sigma |A|² <= 1 between q and s."""
        share = 1.0 if self.s is None else 0.8
        self.sigma = np.asarray(share / (tau * self.model.gram), self.u.dtype)
        self.sigma_s = (1 - share) / tau
        self.tau = tau
        self.denoise.use(tau)

    def rebalance(self) -> None:
        """Move tau towards the ratio of the distances that u and q have gone in an epoch."""
        anchor = self.anchor
        self.anchor = (self.u.copy(), self.q.copy())
        self.rebalance_at = max(self.count + 16, self.count * 3 // 2)
        if anchor is None:
            return
        earlier_u, earlier_q = anchor
        du = self.u - earlier_u
        dq = self.q - earlier_q
        primal = self.domain.dot(du, du)
        dual = self.model.data.domain.dot(dq, self.model.gram * dq)
        if primal > 0 and dual > 0:
            tau = math.sqrt(self.tau * math.sqrt(primal / dual))
            tau = min(max(tau, self.tau / 4), 4 * self.tau, 2 * self.mild)
            self.use(rounded(tau))

    def step(self) -> None:
        """Take one step."""
        if self.count == self.rebalance_at:
            self.rebalance()
        self.count += 1
        x = self.x
        y = self.y
        t = self.t
        slope = self.A.adjoint(y) if t is None else self.A.adjoint(y) + t
        u = self.denoise(x - self.tau * slope, self.close_to(x))
        self.u[...] = u
        move = u - x
        ahead = u + move
        self.q = self.term.ascend(y, self.A(ahead), self.sigma)
        x += self.rho * move
        y += self.rho * (self.q - y)
        if t is not None:
            low, high = (t + self.sigma_s * (ahead - limit) for limit in self.model.limits)
            self.s = np.minimum(low, 0) + np.maximum(high, 0)
            self.t = t + self.rho * (self.s - t)

    def iterate(self, steps: int) -> None:
        """Take `steps` steps and, with L1, restart from their average: late iterates oscillate."""
        if not self.model.data.traits.polyhedral or self.taken < 150:
            return super().iterate(steps)
        average = Average(self.state(), np.float64)
        for _ in range(steps):
            self.step()
            average.add(self.state())
        average.restart(self.state())
        self._start_relaxed()

    def state(self) -> list[np.ndarray]:
        """Return the primal point and the multipliers."""
        fields = [self.u, self.q, self.denoise.flux]
        if self.s is not None:
            fields.append(self.s)
        return fields


LOOPS = {"forward_backward": ForwardBackward, "fista": Accelerated, "primal_dual": PrimalDual}


def around(inner: type[Method], model: InverseModel, options: Options) -> type[Method]:
    """Return the loop of ``ddtv_outer`` with `inner` as its denoiser."""
    smooth = model.quadratic and model.dual.s is None
    as_in_paper = smooth and inner is DualDecomposition
    name = options.get("outer", "forward_backward" if as_in_paper else "primal_dual")
    if LOOPS[name] is not PrimalDual and not smooth:
        raise ValueError(
            f"ddtv_outer {name} takes gradient steps, so it needs the L2 fidelity and no bounds; "
            "primal_dual can solve this problem"
        )
    return type(LOOPS[name].__name__, (LOOPS[name],), {"inner": inner})
