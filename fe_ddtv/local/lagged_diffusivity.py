"""The lagged diffusivity iteration for the smoothed model."""

from __future__ import annotations

from contextlib import suppress
from math import prod
from typing import TYPE_CHECKING, cast

import numpy as np

from ..domain import Grid
from ..domain.space import indicator
from ..model import Model
from ..parallel.conjugate_gradients import conjugate_gradients
from .base import LocalSolver
from .problem import LocalProblem

if TYPE_CHECKING:
    from scipy.sparse import dia_array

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
        self.problem = problem
        self.grid = cast(Grid, problem.space)
        self.flux = self.grid.grad(problem.u)
        R = problem.regulariser
        norms = R.value(self.flux, 1.0)
        self.diffusivity = self.grid.faces(values=R.radii(problem.bound) / norms)
        self.grid.close(self.diffusivity)
        self.flux *= self.diffusivity

    def system(self) -> tuple[dia_array, np.ndarray]:
        """Return the system (1 - div a grad) e = g - u + div flux, with e = 0 on fixed cells."""
        from scipy.sparse import dia_array

        problem = self.problem
        grid = self.grid
        free = indicator(grid, problem.free)
        residual = (free * (problem.g - problem.u + grid.div(self.flux))).ravel()
        free = free.ravel()
        bands = [np.ones(free.size)]
        offsets = [0]
        for axis in np.flatnonzero(np.array(grid.shape) > 1):
            stride = prod(grid.shape[axis + 1 :])
            links = self.diffusivity[axis].ravel() / grid.spacing[axis] ** 2
            bands[0] += links + np.roll(links, stride)
            links *= free * np.roll(free, -stride)
            bands += [-links, -np.roll(links, stride)]
            offsets += [-stride, stride]
        return dia_array((bands, offsets), shape=(free.size, free.size)), residual


class LaggedDiffusivity(LocalSolver):
    """Solve the Euler-Lagrange equation again and again with the diffusivity of the last iterate.

    One step, which never raises the energy, is::

        a = weight / sqrt(|grad u|² + smoothing)
        u = the solution of u - div(a grad u) = g

    References
    ----------
    Vogel and Oman (1996), Iterative methods for total variation denoising. doi:10.1137/0917016

    Xu, Tai and Wang (2010), equations (8) and (19).
    """

    citation = "XuTaiWang2010"
    handles = LocalSolver.handles | {"smoothing"}
    max_it = 1

    @classmethod
    def objection(cls, model: Model) -> str | None:
        """Refuse a model without smoothing, whose diffusivity is infinite where u is flat."""
        return (
            super().objection(model) if model.regulariser.smoothing else "needs smoothing above 0"
        )

    def solve(self, tolerance: float, max_it: int) -> int:
        """Take at least one step."""
        problem = self.problem
        linearisation = Linearisation(self.problem)
        done = 0
        while not done or (done < max_it and problem.error() > tolerance):
            problem.u += self.correction(*linearisation.system())
            linearisation = Linearisation(problem)
            done += 1
            problem.p[...] = linearisation.flux
        return done

    def correction(self, matrix: dia_array, b: np.ndarray) -> np.ndarray:
        """Solve the system: exactly on a narrow patch, and otherwise by conjugate gradients."""
        from scipy.linalg import LinAlgError, solveh_banded

        domain = self.domain
        space = self.problem.space
        width = matrix.offsets.max()
        lower = matrix.offsets <= 0
        if domain is None and 0 < width <= _NARROW:
            bands = np.zeros((width + 1, len(b)), order="F")
            bands[-matrix.offsets[lower]] = matrix.data[lower]
            # Rounding can make a very stiff matrix indefinite.
            with suppress(LinAlgError):
                x = solveh_banded(bands, b, overwrite_ab=True, lower=True, check_finite=False)
                return x.reshape(space.cell_shape)
        owned = indicator(space, self.owned)
        ranks = self.layout

        def times(v: np.ndarray) -> np.ndarray:
            # With its halo filled in each direction, the solution has its halo filled too.
            if domain:
                domain.exchange(v)
            return (matrix @ v.ravel()).reshape(v.shape) * owned

        inverse, b = (owned * v.reshape(owned.shape) for v in (1 / matrix.diagonal(), b))
        max_it = 10 * int(ranks.sum(owned.sum()))
        return conjugate_gradients(times, inverse, b, ranks, max_it, space.cells())
