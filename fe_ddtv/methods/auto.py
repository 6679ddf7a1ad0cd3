"""The default method."""

import math
from typing import cast

import numpy as np

from ..domain import GridDomain
from ..local.chambolle_pock import ChambollePock, Relaxed
from ..model import Model, SeparableModel
from ..model.units import rounded
from ..options import Options
from .coarse_start import coarse_start, refining_tau
from .rerouting import rerouted
from .restarts import AdaptiveRestarts
from .signals import signal_axis, solve_signals
from .whole_domain import WholeIteration

#: The gap from which on a start counts as cold.
FAR = 0.04


def resuming_tau(gap: float) -> float:
    """Return a first primal step that moves u about as far as a start with this gap is off."""
    return rounded(min(max(3 * math.sqrt(gap), 0.01), 1.0))


class Auto(WholeIteration):
    """Chambolle and Pock's iteration, with every short cut that keeps the proof.

    It is `Relaxed`, runs in float32 where the tolerance allows, starts from coarser grids, and
    averages u over its flat regions before the last check. Without strong convexity it has
    `AdaptiveRestarts`. ROF on signals is solved directly.
    """

    kind = ChambollePock
    handles = ChambollePock.handles
    citation = "LeePark2020"
    flatten = True
    solver: ChambollePock
    restarts: AdaptiveRestarts | None = None

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 also for float64 data, since the gap is computed in float64."""
        return signal_axis(model) is None

    def setup(self) -> None:
        """Start the iteration, from coarser grids if nothing better is known."""
        self.axis = signal_axis(self.model)
        if self.axis is not None:
            self.expected_steps = 1
            return
        # A start with a larger gap is of less use than the coarse grids.
        if self.whole.convexity and not self.cold and self.gap > FAR:
            self.u[...] = self.model.start(None)
            self.p[...] = 0
            self.cold = True
            self.energy = self.model.certify(self.u, self.p).bulk_energy
        # Rounding removes the ripples of long steps.
        rounds = self.model.binary and self.options.get("flatten", True)
        self.whole.softness *= 16 if rounds else 1
        width = coarse_start(self) if self.options.get("coarse", True) else None
        self.solver = Relaxed(self.whole, self.options, self.domain)
        if width is not None:
            self.solver.first_tau = refining_tau(width)
            self.expected_steps = round(52 * width**0.75)
        elif not self.cold:
            self.solver.first_tau = resuming_tau(self.gap)
        self.solver.restart()
        if not self.whole.convexity:
            self.restarts = AdaptiveRestarts(
                cast(SeparableModel, self.model), self.solver, 256 if rounds else 32
            )
            self.expected_steps = 40 if rounds else 64

    def _checked_p(self) -> np.ndarray:
        """Reroute p in inpainting, once the target is near."""
        near = self.gap < 100 * self.options["rtol"]
        if near and self.restarts is not None and self.restarts.reroutes:
            return rerouted(self.solver)
        return self.p

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        if self.axis is not None:
            solve_signals(cast(GridDomain, self.domain), self.whole, self.axis)
        elif self.restarts is None:
            super().advance(steps)
        else:
            self.restarts.advance(steps)
