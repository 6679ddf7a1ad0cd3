"""What a local solver is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np

from ..domain import Domain
from ..model import Model
from ..model.features import USUAL, refusal
from ..options import Option, Options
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
    declared_options
        Its own options, each an `Option`. A subclass adds to those of its bases.
    """

    threadsafe: ClassVar[bool] = True
    single_precision: ClassVar[bool] = False
    max_it: ClassVar[int] = 2000
    stencil_width: ClassVar[int] = 1
    handles: ClassVar[frozenset[str]] = USUAL
    citation: ClassVar[str | None] = None
    declared_options: ClassVar[Sequence[Option]] = ()

    def __init__(
        self, problem: LocalProblem, options: Options, domain: Domain | None = None
    ) -> None:
        self.problem = problem
        self.options = options
        self.domain = domain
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

    With halo exchanges between steps, the same class solves a problem on the whole domain, and one
    instance solves the problems of many subdomains whose patches are joined.

    Attributes
    ----------
    fewest_steps
        The least that a local solve takes, unless ``ddtv_sub_max_it`` is less.
    """

    single_precision = True
    fewest_steps: ClassVar[int] = 8

    def __init__(
        self, problem: LocalProblem, options: Options, domain: Domain | None = None
    ) -> None:
        self.pace = Pace()
        super().__init__(problem, options, domain)

    @abstractmethod
    def restart(self) -> None:
        """Begin anew from the problem's `u`, `p` and data."""

    @abstractmethod
    def advance(self, steps: int, team: ThreadPool) -> None:
        """Take `steps` steps."""

    @abstractmethod
    def state(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the cell fields and the face fields that a step reads."""

    def own_step(self, default: float) -> float:
        """Return ``ddtv_step`` on the whole domain, and ``ddtv_sub_step`` within a method."""
        return self.options.get("step" if self.domain else "sub_step", default)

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
            domain.exchange_both(*self.state())
            self.advance(min(batch, steps - done), domain.team)

    def begin(self, tolerance: float, expected: int) -> None:
        """Restart for a local solve of about `expected` steps."""
        self.restart()

    @classmethod
    def step_limit(cls, whole: LocalProblem) -> int:
        """Return the default of ``ddtv_sub_max_it`` for the local problems of this one."""
        return cls.max_it

    def solve(self, tolerance: float, max_it: int) -> int:
        """Take batches of steps, starting with about as many as the last solve needed."""
        if self.step_limit(self.problem) < self.max_it:
            max_it = self.options.get("sub_max_it", self.step_limit(self.problem))
        return self.pace.solve(type(self), [self], tolerance, max_it, ThreadPool(), Ranks())


class Pace:
    """How many steps a local solve takes before it checks its gap, learnt from those before it."""

    def __init__(self) -> None:
        self.batch = self.unchecked = 0

    def solve(
        self,
        kind: type[Iteration],
        solvers: Sequence[Iteration],
        tolerance: float,
        max_it: int,
        team: ThreadPool,
        layout: Ranks,
    ) -> int:
        """Step `solvers` together until their gaps, on all ranks, sum to at most `tolerance`."""
        problems = [solver.problem for solver in solvers]
        least = kind.fewest_steps
        if proximal := next((p.space.norm2 / p.mu for p in problems if p.mu), 0):
            # The rate is then linear, with about this root of the condition number per digit.
            least += min(max(round(math.sqrt(proximal) / 8), 6), 32) - Iteration.fewest_steps
        self.batch = max(self.batch, least)
        for solver in solvers:
            solver.begin(tolerance, self.batch)
        done = 0
        steps = self.batch if tolerance else max_it
        previous = math.inf
        while done < max_it:
            steps = min(steps, max_it - done)
            for solver in solvers:
                solver.advance(steps, team)
                solver.publish()
            done += steps
            if self.unchecked:
                self.unchecked -= 1
                return done
            error = layout.sum(sum(p.space.measure(p, p.u, p.p, None, team)[1] for p in problems))
            if not math.isfinite(error):
                raise LocalSolveError("the iterates are not finite")
            # Half as many steps again without progress: rounding errors are all that is left.
            if error <= tolerance or (error > 0.95 * previous and done > 100):
                break
            steps = max(done // 2, 4)
            previous = error
        self.batch = done * 2 // 3 if error < tolerance / 2 else done
        # A check costs nearly as much as a batch this short, so after a pass some go unchecked.
        if done <= 8 and error <= tolerance:
            self.unchecked = 5 if error < tolerance / 3 else 2
        return done
