"""Solve total-variation problems on Firedrake Functions."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, no_annotations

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
from .expressions import varies
from .general import MeshTransfer
from .lattice import lattice_of
from .misfit import ReducedMisfit
from .nodal import NodalTransfer
from .problem import TVProblem
from .spaces import mesh_of
from .statement import Statement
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
        self.problem, self._mesh = problem, mesh_of(problem.u)
        ranks = Ranks(self._mesh.comm).comm
        self._solver = common_solver(ranks, solver_parameters, options_prefix)
        self._solver.keeps = True
        self._points: np.ndarray | None = None
        self._layout: Any = None
        self._lay_out(problem._statement())

    @no_annotations
    def _lay_out(self, statement: Statement) -> None:
        """Read the mesh, unless neither it nor the kind of u has changed."""
        given, u = statement.given, statement.u
        faces = [condition.sub_domain for condition in on_faces(given["bcs"])]
        layout = (u.ufl_element(), given["quadrature_degree"], statement.nodal, faces)
        if has_moved(self._mesh, self._points) or layout != self._layout:
            self._transfer, self._layout = self._transfer_for(statement), layout
            self.domain, self._points = self._transfer.domain, points_of(self._mesh)
            self.dm = self.domain.create_dm() if isinstance(self.domain, GridDomain) else None
            self._forget()
            vars(self).pop("jump_operator", None)

    def _forget(self) -> None:
        self._previous: Solution | None = None

    def _transfer_for(self, statement: Statement) -> Transfer:
        if statement.nodal:
            given = statement.given
            return NodalTransfer(statement.u, given["bcs"], given["quadrature_degree"])
        mesh, solver, lattice = self._mesh, self._solver, lattice_of(self._mesh)
        channels, subdomains = statement.u.dat.cdim, solver.options["subdomains"]
        if lattice is None or not isinstance(subdomains, int | tuple | None):
            decomposed = issubclass(solver.kind, DecompositionMethod)
            return MeshTransfer(mesh, subdomains, channels, solver.halo, decomposed)
        halo = max(solver.halo, getattr(statement.operator(), "halo", 1))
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
            A Function or a UFL expression to start from. By default the first solve starts from
            the data, and each later one from the answer and the dual field of the one before. A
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
        if not annotate_tape():
            return self._solve(statement, eager=self._mesh.comm.size > 1)
        block = SolveBlock(statement, partial(TVSolver._replay, copy(self)))
        result = self._solve(statement, eager=True)
        result.energy = AdjFloat(result.energy)
        block.record(_outputs(result))
        return result

    def _replay(self, statement: Statement) -> tuple[list[Any], Derivative | None]:
        """Solve from a cold start, and as exactly as a derivative needs if there is one."""
        if statement.has(Misfit):
            raise NotImplementedError("firedrake.adjoint cannot replay a TVSolver with a Misfit")
        self._forget()
        result, derivative = self._solve(statement, eager=True), None
        if self._previous is not None and is_differentiable(statement):
            derivative = Derivative(statement, self._transfer, self._previous)
            self._transfer.write(derivative.regions.u, result.u)
            result.energy = derivative.regions.energy
        result.energy = AdjFloat(result.energy)
        return _outputs(result), derivative

    @no_annotations
    def _solve(self, statement: Statement, eager: bool) -> Result:
        self._lay_out(statement)
        transfer, u, initial = self._transfer, statement.u, statement.given["initial"]
        start = None if initial is None else transfer.values(initial, "initial")
        mask = None
        if statement.has(Misfit):
            J = ReducedMisfit(statement, transfer)
            descent = ProximalGradients(J, self._solver, statement.fields(transfer))
            solution = descent.solve(transfer.read(u) if start is None else start)
        elif statement.has(ChanVese):
            means, vector = statement.numbers("means"), bool(statement.given["f"].ufl_shape)
            solution = Segmentation(statement.fields(transfer)).solve(
                self._solver, means, start, vector
            )
            transfer.write(
                1.0 * (solution.u > 0.5), mask := fd.Function(u.function_space(), name="mask")
            )
        else:
            self._previous = solution = self._restore(statement, start)
        transfer.write(solution.u, u)
        faces: list[Any] = []
        for convert, field in (
            (transfer.flux, solution.p),
            (transfer.traces, solution.multipliers),
        ):
            faces.append(
                field and partial(_on_faces, transfer, convert, self._points, field, u.ufl_shape)
            )
            if eager and field:
                # Left for later, it would miss the tape, or hang a script that reads on one rank.
                with suppress(NotImplementedError):  # a mesh without RT0 says so when it is read
                    faces[-1] = constant(faces[-1]())
        strength = None
        if solution.strength is not None:
            strength = fd.Function(u.function_space(), name="strength")
            transfer.write(np.broadcast_to(solution.strength, solution.u.shape), strength)
        petsc("TVSolver").garbage_cleanup(self._mesh.comm)
        weight = statement.given["weight"]
        return solution.result(
            u,
            *faces,
            weight=weight if varies(weight) else solution.weight,
            mask=mask,
            strength=strength,
        )

    def _restore(self, statement: Statement, u: np.ndarray | None) -> Solution:
        sigma = statement.numbers("sigma")
        problem = statement.restoration(self._transfer)
        return restore(self._solver, problem, start=u, previous=self._previous, sigma=sigma)


def _outputs(result: Result) -> list[Any]:
    """Return what a taped solve makes; u and the energy come first."""
    outputs = [result.u, result.energy]
    with suppress(NotImplementedError):
        outputs += result.p if isinstance(result.p, tuple) else [result.p]
        outputs += [] if result.multipliers is None else [result.multipliers]
    return outputs if result.mask is None else [*outputs, result.mask]


@no_annotations
def _on_faces(
    transfer: Transfer, convert: Any, points: Any, field: Callable[[], Any], shape: tuple[int, ...]
) -> Any:
    """Convert a face field as it was at the solve, even if the mesh has moved since."""
    transfer.require_flux(shape)
    with at_points(transfer.mesh, points):
        return convert(field(), shape)
