"""Local solvers' iterations, run on the whole domain."""

from __future__ import annotations

from typing import ClassVar

from ..local import Iteration
from ..local.chambolle import Chambolle
from ..local.chambolle_pock import ChambollePock
from ..local.fista import Fista
from ..local.forward_backward import ForwardBackward
from ..model import Model
from ..model.features import FEATURES
from ..options import Options
from .base import Method
from .stepping import advance_together


class WholeDomain(Method):
    """An `Iteration` on all cells at once."""

    cheap = True
    citation = "LeePark2020"
    handles = frozenset(FEATURES) - {"operator"}  # as far as the iteration does
    kind: ClassVar[type[Iteration]]

    @classmethod
    def halo(cls, options: Options) -> int:
        """Return a width that makes messages rare and adds little work."""
        return 8

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Return why the iteration cannot solve `model`, or None."""
        reason = cls.kind.objection(model)
        return f"it {reason}" if reason else super().objection(model, options)

    def setup(self) -> None:
        """Start the iteration."""
        self.iteration = self.kind(self.whole, self.options)
        self.iteration.restart()

    def step(self) -> None:
        """Take one step."""
        self.advance(1)

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        advance_together(self.domain, self.iteration, steps)
        self.iteration.publish()


class WholeChambollePock(WholeDomain):
    """``ddtv_type chambolle_pock``."""

    kind = ChambollePock


class WholeFista(WholeDomain):
    """``ddtv_type fista``."""

    kind = Fista


class WholeForwardBackward(WholeDomain):
    """``ddtv_type forward_backward``."""

    kind = ForwardBackward


class WholeChambolle(WholeDomain):
    """``ddtv_type chambolle``."""

    citation = "ChangTaiWangYang2015"
    kind = Chambolle
