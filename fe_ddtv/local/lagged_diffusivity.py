"""The lagged diffusivity iteration for the smoothed model."""

from __future__ import annotations

from contextlib import suppress
from math import prod
from typing import TYPE_CHECKING, cast

import numpy as np

from ..domain import Grid
from ..model import Model
from .base import LocalSolver
from .problem import LocalProblem

if TYPE_CHECKING:
    from scipy.sparse import dia_array

#: The factor by which conjugate gradients reduce a residual. Any lowers the energy.
LINEAR_RTOL = 1e-2
# Up to this bandwidth a Cholesky factorisation costs less than conjugate gradients.
_NARROW = 64


class Linearisation:
    """The smoothed energy of a problem, with the diffusivity a frozen at its present u.

    That is a quadratic which touches the energy at u and lies above it everywhere else. So whatever
    lowers the quadratic lowers the energy.

    Attributes
    ----------
    diffusivity
        a = weight / sqrt(|grad u|² + smoothing), on faces.
    flux
        a grad u: a feasible dual field, and the optimal one if u is optimal.
    """

    def __init__(self, problem: LocalProblem) -> None:
        self.problem, self.grid = problem, cast(Grid, problem.space)
        self.flux, weight = self.grid.grad(problem.u), problem.bound
        squares = np.square(self.flux)
        if problem.isotropic:
            squares = squares.sum(axis=(0, 1))
        elif np.ndim(weight):
            weight = weight[:, np.newaxis]
        self.diffusivity = self.grid.faces(values=weight / np.sqrt(squares + problem.smoothing))
        self.grid.close(self.diffusivity)
        self.flux *= self.diffusivity

    def system(self) -> tuple[dia_array, np.ndarray]:
        """Return the system (1 - div a grad) e = g - u + div flux, with e = 0 on fixed cells."""
        from scipy.sparse import dia_array

        problem, grid = self.problem, self.grid
        free = grid.cells()
        free[(..., *(problem.free or ()))] = 1
        residual = (free * (problem.g - problem.u + grid.div(self.flux))).ravel()
        free, bands, offsets = free.ravel(), [np.ones(free.size)], [0]
        for axis in np.flatnonzero(np.array(grid.shape) > 1):
            stride = prod(grid.shape[axis + 1 :])
            links = self.diffusivity[axis].ravel() / grid.spacing[axis] ** 2
            bands[0] += links + np.roll(links, stride)
            links *= free * np.roll(free, -stride)
            bands += [-links, -np.roll(links, stride)]
            offsets += [-stride, stride]
        return dia_array((bands, offsets), shape=(free.size, free.size)), residual


def conjugate_gradients(matrix: dia_array, residual: np.ndarray) -> np.ndarray:
    """Solve a system to `LINEAR_RTOL`, with SciPy and Jacobi's preconditioner."""
    from scipy.sparse import dia_array
    from scipy.sparse.linalg import cg

    jacobi = dia_array((1 / matrix.diagonal(), 0), shape=matrix.shape)
    return cg(matrix, residual, rtol=LINEAR_RTOL, M=jacobi)[0]


def solve_system(matrix: dia_array, residual: np.ndarray) -> np.ndarray:
    """Solve a patch's system: exactly if the patch is narrow, else by `conjugate_gradients`."""
    from scipy.linalg import LinAlgError, solveh_banded

    width, lower = matrix.offsets.max(), matrix.offsets <= 0
    if 0 < width <= _NARROW:
        bands = np.zeros((width + 1, len(residual)), order="F")
        bands[-matrix.offsets[lower]] = matrix.data[lower]
        # Rounding can make a very stiff matrix indefinite.
        with suppress(LinAlgError):
            return solveh_banded(bands, residual, overwrite_ab=True, lower=True, check_finite=False)
    return conjugate_gradients(matrix, residual)


class LaggedDiffusivity(LocalSolver):
    """Solve the Euler-Lagrange equation again and again with the diffusivity of the last iterate.

    One step, which never raises the energy, is::

        a = weight / sqrt(|grad u|² + smoothing)
        u = the solution of u - div(a grad u) = g

    References
    ----------
    Xu, Tai and Wang (2010), A two-level domain decomposition method for image restoration,
    equations (8) and (19).
    """

    citation = "XuTaiWang2010"
    handles = LocalSolver.handles | {"smoothing"}
    max_it = 1

    @classmethod
    def objection(cls, model: Model) -> str | None:
        """Refuse a model without smoothing, whose diffusivity is infinite where u is flat."""
        return super().objection(model) if model.smoothing else "needs smoothing above 0"

    def solve(self, tolerance: float, max_it: int) -> int:
        """Take at least one step."""
        problem, linearisation, done = self.problem, Linearisation(self.problem), 0
        while not done or (done < max_it and problem.error() > tolerance):
            problem.u += solve_system(*linearisation.system()).reshape(problem.u.shape)
            linearisation, done = Linearisation(problem), done + 1
            problem.p[...] = linearisation.flux
        return done
