"""Solve total-variation problems on Firedrake Functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, OverloadedType, annotate_tape, no_annotations

from ..domain import GridDomain, JumpOperator
from ..fidelities import ChanVese, Misfit
from ..methods import DecompositionMethod
from ..parallel.communicator import Ranks
from ..parallel.petsc import petsc
from ..problems.misfit import ProximalGradients
from ..problems.restoration import common_solver, restore
from ..problems.segmentation import Segmentation
from ..result import Result, constant
from ..solver.solution import Solution
from .conditions import on_faces
from .coordinates import at_points, has_moved, points_of
from .derivative import Derivative, is_differentiable
from .elements import SubDomain
from .expressions import as_numbers, varies
from .general import MeshTransfer
from .lattice import lattice_of
from .misfit import ReducedMisfit
from .nodal import NodalTransfer
from .problem import TVProblem
from .spaces import mesh_of
from .statement import Statement
from .tape import SolveBlock
from .transfer import GridTransfer, Transfer

if TYPE_CHECKING:
    from finat.ufl import FiniteElementBase
    from ufl.core.expr import Expr

    #: A face field as a `Result` has it. DG1 has a pair of Functions.
    type OnFaces = fd.Function | tuple[fd.Function, ...]
    #: A method of a `Transfer` that takes a face field and the shape of u.
    Conversion = Callable[[np.ndarray, tuple[int, ...]], OnFaces]


class _Discretisation(NamedTuple):
    """All that a `Transfer` depends on, besides the mesh and the solver's options."""

    element: FiniteElementBase
    quadrature_degree: int | None
    nodal: bool
    prescribed_faces: list[SubDomain | None]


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
    dm
        For DG0 on a pixel grid, the PETSc DMDA of the pixels in the solver's ranks; else None.
    """

    def __init__(
        self,
        problem: TVProblem,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = "",
    ) -> None:
        self.problem = problem
        self._mesh = mesh_of(problem.u)
        comm = Ranks(self._mesh.comm).comm
        self._solver = common_solver(comm, solver_parameters, options_prefix)
        self._solver.keeps = True
        # The coordinates and the discretisation that the transfer was made for.
        self._points: np.ndarray | None = None
        self._discretisation: _Discretisation | None = None
        self._lay_out(problem._statement())

    @no_annotations
    def _lay_out(self, statement: Statement) -> None:
        """Read the mesh, unless neither the mesh nor the discretisation has changed."""
        discretisation = _Discretisation(
            statement.u.ufl_element(),
            statement.quadrature_degree,
            statement.nodal,
            [condition.sub_domain for condition in on_faces(statement.bcs)],
        )
        if not has_moved(self._mesh, self._points) and discretisation == self._discretisation:
            return
        self._transfer = self._transfer_for(statement)
        self._discretisation = discretisation
        self._points = points_of(self._mesh)
        self.domain = self._transfer.domain
        self.dm = self.domain.create_dm() if isinstance(self.domain, GridDomain) else None
        self._forget()
        vars(self).pop("jump_operator", None)

    def _forget(self) -> None:
        """Let the next solve start cold."""
        self._previous: Solution | None = None

    def _transfer_for(self, statement: Statement) -> Transfer:
        if statement.nodal:
            return NodalTransfer(statement.u, statement.bcs, statement.quadrature_degree)
        solver = self._solver
        lattice = lattice_of(self._mesh)
        channels = statement.u.dat.cdim
        subdomains = solver.options["subdomains"]
        # Subdomains that a Function labels need not be boxes, so a grid cannot have them.
        if lattice is None or not isinstance(subdomains, int | tuple | None):
            decomposed = issubclass(solver.kind, DecompositionMethod)
            return MeshTransfer(self._mesh, subdomains, channels, solver.halo, decomposed)
        halo = max(solver.halo, getattr(statement.operator(), "halo", 1))
        return GridTransfer(self._mesh, lattice, subdomains, channels, halo)

    @cached_property
    def jump_operator(self) -> JumpOperator:
        """The jump operator B of the solver's subdomains."""
        return JumpOperator(self.domain)

    def solve(self, initial: Expr | None = None) -> Result:
        """Store the minimiser in the problem's `u`.

        Parameters
        ----------
        initial
            A Function or a UFL expression to start from. By default the first solve starts from
            the data, and each later solve from the answer and the dual field before it. A
            `Misfit` starts from u.

        Returns
        -------
        Result
            Its `u` is the problem's, and its `p` is new: for DG0, an RT0 Function.
        """
        if mesh_of(self.problem.u) is not self._mesh:
            raise ValueError("u is on another mesh than when this solver was made")
        return self._taped(self.problem._statement(initial))

    def _taped(self, statement: Statement) -> Result:
        """Solve, and put the solve on the tape if that is recording."""
        if not annotate_tape():
            return self._solve(statement, eager=self._mesh.comm.size > 1)
        block = SolveBlock(statement, partial(TVSolver._replay, copy(self)))
        result = self._solve(statement, eager=True)
        result.energy = AdjFloat(result.energy)
        block.record(_outputs(result))
        return result

    def _replay(self, statement: Statement) -> tuple[list[OverloadedType], Derivative | None]:
        """Solve from a cold start, and as exactly as a derivative needs if there is one."""
        if statement.has(Misfit):
            raise NotImplementedError("firedrake.adjoint cannot replay a TVSolver with a Misfit")
        self._forget()
        result = self._solve(statement, eager=True)
        derivative = None
        if self._previous is not None and is_differentiable(statement):
            derivative = Derivative(statement, self._transfer, self._previous)
            self._transfer.write(derivative.regions.u, result.u)
            result.energy = derivative.regions.energy
        result.energy = AdjFloat(result.energy)
        return _outputs(result), derivative

    @no_annotations
    def _solve(self, statement: Statement, eager: bool) -> Result:
        """Solve without the tape. Unless `eager`, p becomes a Function only when it is read."""
        self._lay_out(statement)
        solution = self._solution(statement)
        transfer = self._transfer
        u = statement.u
        transfer.write(solution.u, u)
        p = self._on_faces(transfer.flux, solution.p, u.ufl_shape, eager)
        multipliers = None
        if solution.multipliers is not None:
            multipliers = self._on_faces(transfer.traces, solution.multipliers, u.ufl_shape, eager)

        result = solution.result(u, p, multipliers)
        if varies(statement.weight):
            result.weight = statement.weight
        if statement.has(ChanVese):
            result.mask = fd.Function(u.function_space(), name="mask")
            transfer.write((solution.u > 0.5).astype(float), result.mask)
        if solution.strength is not None:
            result.strength = fd.Function(u.function_space(), name="strength")
            transfer.write(np.broadcast_to(solution.strength, solution.u.shape), result.strength)
        petsc("TVSolver").garbage_cleanup(self._mesh.comm)
        return result

    def _solution(self, statement: Statement) -> Solution:
        """Run the loop that the fidelity needs."""
        transfer = self._transfer
        start = None
        if statement.initial is not None:
            start = transfer.values(statement.initial, "initial")
        if statement.has(Misfit):
            J = ReducedMisfit(statement, transfer)
            descent = ProximalGradients(J, self._solver, statement.problem(transfer))
            return descent.solve(transfer.read(statement.u) if start is None else start)
        if statement.has(ChanVese):
            means = as_numbers(statement.means, "means", self._mesh)
            is_vector = bool(getattr(statement.f, "ufl_shape", ()))
            segmentation = Segmentation(statement.problem(transfer))
            return segmentation.solve(self._solver, means, start, is_vector)
        self._previous = self._restore(statement, start)
        return self._previous

    def _restore(self, statement: Statement, u: np.ndarray | None) -> Solution:
        sigma = as_numbers(statement.sigma, "sigma", self._mesh)
        problem = statement.restoration(self._transfer)
        return restore(self._solver, problem, start=u, previous=self._previous, sigma=sigma)

    def _on_faces(
        self,
        convert: Conversion,
        field: Callable[[], np.ndarray],
        shape: tuple[int, ...],
        eager: bool,
    ) -> Callable[[], OnFaces]:
        """Return a callable that gives a face field of the latest solve as a Function."""
        later = partial(_converted, self._transfer, convert, self._points, field, shape)
        if eager:
            # Left for later, the conversion would miss the tape, or hang a script that reads p on
            # one rank. A mesh without RT0 says so when p is read.
            with suppress(NotImplementedError):
                return constant(later())
        return later


def _outputs(result: Result) -> list[OverloadedType]:
    """Return what a taped solve makes; u and the energy come first."""
    outputs = [result.u, result.energy]
    with suppress(NotImplementedError):  # a mesh without RT0
        outputs += result.p if isinstance(result.p, tuple) else [result.p]
        if result.multipliers is not None:
            outputs.append(result.multipliers)
    if result.mask is not None:
        outputs.append(result.mask)
    return outputs


@no_annotations
def _converted(
    transfer: Transfer,
    convert: Conversion,
    points: np.ndarray,
    field: Callable[[], np.ndarray],
    shape: tuple[int, ...],
) -> OnFaces:
    """Convert a face field as it was at the solve, even if the mesh has moved since."""
    transfer.require_flux(shape)
    with at_points(transfer.mesh, points):
        return convert(field(), shape)
