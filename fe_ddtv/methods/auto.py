"""The default method."""

import math
from typing import cast

import numpy as np

from ..domain import Grid
from ..kernels.signal import signals
from ..local.chambolle_pock import ChambollePock, Relaxed
from ..model import Model, SeparableModel
from ..model.units import rounded
from ..options import Options
from ..parallel.threads import even_parts
from .coarse_start import coarse_start, refining_tau
from .restarts import AdaptiveRestarts
from .whole_domain import WholeIteration

#: The gap from which on a start counts as cold.
FAR = 0.04


def resuming_tau(gap: float) -> float:
    """Return a first primal step that moves u about as far as a start with this gap is off."""
    return rounded(min(max(3 * math.sqrt(gap), 0.01), 1.0))


class Auto(WholeIteration):
    """Chambolle and Pock's iteration, with float32, a multilevel start and region averaging.

    It iterates in float32 where the tolerance allows, starts from coarser grids (unless
    ``ddtv_coarse`` is off), and averages u over its flat regions before the last check.
    Without strong convexity it has `AdaptiveRestarts`. A batch of signals is solved directly.
    """

    kind, handles, citation = ChambollePock, ChambollePock.handles, "LeePark2020"
    flatten = True
    solver: ChambollePock
    restarts: AdaptiveRestarts | None = None

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 also for float64 data, since the gap is computed in float64."""
        return not _are_signals(model)

    def setup(self) -> None:
        """Start the iteration, from coarser grids if nothing better is known."""
        if _are_signals(self.model):
            self.expected_steps = 1
            return
        # A start with a larger gap is of less use than the coarse grids.
        if self.whole.convexity and not self.cold and self.gap > FAR:
            self.u[...], self.p[...], self.cold = self.model.start(None), 0, True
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
            self.expected_steps = 40 if rounds else 96

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        if _are_signals(self.model):
            self._solve_signals()
        elif self.restarts is None:
            super().advance(steps)
        else:
            self.restarts.advance(steps)

    def _solve_signals(self) -> None:
        whole, space = self.whole, cast(Grid, self.domain.space)
        (rows, n), bound = space.shape, whole.bound[1] if np.ndim(whole.bound) else whole.bound
        fields = (n, space.spacing[1], whole.g, bound, self.u, self.p[1])
        parts = even_parts(0, len(self.u) * rows, self.domain.team.size)
        self.domain.team.map(lambda part: signals(rows, *part, *fields, np.empty(6 * n + 4)), parts)


def _are_signals(model: Model) -> bool:
    """Tell plain ROF on a stack of signals whose channels are not coupled."""
    apart = model.regulariser.separable or (len(model.f) == 1 and not np.ndim(model.weight))
    return model.domain.space.period == 1 and model.plain and apart and not model.smoothing
