"""Local solvers' iterations, run on the whole domain."""

from __future__ import annotations

from typing import ClassVar

from ..local import Iteration
from ..local.chambolle_pock import ChambollePock
from ..local.fista import Fista
from ..model import Model
from ..model.features import FEATURES
from ..options import Options
from .base import Method


class WholeDomain(Method):
    """An `Iteration` on all cells at once.

    A rank treats its halo as cells of its own. The error of that creeps in by one cell per step, so
    one exchange serves as many steps as the halo is wide, and the iterates are those of one rank.
    """

    cheap = True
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
        """Take `steps` steps, as many at a time as the halo allows."""
        domain = self.domain
        batch = steps if domain.layout.size == 1 else domain.halo
        for done in range(0, steps, batch):
            cells, faces = self.iteration.state()
            domain.exchange(*cells)
            domain.exchange_faces(*faces)
            self.iteration.advance(min(batch, steps - done), domain.team)
        self.iteration.publish()


class WholeChambollePock(WholeDomain):
    """``ddtv_type chambolle_pock``."""

    kind = ChambollePock


class WholeFista(WholeDomain):
    """``ddtv_type fista``."""

    kind = Fista


class Auto(WholeChambollePock):
    """The fastest way we have: Chambolle and Pock's iteration in float32, with u flattened."""

    flatten = True

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 also for float64 data: the gap, in float64, vouches for the answer."""
        return True
