"""What the loops around an operator A share. Each step applies A and A*, and then denoises."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ...kernels.pointwise import Formula
from ...model import Certificate, Model
from ...model.checks import is_field
from ...model.inverse.dual import Dual
from ...model.inverse.model import InverseModel
from ...options import Options
from ..auto import Auto
from ..base import Method
from .denoisers import Acceptance, Denoiser, Sweeps
from .repair import Repair
from .scaling import Scaling
from .schedule import ProofSchedule

# The steps before the step sizes are first looked at, and the fewest between two looks.
_FIRST_EPOCH = 4
_EPOCH = 6
# An over-relaxation that is stable even if the denoising overshoots by 13 %.
_CAUTIOUS_RHO = 1.4
# The fewest and the most rounds of a repair.
_ROUNDS = (10, 400)


class Splitting(Method):
    """An iteration on u and the multiplier q, around the method of ``ddtv_type``.

    Attributes
    ----------
    inner
        That method. `Auto` stands for unchecked `Sweeps`.
    tau, rho
        The step size of the denoising, and the over-relaxation of a loop that has one.
    scaling
        The factors on the steps of u and of q.
    taken
        The number of steps so far.
    """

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
        options = self.options
        self.A = model.A
        self.term = model.term(self.u.dtype)
        self.q = self.term.cells.space.cells(self.u.dtype, model.dual.q)
        gram = model.gram
        self.scaling = Scaling(None, gram.astype(self.u.dtype) if is_field(gram) else gram)
        self.tau = self.step_size()
        self.taken = 0
        self.slack = 0.5  # the error allowed to the denoiser, over the energy of its move
        self._schedule = ProofSchedule(options["rtol"] if options.stops_on_gap else 0.0)
        self._repair = Repair(model, options["rtol"])
        self._rebalance_at = _FIRST_EPOCH
        self._marked_step = 0
        self._marked_gap = math.inf
        if self.inner is Auto:
            self.denoise: Denoiser | Sweeps = Sweeps(model, self.p, self.tau)
            self.rho = 1.8
        else:
            self.denoise = Denoiser(self.inner, model, options, self.p, self.tau)
            self.rho = _CAUTIOUS_RHO

    def close(self) -> None:
        """Release the inner method, if a step has made one."""
        if hasattr(self, "denoise"):
            self.denoise.close()

    @abstractmethod
    def step_size(self) -> float:
        """Return the first tau."""

    def rebalance(self) -> None:
        """Adapt the step sizes, if the loop can."""

    def use(self, tau: float) -> None:
        """Go on with another tau."""
        self.tau = tau
        self.denoise.use(tau)

    def multiplier(self) -> np.ndarray:
        """Return the q of the latest step."""
        return self.q

    def on_cells(self, formula: Formula, outputs: Sequence[np.ndarray], *inputs: object) -> None:
        """Set fields like u to a formula of such fields and of numbers."""
        self.model.domain.space.pointwise(formula, tuple(outputs), inputs, self.domain.team)

    def on_data(self, formula: Formula, outputs: Sequence[np.ndarray], *inputs: object) -> None:
        """Do the same for fields like the data."""
        self.term.cells.space.pointwise(formula, tuple(outputs), inputs, self.domain.team)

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
        """Take `steps` steps, and `rebalance` at growing intervals."""
        for _ in range(steps):
            if self.taken == self._rebalance_at:
                self.rebalance()
                self._rebalance_at = max(self.taken + _EPOCH, self.taken * 3 // 2)
            self.step()
            self.taken += 1

    def advance(self, steps: int) -> None:
        """Take `steps` steps, and give the model a dual point if the next check is a proof."""
        schedule = self._schedule
        if self.taken and schedule.proved_at == self.taken:
            self._tighten_if_slow()
        self.iterate(steps)
        self.local_iterations = self.denoise.iterations
        # A check that the schedule has not planned is one that the caller wants, or the last.
        if schedule.proves or self.taken != schedule.due or self.taken == self.options["max_it"]:
            schedule.proved_at = self.taken
            self.model.dual = self.model.zero  # frees the earlier point
            self.model.dual = self._repaired(steps)

    def _planned_steps(self) -> int:
        return self._schedule.plan(self.taken, self.energy, self.gap)

    def _repaired(self, steps: int) -> Dual:
        """Return the multipliers, repaired with an effort that the latest `steps` justify."""
        if not self.model.proves:
            return self._unrepaired()
        fewest, most = _ROUNDS
        # With an exact filter and no bound on q, a round removes what it sees of the residual.
        effort = 0.25 if self.model.quadratic and self.A.has_resolvent else 0.6
        rounds = min(max(int(effort * self.taken), fewest), 20 * steps + fewest, most)
        return self._repair(self.u, self.multiplier, lambda: self.denoise.p, self.scaling, rounds)

    def _unrepaired(self) -> Dual:
        """Return the multipliers as they are, with the s that leaves the least residual."""
        q = self.multiplier().astype(np.float64)
        p = self.denoise.p
        self.domain.exchange_faces(p)
        if self.model.box is None:
            return Dual(q, None, p)
        low, high = self.model.box
        s = self.domain.space.div(p) - self.A.adjoint(q)
        s *= np.where(s > 0, self.u >= high, self.u <= low)
        return Dual(q, s, p)

    def _tighten_if_slow(self) -> None:
        """Give up the short cuts if the gap, which should fall at least like 1/n, has not."""
        if self.taken < 1.5 * self._marked_step + 16:
            return
        if self.gap > 0.8 * self._marked_gap:
            self.slack /= 10
            self._repair.filters = False
            if isinstance(self.denoise, Sweeps):
                self.denoise.tighten()
                self.rho = (self.rho + _CAUTIOUS_RHO) / 2
        self._marked_step = self.taken
        self._marked_gap = self.gap


def relaxed(x: float, old: float, new: float, rho: float) -> tuple[float]:
    """Return x moved by `rho` times the way from `old` to `new`."""
    return (x + rho * (new - old),)
