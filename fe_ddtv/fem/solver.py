"""Solve total-variation problems on Firedrake Functions."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, no_annotations

from ..domain import JumpOperator
from ..methods import DecompositionMethod
from ..model.fidelity import ChanVese
from ..parallel.communicator import Ranks
from ..parallel.petsc import petsc
from ..problems.restoration import common_solver
from ..result import Result, constant
from ..solver.solution import Solution
from .coordinates import at_points, has_moved, points_of
from .expressions import in_cells, terminals, varies
from .general import MeshTransfer
from .lattice import lattice_of
from .problem import TVProblem
from .spaces import mesh_of, rt0_space
from .tape import SolveBlock
from .transfer import GridTransfer, Transfer


class TVSolver:
    """Solves a `TVProblem`, as often as its data or weight change.

    Parameters
    ----------
    problem
        What to minimise.
    solver_parameters
        The ``ddtv_`` options.
    options_prefix
        What precedes ``ddtv_`` on the command line.

    Attributes
    ----------
    domain
        The cells as the solver has laid them out in subdomains and ranks.
    """

    def __init__(
        self,
        problem: TVProblem,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = "",
    ) -> None:
        self.problem, self._mesh = problem, mesh_of(problem.u)
        ranks = Ranks(self._mesh.comm).comm
        self._solver = common_solver(ranks, solver_parameters, options_prefix)
        problem._require_same()
        self._read_mesh()

    @no_annotations
    def _read_mesh(self) -> None:
        self._transfer = self._lay_out()
        self.domain, self._points = self._transfer.domain, points_of(self._mesh)
        self._previous: tuple[np.ndarray, np.ndarray, float] | None = None
        vars(self).pop("jump_operator", None)

    def _lay_out(self) -> Transfer:
        mesh, solver, lattice = self._mesh, self._solver, lattice_of(self._mesh)
        channels, subdomains = self.problem.u.dat.cdim, solver.options["subdomains"]
        if lattice is None or not isinstance(subdomains, int | tuple | None):
            decomposed = issubclass(solver.kind, DecompositionMethod)
            return MeshTransfer(mesh, subdomains, channels, solver.halo, decomposed)
        halo = max(solver.halo, self.problem._halo())
        return GridTransfer(mesh, lattice, subdomains, channels, halo)

    @cached_property
    def jump_operator(self) -> JumpOperator:
        """The jump operator B of the solver's subdomains."""
        return JumpOperator(self.domain)

    def solve(self, initial: Any = None) -> Result:
        """Store the minimiser in the problem's `u`.

        Parameters
        ----------
        initial
            A DG0 Function or a UFL expression to start from. By default the first solve starts from
            the data, and each later one from the answer and the dual field of the one before.

        Returns
        -------
        Result
            Its `u` is the problem's, and its `p` a new RT0 Function.
        """
        problem = self.problem
        if mesh_of(problem.u) is not self._mesh:
            raise ValueError("u is on another mesh than when this solver was made")
        problem._require_same(initial=initial)
        problem._check()
        if initial is not None:
            problem._check_like_u(initial, "initial")
        if not annotate_tape():
            return self._solve(initial, eager=self._mesh.comm.size > 1)
        block = SolveBlock(terminals([self._mesh, initial, *problem._arguments().values()]))
        result = self._solve(initial, eager=True)
        result.energy = AdjFloat(result.energy)
        outputs = [result.u, result.mask, result.energy]
        with suppress(NotImplementedError):
            outputs.append(result.p)
        block.record([output for output in outputs if output is not None])
        return result

    @no_annotations
    def _solve(self, initial: Any, eager: bool) -> Result:
        if has_moved(self._mesh, self._points):
            self._read_mesh()
        problem, transfer = self.problem, self._transfer
        u = None if initial is None else transfer.read(in_cells(initial, "initial", self._mesh))
        segmenting = isinstance(problem.fidelity, ChanVese)
        solution = self._segment(u) if segmenting else self._restore(u)
        cells, faces = solution.u, solution.p()
        self._previous = (cells, faces, solution.weight) if solution.reason != "diverged" else None
        transfer.write(cells, problem.u)
        mask = fd.Function(problem.u.function_space(), name="mask") if segmenting else None
        if segmenting:
            transfer.write((cells > 0.5).astype(float), mask)
        p: Callable[[], Any] = partial(_flux, transfer, self._points, faces, problem.u.ufl_shape)
        if eager:
            # Left for later, p would miss the tape, or hang a script that reads it on one rank.
            with suppress(NotImplementedError):  # a mesh without RT0 says so when p is read
                p = constant(p())
        petsc("TVSolver").garbage_cleanup(self._mesh.comm)
        weight = problem.weight if varies(problem.weight) else solution.weight
        return solution.result(problem.u, p, weight=weight, mask=mask)

    def _restore(self, u: np.ndarray | None) -> Solution:
        model, p = self.problem._model(self._transfer), None
        if u is None and self._previous is not None and self._previous[2]:
            # Faces at the old bound are likely to be at the new one.
            u, p = self._previous[0], self._previous[1] * (model.given_weight / self._previous[2])
            u = u if model.admits(model.units.inward(u)) else None
        return self._solver.solve(model, u, p)

    def _segment(self, u: np.ndarray | None) -> Solution:
        segmentation = self.problem._segmentation(self._transfer)
        means, vector = self.problem._numbers("means"), bool(self.problem.fidelity.f.ufl_shape)
        return segmentation.solve(self._solver, means, u, vector)


@no_annotations
def _flux(transfer: Transfer, points: np.ndarray, faces: np.ndarray, shape: tuple[int, ...]) -> Any:
    """Return p as it was at the solve, even if the mesh has moved since."""
    rt0_space(transfer.mesh, shape)  # if there is none, say so before waiting for other ranks
    with at_points(transfer.mesh, points):
        return transfer.flux(faces, shape)
