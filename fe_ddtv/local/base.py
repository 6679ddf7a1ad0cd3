"""What a local solver is."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, cast

import numpy as np

from ..domain import Domain
from ..model import Model
from ..model.features import USUAL, refusal
from ..options import Options
from ..parallel import Ranks, ThreadPool
from .problem import LocalProblem


class LocalSolveError(RuntimeError):
    """A local solver broke down."""


class LocalSolver(ABC):
    """Solves one subdomain's `LocalProblem` again and again, as its data changes.

    Parameters
    ----------
    problem
        The problem, whose `u` and `p` carry each answer over as the next starting point.
    options
        The solver's options.
    domain
        Given if the problem is that of all ranks together, which makes every call collective.

    Attributes
    ----------
    threadsafe
        Whether several instances may solve at once.
    single_precision
        Whether it is worth giving it float32 fields.
    max_it
        The default of ``ddtv_sub_max_it``.
    stencil_width
        By how many cells an iteration spreads a change.
    handles
        Those of a model's `features` that the solver can take.
    citation
        What ``-citations`` prints: a BibTeX entry, or a key of `fe_ddtv.citations.PAPERS`.
    """

    threadsafe: ClassVar[bool] = True
    single_precision: ClassVar[bool] = False
    max_it: ClassVar[int] = 2000
    stencil_width: ClassVar[int] = 1
    handles: ClassVar[frozenset[str]] = USUAL
    citation: ClassVar[str | None] = None

    def __init__(
        self, problem: LocalProblem, options: Options, domain: Domain | None = None
    ) -> None:
        self.problem, self.options, self.domain = problem, options, domain
        self.layout = domain.layout if domain else Ranks()
        self.owned = domain.owned if domain else None
        self.setup()

    @classmethod
    def objection(cls, model: Model) -> str | None:
        """Return why this solver cannot solve the local problems of `model`, or None."""
        # The method deals with an operator, so no local problem has one.
        return refusal(model.features - {"operator"}, cls.handles)

    def setup(self) -> None:  # noqa: B027
        """Make what all solves share."""

    @abstractmethod
    def solve(self, tolerance: float, max_it: int) -> int:
        """Improve the problem's `u` and `p`, and return the number of iterations.

        The aim is ``problem.error() <= tolerance``, and `p` must be left feasible. Missing the aim
        within `max_it` iterations is no failure; a breakdown raises `LocalSolveError`.
        """

    def close(self) -> None:  # noqa: B027
        """Release what `setup` made."""


class Iteration(LocalSolver):
    """A local solver whose step reads only neighbouring cells.

    With halo exchanges between steps, the same class solves a problem on the whole domain.
    """

    single_precision = True
    _batch, _unchecked = 8, 0

    @abstractmethod
    def restart(self) -> None:
        """Begin anew from the problem's `u`, `p` and data."""

    @abstractmethod
    def advance(self, steps: int, team: ThreadPool) -> None:
        """Take `steps` steps."""

    @abstractmethod
    def state(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the cell fields and the face fields that a step reads."""

    def publish(self) -> None:
        """Bring the problem's `u` and `p` up to date with the steps taken."""

    def advance_together(self, steps: int) -> None:
        """Take `steps` steps on the whole domain.

        A rank treats its halo as cells of its own. The error of that spreads by `stencil_width`
        cells per step, so one exchange serves several steps, and the iterates are those of one
        rank.
        """
        domain = cast(Domain, self.domain)
        batch = steps if domain.layout.size == 1 else domain.halo // self.stencil_width
        for done in range(0, steps, batch):
            cells, faces = self.state()
            domain.exchange(*cells)
            domain.exchange_faces(*faces)
            self.advance(min(batch, steps - done), domain.team)

    def solve(self, tolerance: float, max_it: int) -> int:
        """Take batches of steps, starting with about as many as the last solve needed."""
        self.restart()
        done, steps, previous = 0, self._batch if tolerance else max_it, math.inf
        while done < max_it:
            steps = min(steps, max_it - done)
            self.advance(steps, ThreadPool())
            self.publish()
            done += steps
            if self._unchecked:
                self._unchecked -= 1
                return done
            error = self.problem.error()
            if not math.isfinite(error):
                raise LocalSolveError("the iterates are not finite")
            # Half as many steps again without progress: rounding errors are all that is left.
            if error <= tolerance or (error > 0.95 * previous and done > 100):
                break
            steps, previous = max(done // 2, 4), error
        self._batch = max(4, done * 2 // 3 if error < tolerance / 2 else done)
        # A check costs as much as a batch this short, so after a pass two solves go unchecked.
        self._unchecked = 2 if done < 8 and error <= tolerance and self.problem.mu else 0
        return done
