"""Newton-type local solvers, run on the dual problem of all ranks together."""

from __future__ import annotations

from typing import ClassVar

from ..local.newton.dual import DualSolver
from ..local.newton.semismooth_newton import SemismoothNewton
from ..local.newton.snes import Snes
from ..local.newton.tao import Tao
from ..model import Model
from ..options import Options
from .base import Method


class Undecomposed(Method):
    """A `DualSolver` on the whole domain.

    These solvers own their loop, so one iteration is one solve, which cuts the gap a hundredfold.
    The monitor shows the solver's own iterations as local ones.
    """

    patience = 20
    kind: ClassVar[type[DualSolver]]

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Refuse float32."""
        return False

    def setup(self) -> None:
        """Make the solver."""
        self.solver = self.kind(self.whole, self.options, self.domain)

    def step(self) -> None:
        """Solve, but not much beyond the gap that was asked for."""
        gap = min(self.gap, 1.0)
        target = self.options["rtol"] * (1 - gap) if self.options["stop"] == "gap" else 0.0
        aim = max(gap / 100, min(0.9 * target, gap / 2))
        self.local_iterations = self.solver.solve(aim * self.energy, self.kind.max_it)


class WholeTao(Undecomposed):
    """``ddtv_type tao``, tuned by ``ddtv_tao_*``."""

    kind, handles = Tao, Tao.handles


class WholeSnes(Undecomposed):
    """``ddtv_type snes``, tuned by ``ddtv_snes_*``, ``ddtv_ksp_*`` and ``ddtv_pc_*``."""

    kind, handles = Snes, Snes.handles


class WholeSemismoothNewton(Undecomposed):
    """``ddtv_type semismooth_newton``."""

    kind, handles, citation = SemismoothNewton, SemismoothNewton.handles, SemismoothNewton.citation

    @classmethod
    def halo(cls, options: Options) -> int:
        """Return 2: the Hessian couples a face to the far faces of both its cells."""
        return 2
