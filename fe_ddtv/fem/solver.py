"""Total-variation problems on Firedrake Functions."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..domain import GridDomain, JumpOperator
from ..model import Model
from ..model.fidelity import L2
from ..parallel import petsc
from ..result import Result
from ..solver import Solver
from .lattice import lattice_of
from .spaces import mesh_of, require_dg0
from .transfer import GridTransfer, Transfer


class TVProblem:
    """Minimise a fidelity plus `weight` times the total variation of `u`.

    Parameters
    ----------
    fidelity
        The data term, such as ``L2(f)``.
    u
        The DG0 Function that takes the answer.
    weight
        A number or a Constant. It may be changed between solves, as may the values of f.
    tv
        ``"anisotropic"``, which is ``abs(jump(u))*dS``, or ``"isotropic"``.
    """

    def __init__(self, fidelity: L2, u: Any, weight: Any = 0.1, *, tv: str = "anisotropic") -> None:
        self.fidelity, self.u, self.weight, self.tv = fidelity, u, weight, tv
        self._check()

    def _check(self) -> None:
        if not isinstance(self.fidelity, L2):
            raise TypeError(
                f"expected a fidelity such as L2(f), not {type(self.fidelity).__name__}"
            )
        require_dg0(self.u, "u")
        self._check_like_u(self.fidelity.f, "f")
        if self.fidelity.f.dat is self.u.dat:
            raise ValueError("u and f are the same Function, so the solve would overwrite the data")

    def _check_like_u(self, function: Any, name: str) -> None:
        require_dg0(function, name)
        if mesh_of(function) is not mesh_of(self.u) or function.ufl_shape != self.u.ufl_shape:
            raise ValueError(f"{name} and u must have the same mesh and the same shape")

    def _model(self, transfer: Transfer) -> Model:
        self._check()
        return Model(transfer.domain, transfer.read(self.fidelity.f), self.weight, self.tv)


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
        self._transfer = self._lay_out()
        self.domain = self._transfer.domain
        self._previous: tuple[np.ndarray, np.ndarray, float] | None = None

    def _lay_out(self) -> Transfer:
        mesh, solver, lattice = self._mesh, self._solver, lattice_of(self._mesh)
        if lattice is None:
            raise ValueError("the mesh must be a grid of equal, axis-parallel quadrilaterals")
        channels, subdomains = self.problem.u.dat.cdim, solver.options["subdomains"]
        domain = GridDomain(
            lattice.shape, subdomains, lattice.spacing, channels, solver.halo, mesh.comm
        )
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
        problem, transfer = self.problem, self._transfer
        if mesh_of(problem.u) is not self._mesh:
            raise ValueError("u is on another mesh than when this solver was made")
        model = problem._model(transfer)
        u = p = None
        if initial is not None:
            problem._check_like_u(initial, "initial")
            u = transfer.read(initial)
        elif self._previous is not None and self._previous[2]:
            # Faces at the old bound are likely to be at the new one.
            u, p = self._previous[0], self._previous[1] * (model.given_weight / self._previous[2])
        result = self._solver.solve(model, u, p)
        cells, faces, shape = result.u, result._p(), problem.u.ufl_shape
        self._previous = (cells, faces, model.given_weight) if result.reason != "diverged" else None
        transfer.write(cells, problem.u)
        result.u, result._p = problem.u, lambda: transfer.flux(faces, shape)
        if self._mesh.comm.size > 1:
            # Left for later, this collective step would hang a script that reads p on one rank.
            result.p = result._p()
        petsc("TVSolver").garbage_cleanup(self._mesh.comm)
        return result
