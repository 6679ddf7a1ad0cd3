"""Solve total-variation problems on Firedrake Functions."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..domain import GridDomain, JumpOperator
from ..methods import DecompositionMethod
from ..model.fidelity import ChanVese
from ..parallel import petsc
from ..result import Result
from ..solver import Solver
from .general import MeshTransfer
from .lattice import lattice_of
from .problem import TVProblem
from .spaces import mesh_of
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
        self.problem, self._solver = problem, Solver(solver_parameters, options_prefix)
        self._mesh = mesh_of(problem.u)
        self._read_mesh()

    def _read_mesh(self) -> None:
        self._transfer = self._lay_out()
        self.domain, self._points = self._transfer.domain, self._mesh.coordinates.dat.data_ro.copy()
        self._previous: tuple[np.ndarray, np.ndarray, float] | None = None
        vars(self).pop("jump_operator", None)

    def _lay_out(self) -> Transfer:
        mesh, solver, lattice = self._mesh, self._solver, lattice_of(self._mesh)
        channels, subdomains = self.problem.u.dat.cdim, solver.options["subdomains"]
        if lattice is None or not isinstance(subdomains, int | tuple | None):
            if subdomains is None and not issubclass(solver.kind, DecompositionMethod):
                subdomains = mesh.comm.size  # a graph partition would take as long as the solve
            return MeshTransfer(mesh, subdomains, channels, solver.halo)
        halo = max(solver.halo, self.problem._halo())
        domain = GridDomain(lattice.shape, subdomains, lattice.spacing, channels, halo, mesh.comm)
        return GridTransfer(mesh, lattice, domain)

    @cached_property
    def jump_operator(self) -> JumpOperator:
        """The jump operator B of the solver's subdomains."""
        return JumpOperator(self.domain)

    def solve(self, initial: Any = None) -> Result:
        """Store the minimiser in the problem's `u`.

        Parameters
        ----------
        initial
            A DG0 Function to start from. By default the first solve starts from the data, and each
            later one from the answer and the dual field of the one before.

        Returns
        -------
        Result
            Its `u` is the problem's, and its `p` a new RT0 Function.
        """
        # By value, because firedrake.adjoint writes the same coordinates again at each replay.
        if self.domain.layout.max(np.any(self._mesh.coordinates.dat.data_ro != self._points)):
            self._read_mesh()
        problem, transfer = self.problem, self._transfer
        if mesh_of(problem.u) is not self._mesh:
            raise ValueError("u is on another mesh than when this solver was made")
        problem._check()
        u = None
        if initial is not None:
            problem._check_like_u(initial, "initial")
            u = transfer.read(initial)
        if isinstance(problem.fidelity, ChanVese):
            result = self._segment(problem.fidelity, u)
        else:
            result = self._restore(u)
        cells, faces, shape = result.u, result._p(), problem.u.ufl_shape
        self._previous = (cells, faces, result.weight) if result.reason != "diverged" else None
        if problem._varies(problem.weight):
            result.weight = problem.weight
        transfer.write(cells, problem.u)
        result.u, result._p = problem.u, lambda: transfer.flux(faces, shape)
        if self._mesh.comm.size > 1:
            # Left for later, this collective step would hang a script that reads p on one rank.
            with suppress(NotImplementedError):  # a mesh without RT0 says so when p is read
                result.p = result._p()
        petsc("TVSolver").garbage_cleanup(self._mesh.comm)
        return result

    def _restore(self, u: np.ndarray | None) -> Result:
        model, p = self.problem._model(self._transfer), None
        if u is None and self._previous is not None and self._previous[2]:
            # Faces at the old bound are likely to be at the new one.
            u, p = self._previous[0], self._previous[1] * (model.given_weight / self._previous[2])
            u = u if model.admits(u) else None
        return self._solver.solve(model, u, p)

    def _segment(self, fidelity: ChanVese, u: np.ndarray | None) -> Result:
        segmentation = self.problem._segmentation(self._transfer)
        result = segmentation.solve(self._solver, fidelity.means, u, bool(fidelity.f.ufl_shape))
        result.mask = fd.Function(self.problem.u.function_space(), name="mask")
        self._transfer.write((result.u > 0.5).astype(float), result.mask)
        return result
