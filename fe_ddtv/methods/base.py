"""What a method is. Built-in methods and users' own derive from these classes alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

import numpy as np

from ..domain import Interface, Subdomain
from ..local import (
    LOCAL_SOLVERS,
    Iteration,
    JoinedSolves,
    LocalProblem,
    LocalSolver,
    LocalSolves,
    local_solver_class,
)
from ..local.chambolle_pock import ChambollePock, Relaxed
from ..model import Model
from ..model.features import USUAL, refusal
from ..options import Option, Options


class Method(ABC):
    """An outer iteration. The solver calls `step`, and certifies `u` and `p` between steps.

    Parameters
    ----------
    model, options
        What to minimise, and the solver's options.
    u, p
        The starting point: fields on this rank, with their halos filled, for the method to keep.

    Attributes
    ----------
    domain
        This rank's cells and subdomains, and the exchanges and sums between ranks.
    u, p
        The iterate. After a step only the values that this rank owns need be right.
    whole
        The model as a `LocalProblem` on all of this rank's cells; its `u` and `p` are the above.
    energy, gap
        Those of the latest check, without outliers and without what no u can lower.
    jump, local_iterations
        What the monitor shows of the interface and the local solves, if they apply.
    cold
        Whether the starting point is the default one: p = 0, and for ROF u = f.
    expected_steps, check_every
        The steps before the first check if they are cheap, and the most between two checks if not.
    cheap
        Whether a step costs less than a check, so that checks should be rare.
    flatten
        The default of ``ddtv_flatten``.
    shortcuts
        Whether, with `flatten`, a better point may take the place of the start before any step.
    may_stall
        Whether it can come to rest away from the minimiser, so that a small change proves nothing.
    patience
        The iterations before a gap that has stopped falling counts as a stall, if not the usual.
    handles
        Those of a model's `features` that the method can take.
    citation
        What ``-citations`` prints: a BibTeX entry, or a key of `fe_ddtv.citations.PAPERS`.
    declared_options
        Its own options, each an `Option`. A subclass adds to those of its bases.
    """

    cheap: ClassVar[bool] = False
    flatten: ClassVar[bool] = False
    shortcuts: ClassVar[bool] = True
    may_stall: ClassVar[bool] = False
    patience: ClassVar[int | None] = None
    handles: ClassVar[frozenset[str]] = USUAL
    citation: ClassVar[str | None] = None
    declared_options: ClassVar[Sequence[Option]] = ()

    def __init__(self, model: Model, options: Options, u: np.ndarray, p: np.ndarray) -> None:
        self.model = model
        self.options = options
        self.domain = model.domain
        self.u = u
        self.p = p
        self.whole = LocalProblem(
            **vars(model.objective(u.dtype)), space=self.domain.space, u=u, p=p
        )
        self.energy = self.gap = float("inf")
        self.cold = False
        self.expected_steps = 64
        self.check_every = 1
        self.jump: float | None = None
        self.local_iterations: int | None = None

    @classmethod
    def halo(cls, options: Options) -> int:
        """Return how many cells of its neighbours a rank must see."""
        return 1

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Return why this method cannot solve `model`, or None."""
        reason = refusal(model.features, cls.handles)
        return f"it {reason}" if reason else None

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Tell whether to iterate in float32, where the tolerance allows."""
        return model.dtype == np.float32

    @classmethod
    def citations(cls, options: Options) -> list[str | None]:
        """Return the citations of all that runs with these options."""
        return [cls.citation]

    def setup(self) -> None:  # noqa: B027
        """Make what all steps share."""

    def take_data(self) -> None:
        """Begin again from new `u`, `p`, ``whole.g`` and ``whole.bound``, with what `setup` made.

        It is called in place of `setup` on a further L2 problem without bounds or a data weight,
        but only if the class defines it itself. Any other method is set up anew.
        """
        raise NotImplementedError

    @property
    def holds_only_arrays(self) -> bool:
        """Whether `close` has nothing to release, so that the method may outlive a solve."""
        return False

    @abstractmethod
    def step(self) -> None:
        """Take one iteration, which updates `u` and `p` in place."""

    def advance(self, steps: int) -> None:
        """Take `steps` iterations."""
        for _ in range(steps):
            self.step()

    def _planned_steps(self) -> int | None:
        """Return the steps to the next check, if the method knows them better than the solver."""
        return None

    def _checked_p(self) -> np.ndarray:
        """Return the p whose gap is checked."""
        return self.p

    def interface_values(self) -> tuple[Interface, np.ndarray] | None:
        """Return an interface and the vector on it for `Result.multipliers`, if there is one."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release what `setup` made."""


