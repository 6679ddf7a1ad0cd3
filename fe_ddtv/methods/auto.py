"""The fastest way we have."""

from __future__ import annotations

from ..local.chambolle_pock import ChambollePock
from ..model import Model
from ..options import Options
from .balance import Balance
from .coarse_start import coarse_start, refining_tau
from .whole_domain import WholeChambollePock


class Auto(WholeChambollePock):
    """Chambolle and Pock's iteration, with every help that we have found to pay.

    It iterates in float32 where the tolerance allows, starts from coarser grids (unless
    ``ddtv_coarse`` is off), and averages u over its flat regions before the last check.
    Without strong convexity it has the step ratios and the restarts of `Balance`.
    """

    flatten = True
    balance: Balance | None = None

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 also for float64 data: the gap, in float64, vouches for the answer."""
        return True

    def setup(self) -> None:
        """Start the iteration, from coarser grids if nothing better is known."""
        width = coarse_start(self) if self.options.get("coarse", True) else None
        self.iteration = iteration = ChambollePock(self.whole, self.options)
        if width is not None:
            iteration.first_tau, self.expected_steps = refining_tau(width), round(70 * width**0.75)
        iteration.restart()
        if not self.whole.convexity:
            self.balance, self.expected_steps = Balance(self.model, iteration), 96

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        if self.balance is None:
            super().advance(steps)
        else:
            self.balance.advance(steps)
