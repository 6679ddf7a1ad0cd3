"""The default method."""

from typing import cast

from ..local.chambolle_pock import ChambollePock
from ..model import Model, SeparableModel
from ..options import Options
from .coarse_start import coarse_start, refining_tau
from .restarts import AdaptiveRestarts
from .whole_domain import WholeIteration


class Auto(WholeIteration):
    """Chambolle and Pock's iteration, with float32, a multilevel start and region averaging.

    It iterates in float32 where the tolerance allows, starts from coarser grids (unless
    ``ddtv_coarse`` is off), and averages u over its flat regions before the last check.
    Without strong convexity it has `AdaptiveRestarts`.
    """

    kind, handles, citation = ChambollePock, ChambollePock.handles, "LeePark2020"
    flatten = True
    solver: ChambollePock
    restarts: AdaptiveRestarts | None = None

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 also for float64 data, since the gap is computed in float64."""
        return True

    def setup(self) -> None:
        """Start the iteration, from coarser grids if nothing better is known."""
        width = coarse_start(self) if self.options.get("coarse", True) else None
        self.solver = ChambollePock(self.whole, self.options, self.domain)
        if width is not None:
            self.solver.first_tau, self.expected_steps = (
                refining_tau(width),
                round(70 * width**0.75),
            )
        self.solver.restart()
        if not self.whole.convexity:
            self.restarts = AdaptiveRestarts(cast(SeparableModel, self.model), self.solver)
            self.expected_steps = 96

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        if self.restarts is None:
            super().advance(steps)
        else:
            self.restarts.advance(steps)
