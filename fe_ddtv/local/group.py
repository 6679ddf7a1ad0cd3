"""The local solves of one rank."""

from collections.abc import Callable, Iterable, Sequence
from math import prod
from typing import cast

from ..domain import Domain, Subdomain
from ..options import Options
from ..options.parsing import class_paths, load_class
from ..parallel import ThreadPool, collective
from ..parallel.petsc import event
from .base import Iteration, LocalSolveError, LocalSolver, Pace
from .problem import LocalProblem

#: The values of ``ddtv_sub_type``. A class is imported only when it is chosen.
LOCAL_SOLVERS = class_paths(
    "fe_ddtv.local",
    "chambolle_pock fista forward_backward chambolle plad split_bregman lagged_diffusivity "
    "newton.tao newton.snes newton.semismooth_newton",
)


def local_solver_class(name: str | type) -> type[LocalSolver]:
    """Return the class that a value of ``ddtv_sub_type`` names."""
    return load_class(name, LOCAL_SOLVERS, LocalSolver, "ddtv_sub_type")


class LocalSolves:
    """A solver for each of a rank's local problems, run on the rank's threads."""

    def __init__(
        self,
        domain: Domain,
        subdomains: Sequence[Subdomain],
        problems: Sequence[LocalProblem],
        kind: type[LocalSolver],
        options: Options,
    ) -> None:
        self.domain = domain
        self.subdomains = subdomains
        self.kind = kind
        self.max_it = options.get("sub_max_it", kind.max_it)
        self.solvers: list[LocalSolver] = []
        with collective(domain.layout.comm):
            self.solvers = [kind(problem, options) for problem in problems]

    def solve(
        self,
        tolerance: float,
        which: Iterable[int] | None = None,
        then: Callable[[int], None] | None = None,
    ) -> int:
        """Solve local problems, and return the most iterations that one took on any rank.

        Parameters
        ----------
        tolerance
            The absolute gap allowed to all subdomains together; each gets its share by size.
        which
            The problems to solve, by default all.
        then
            Called with each problem's index on the thread that solved it, while it is in cache.
        """

        def solve_one(k: int) -> int:
            subdomain = self.subdomains[k]
            solver = self.solvers[k]
            share = prod(subdomain.space.cell_shape[1:]) / self.domain.size
            try:
                iterations = solver.solve(tolerance * share, self.max_it)
            except LocalSolveError as error:
                raise LocalSolveError(
                    f"the local solve of subdomain {subdomain.number} failed: {error}"
                ) from error
            if then is not None:
                then(k)
            return iterations or 0

        team = self.domain.team if self.kind.threadsafe else ThreadPool()
        with event("LocalSolves"), collective(self.domain.layout.comm):
            counts = team.map(solve_one, range(len(self.solvers)) if which is None else which)
        return int(self.domain.layout.max(max(counts, default=0)))

    def close(self) -> None:
        """Release the solvers."""
        for solver in self.solvers:
            solver.close()


class JoinedSolves(LocalSolves):
    """The same for problems on joined subdomains. All take the same steps, on all ranks."""

    kind: type[Iteration]

    def __init__(
        self,
        domain: Domain,
        subdomains: Sequence[Subdomain],
        problems: Sequence[LocalProblem],
        kind: type[Iteration],
        options: Options,
        whole: LocalProblem,
    ) -> None:
        super().__init__(domain, subdomains, problems, kind, options)
        self.max_it = options.get("sub_max_it", kind.step_limit(whole))
        self.pace = Pace()

    def solve(
        self,
        tolerance: float,
        which: Iterable[int] | None = None,
        then: Callable[[int], None] | None = None,
    ) -> int:
        """Solve local problems, and return the steps that they took."""
        domain = self.domain
        which = list(range(len(self.solvers)) if which is None else which)
        solvers = [cast(Iteration, self.solvers[k]) for k in which]
        size = domain.layout.sum(sum(prod(s.problem.u.shape[1:]) for s in solvers))
        with event("LocalSolves"):
            share = tolerance * min(size / domain.size, 1)
            steps = self.pace.solve(
                self.kind, solvers, share, self.max_it, domain.team, domain.layout
            )
            if then is not None:
                domain.team.map(then, which)
        return steps
