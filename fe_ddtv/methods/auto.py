"""The fastest way we have."""

from __future__ import annotations

from ..domain import GridDomain
from ..local.chambolle_pock import ChambollePock
from ..model import Model
from ..options import Options
from .coarse_start import region_width, start_from_coarse
from .whole_domain import WholeChambollePock


class Auto(WholeChambollePock):
    """Chambolle and Pock's iteration, with every help that we have found to pay.

    It iterates in float32 where the tolerance allows, starts from coarser grids (unless
    ``ddtv_coarse`` is off), and averages u over its flat regions before the last check.
    """

    flatten = True

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 also for float64 data: the gap, in float64, vouches for the answer."""
        return True

    def setup(self) -> None:
        """Start the iteration, from coarser grids if nothing better is known."""
        domain, plain = self.domain, self.model.features <= {"isotropic", "channels"}
        wanted = self.cold and plain and self.options.get("coarse", True) and self.energy > 0
        width = region_width(self.model, self.energy) if wanted else 0.0
        # Regions of a cell or two do not show on a coarser grid.
        if width < 0.35 or not isinstance(domain, GridDomain):
            return super().setup()
        self.iteration = iteration = ChambollePock(self.whole, self.options)
        if start_from_coarse(domain, iteration, width):
            self.expected_steps = round(70 * width**0.75)
        else:
            iteration.restart()