class DecompositionMethod(Method):
    """A method that solves local problems, with the solver of ``ddtv_sub_type``.

    Attributes
    ----------
    sub_type
        The default local solver.
    local_accuracy
        The local gaps sum to at most this fraction of the outer gap, unless ``ddtv_sub_rtol`` fixes
        them. So early solves are cheap, and any tolerance is reached.
    """

    sub_type: ClassVar[str] = "chambolle_pock"
    local_accuracy: ClassVar[float] = 0.1
    local_solves: LocalSolves | None = None

    @classmethod
    def local_solver(cls, options: Options) -> type[LocalSolver]:
        """Return the class of the local solver."""
        kind = local_solver_class(options.get("sub_type", cls.sub_type))
        relaxed = kind is ChambollePock and options.get("overrelax", options.stops_on_gap)
        return Relaxed if relaxed else kind

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Return why the method or its local solver cannot solve `model`, or None."""
        if reason := super().objection(model, options):
            return reason
        reason = cls.local_solver(options).objection(model)
        if reason is None:
            return None
        able = [name for name in LOCAL_SOLVERS if not local_solver_class(name).objection(model)]
        return f"its local solver {reason} (ddtv_sub_type can be {', '.join(able) or 'nothing'})"

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Tell whether the data and the local solver are both in float32."""
        return model.dtype == np.float32 and cls.local_solver(options).single_precision

    @classmethod
    def citations(cls, options: Options) -> list[str | None]:
        """Add the local solver's."""
        return [cls.citation, cls.local_solver(options).citation]

    @property
    def joins(self) -> bool:
        """Whether the local solver can take the patches of many subdomains as one."""
        kind = self.local_solver(self.options)
        return issubclass(kind, Iteration) and kind.__module__.startswith("fe_ddtv.")

    def attach_joined(
        self, subdomains: Sequence[Subdomain], problems: Sequence[LocalProblem]
    ) -> None:
        """Do what `attach` does, for subdomains that have been joined if the solver `joins`."""
        if not self.joins:
            return self.attach(subdomains, problems)
        kind = self.local_solver(self.options)
        assert issubclass(kind, Iteration)
        self.local_solves = JoinedSolves(
            self.domain, subdomains, problems, kind, self.options, self.whole
        )

    def attach(self, subdomains: Sequence[Subdomain], problems: Sequence[LocalProblem]) -> None:
        """Make a local solver for each problem. Call it once, from `setup`."""
        kind = self.local_solver(self.options)
        self.local_solves = LocalSolves(self.domain, subdomains, problems, kind, self.options)

    def pose_again(self, problems: Iterable[LocalProblem]) -> None:
        """Give each attached problem the data and the start of a new one. Its solver is kept."""
        if self.local_solves is None:
            raise RuntimeError("call attach() in setup() before pose_again()")
        for solver, problem in zip(self.local_solves.solvers, problems, strict=True):
            solver.problem.take(problem)
            if isinstance(solver, Iteration):
                solver.restart()

    @property
    def holds_only_arrays(self) -> bool:
        """Whether the local solvers are our own first-order ones."""
        return self.joins

    def local_rtol(self) -> float:
        """Return the default of ``ddtv_sub_rtol`` for the next local solves."""
        return self.local_accuracy * min(self.gap, 1.0)

    def solve_locally(
        self, which: Iterable[int] | None = None, then: Callable[[int], None] | None = None
    ) -> None:
        """Solve the attached problems, or those with the indices `which`, on all threads.

        Every rank must call it. `then` is called with each index as soon as its problem is solved.
        """
        if self.local_solves is None:
            raise RuntimeError("call attach() in setup() before solve_locally()")
        rtol = self.options.get("sub_rtol", self.local_rtol())
        self.local_iterations = self.local_solves.solve(rtol * self.energy, which, then)

    def close(self) -> None:
        """Release the local solvers."""
        if self.local_solves is not None:
            self.local_solves.close()
