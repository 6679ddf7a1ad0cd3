"""The alternating direction methods, run on the whole domain."""

from __future__ import annotations

from typing import cast

from ..domain import GridDomain
from ..local.plad import Plad
from ..local.split_bregman import SplitBregman
from .whole_domain import WholeDomain


class WholePlad(WholeDomain):
    """``ddtv_type plad``."""

    citation = "LeeLeeWooYun2016"
    kind = Plad
    iteration: Plad

    def setup(self) -> None:
        """Take tau from ``ddtv_step``."""
        super().setup()
        self.iteration.tau = self.options.get("step", Plad.tau)


class WholeSplitBregman(WholeDomain):
    """``ddtv_type split_bregman``."""

    citation = "LeeLeeWooYun2016"
    kind = SplitBregman
    iteration: SplitBregman

    def setup(self) -> None:
        """Make all ranks agree on which cells are red."""
        super().setup()
        self.iteration.red = sum(side.start for side in cast(GridDomain, self.domain).block) % 2
