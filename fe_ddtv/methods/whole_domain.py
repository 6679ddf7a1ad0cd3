"""The local solvers as methods: each runs on the problem of all ranks together."""

from functools import cache
from typing import ClassVar

import numpy as np

from ..local import Iteration, LocalSolver
from ..model import Model
from ..options import Options
from .base import Method


class WholeDomain(Method):
    """A local solver on all cells at once, with one of its solves as a step.

    The monitor shows the solver's own iterations as local ones.
    """

    kind: ClassVar[type[LocalSolver]]

    @classmethod
    def halo(cls, options: Options) -> int:
        """Return the width of the solver's stencil."""
        return cls.kind.stencil_width

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Return why the solver cannot solve `model`, or None."""
        reason = cls.kind.objection(model)
        return f"it {reason}" if reason else None

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Tell whether the data and the solver are both in float32."""
        return model.dtype == np.float32 and cls.kind.single_precision

    @classmethod
    def citations(cls, options: Options) -> list[str | None]:
        """Add the solver's."""
        return [cls.citation, cls.kind.citation]

    def setup(self) -> None:
        """Make the solver."""
        self.solver = self.kind(self.whole, self.options, self.domain)

    def take_data(self) -> None:
        """Do nothing: the solver reads the data at each solve."""

    def step(self) -> None:
        """Cut the gap a hundredfold, but not much beyond what was asked for."""
        gap = min(self.gap, 1.0)
        target = self.options["rtol"] * (1 - gap) if self.options.stops_on_gap else 0.0
        aim = max(gap / 100, min(0.9 * target, gap / 2))
        self.local_iterations = self.solver.solve(aim * self.energy, self.kind.max_it)


class WholeIteration(WholeDomain):
    """An `Iteration` on all cells at once, with one of its steps as a step."""

    cheap = True
    holds_only_arrays = True
    solver: Iteration

    @classmethod
    def halo(cls, options: Options) -> int:
        """Return a width that makes messages rare and adds little work."""
        return 8

    def setup(self) -> None:
        """Start the iteration."""
        super().setup()
        self.solver.restart()

    def take_data(self) -> None:
        """Start the iteration again."""
        self.solver.restart()

    def step(self) -> None:
        """Take one step."""
        self.advance(1)

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        self.solver.advance_together(steps)
        self.solver.publish()


@cache
def on_whole_domain(kind: type[LocalSolver]) -> type[WholeDomain]:
    """Return the method that runs a local solver."""
    adapter = WholeIteration if issubclass(kind, Iteration) else WholeDomain
    # A step that is many iterations of the solver shows a stall sooner.
    patience = 20 if adapter is WholeDomain and kind.max_it > 1 else None
    members = {
        "kind": kind,
        "handles": kind.handles,
        "patience": patience,
        "take_data": adapter.take_data,
    }
    return type(kind.__name__, (adapter,), members)
