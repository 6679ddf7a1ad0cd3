"""The lagged diffusivity iteration, run on the whole domain."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..domain import Domain
from ..local.lagged_diffusivity import (
    LINEAR_RTOL,
    LaggedDiffusivity,
    Linearisation,
    conjugate_gradients,
)
from ..model import Model
from ..options import Options
from ..parallel import petsc
from .base import Method

if TYPE_CHECKING:
    from scipy.sparse import dia_array


class WholeLaggedDiffusivity(Method):
    """``ddtv_type lagged_diffusivity``: the steps of `LaggedDiffusivity` on all cells at once."""

    citation = "XuTaiWang2010"
    handles = LaggedDiffusivity.handles

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Return why the iteration cannot solve `model`, or None."""
        reason = LaggedDiffusivity.objection(model)
        return reason and f"it {reason}"

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float64, in which the systems are solved."""
        return False

    def setup(self) -> None:
        """Freeze the diffusivity of the first guess."""
        self.linearisation = Linearisation(self.whole)

    def step(self) -> None:
        """Solve one linear system."""
        matrix, residual = self.linearisation.system()
        if self.domain.layout.size == 1:
            self.u += conjugate_gradients(matrix, residual).reshape(self.u.shape)
        else:
            self.u += _SharedMatrix(self.domain, matrix).solve(residual)
        self.linearisation = Linearisation(self.whole)
        self.p[...] = self.linearisation.flux


class _SharedMatrix:
    """The rows that each rank owns of its matrix, as one PETSc matrix of type python."""

    def __init__(self, domain: Domain, matrix: dia_array) -> None:
        self.domain, self.matrix = domain, matrix

    def owned(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.domain.space.cell_shape)[(..., *self.domain.owned)]

    def field(self, x: Any) -> np.ndarray:
        field = self.domain.space.cells()
        self.owned(field).flat[:] = x.array_r
        self.domain.exchange(field)
        return field

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        y.array = self.owned(self.matrix @ self.field(x).ravel()).ravel()

    def getDiagonal(self, mat: Any, diagonal: Any) -> None:
        diagonal.array = self.owned(self.matrix.diagonal()).ravel()

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Take the steps of `conjugate_gradients` with a KSP, and return a cell field."""
        PETSc, comm = petsc("a linear solve on several ranks"), self.domain.layout.comm
        b = PETSc.Vec().createWithArray(self.owned(residual).flatten(), comm=comm)
        x, mat = b.duplicate(), PETSc.Mat().createPython((b.sizes, b.sizes), self, comm)
        ksp = PETSc.KSP().create(comm)
        try:
            ksp.setOperators(mat)
            ksp.setType("cg")
            ksp.getPC().setType("jacobi")
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(rtol=LINEAR_RTOL, divtol=np.inf, max_it=10 * b.size)
            ksp.solve(b, x)
            return self.field(x)
        finally:
            for thing in (ksp, mat, x, b):
                thing.destroy()
