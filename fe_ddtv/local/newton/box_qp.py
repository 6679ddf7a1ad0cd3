"""What TAO and SNES share: a local problem as a bound-constrained quadratic in PETSc's objects."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ...domain.space import indicator
from ...options.database import PetscOptions
from ...parallel import collective
from ..base import LocalSolveError
from .dual import DualSolver

if TYPE_CHECKING:
    from petsc4py import PETSc
    from scipy.sparse import coo_array

# Fluxes without divergence make the Hessian singular. This much is added to its unit diagonal.
SHIFT = 1e-6


class Engine(ABC):
    """A PETSc solver with its vectors and matrices, for any `BoxQP` with the same Hessian.

    It outlives its subdomain's `BoxQP`, to serve the next solve of a `TVSolver`.

    Attributes
    ----------
    solver
        The TAO or SNES.
    qp
        The problem, during a solve.
    defaults
        The PETSc options that apply unless the user gives others.
    """

    solver: PETSc.TAO | PETSc.SNES
    qp: BoxQP

    def __init__(self, qp: BoxQP, settings: PetscOptions) -> None:
        self.settings = settings
        self.parallel = qp.layout.size > 1
        self.PETSc = PETSc = settings.start(f"ddtv_{qp.level}type {qp.name}")
        self.comm = qp.layout.comm or PETSc.COMM_SELF
        self.x = PETSc.Vec().create(self.comm)
        self.x.setSizes((len(qp.unknowns), None))
        self.x.setType("standard")
        self.lower, self.upper, self.residual = (self.x.duplicate() for _ in range(3))
        self._owned = [self.x, self.lower, self.upper, self.residual]
        kind = qp.options[f"{qp.level}{qp.name}_type"]
        start = f"ddtv_{qp.level}"
        max_it = qp.max_it if qp.domain else qp.options.get("sub_max_it", qp.max_it)
        chosen = {f"{qp.name}_type": kind, **self.defaults_for(kind, max_it)}
        self.defaults = {start + key: value for key, value in chosen.items()}
        self.solver = self.create(kind, qp)
        self._owned.append(self.solver)
        self.solver.setOptionsPrefix(settings.prefix + start)
        try:
            with settings.inserted(self.defaults):
                self.solver.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise ValueError(f"PETSc refuses an option that starts with {start}: {error}") from None

    @abstractmethod
    def defaults_for(self, kind: str, max_it: int) -> dict[str, object]:
        """Return the PETSc options, without a prefix, that make this type converge."""

    @abstractmethod
    def create(self, kind: str, qp: BoxQP) -> PETSc.TAO | PETSc.SNES:
        """Return the PETSc solver, with its callbacks."""

    @abstractmethod
    def run(self) -> str | None:
        """Solve from `x` within `lower` and `upper`, and return what broke down, if anything."""

    def assemble(self, qp: BoxQP) -> PETSc.Mat:
        """Make the matrices, and return the one that `refresh` fills."""
        PETSc = self.PETSc
        divergence = qp.divergence().tocsr()
        numbers = qp.numbering().astype(PETSc.IntType)
        # Each rank adds its own cells' terms, also to the rows of other ranks' faces.
        terms = (divergence.T @ divergence).tocoo()
        self.stiffness = PETSc.Mat().create(self.comm)
        self.stiffness.setSizes((self.x.getSizes(),) * 2)
        self.stiffness.setType("aij")
        self.stiffness.setPreallocationCOO(numbers[terms.row], numbers[terms.col])
        self.stiffness.setValuesCOO(terms.data)
        self.hessian = self.stiffness.duplicate(copy=True)
        self._diagonal = self.x.duplicate()
        self._owned += [self.stiffness, self.hessian, self._diagonal]
        return self.hessian

    def refresh(self, *_: object) -> None:
        """Fill the Hessian, whose proximal term may have changed, and which solvers overwrite."""
        self.stiffness.copy(self.hessian, self.PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._diagonal.array = self.qp.problem.mu * self.qp.proximal + SHIFT
        self.hessian.setDiagonal(self._diagonal, self.PETSc.InsertMode.ADD_VALUES)

    def solve(self, qp: BoxQP) -> int:
        """Leave the answer to `qp` in `x`, and return the number of iterations."""
        self.qp = qp
        self.lower.array, self.upper.array = qp.box()
        self.x.set(0)
        try:
            with self.settings.inserted(self.defaults):
                failure = self.run()
        except self.PETSc.Error as error:
            if isinstance(error.__cause__, LocalSolveError | KeyboardInterrupt):
                raise error.__cause__ from None
            raise LocalSolveError(f"{qp.name} {self.solver.getType()}: {error}") from error
        finally:
            del self.qp
        if failure:
            raise LocalSolveError(f"{qp.name} {self.solver.getType()} ended with {failure}")
        return self.solver.getIterationNumber()

    def view(self, indent: int, path: Path | None) -> None:
        """Print PETSc's own description of the solver, or add it to a file."""
        Viewer = self.PETSc.Viewer
        viewer = (
            Viewer().createASCII(str(path), "a", self.comm) if path else Viewer.STDOUT(self.comm)
        )
        viewer.addASCIITab(indent)
        self.solver.view(viewer)
        viewer.subtractASCIITab(indent)
        viewer.flush()
        if path:
            viewer.destroy()

    def destroy(self) -> None:
        """Destroy the PETSc objects."""
        while self._owned:
            self._owned.pop().destroy()


class BoxQP(DualSolver):
    """Minimise r.x + ½ x.H x on a box, where x is the scaled correction to p.

    The gap is of first order in the error and the energy of second. So a line search on the energy
    itself would be lost in rounding long before the gap is small; on its change it is not. The
    scaling gives H a unit diagonal, whatever the mesh and the units.

    Attributes
    ----------
    unknowns
        The flat indices of the faces that x stands for: coupled, and with a bound above zero.
    proximal
        What a unit mu adds to the diagonal of H.
    """

    threadsafe = False
    handles = DualSolver.handles | {"general mesh"}
    name: ClassVar[str]
    engine_class: ClassVar[type[Engine]]

    def setup(self) -> None:
        """Choose the unknowns and their scales, and find or make the PETSc objects."""
        space = self.problem.space
        self._active = self.coupled & (self.bounds() > 0)
        self.unknowns = np.flatnonzero(self._active)
        self._step = space.faces()
        self.engine: Engine | None = None
        self._masses = np.broadcast_to(space.masses()[1], self._step.size)[self.unknowns]
        divergence = self._unscaled_divergence()
        diagonal = space.faces(values=divergence.power(2).sum(axis=0).reshape(space.face_shape))
        if self.domain:
            self.domain.accumulate_faces(diagonal)
        self._scales = self._spread(diagonal.ravel()[self.unknowns] ** -0.5).ravel()
        self.scales = self._scales[self.unknowns]
        self.proximal = self._masses * self.scales**2
        if self.layout.sum(len(self.unknowns)):
            parts = (self.unknowns, divergence.row, divergence.col, divergence.data)
            key = (self.name, self.level, hashlib.sha1(b"".join(map(bytes, parts))).digest())
            settings = self.options.petsc
            self.engine = settings.borrow(key, lambda: self.engine_class(self, settings))

    def close(self) -> None:
        """Give the PETSc objects back."""
        if self.engine is not None:
            self.options.petsc.give_back(self.engine)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        field = self.problem.space.faces()
        field.ravel()[self.unknowns] = values
        if self.domain:
            self.domain.exchange_faces(field)
        return field

    def _unscaled_divergence(self) -> coo_array:
        space = self.problem.space
        counted = indicator(space, self.owned)
        cells, faces = space.masses()
        matrix = space.gradient_matrix().T.tocoo()
        matrix.data = (
            matrix.data
            * ((counted * self.free).ravel() / np.sqrt(cells))[matrix.row]
            * np.broadcast_to(faces, matrix.shape[1])[matrix.col]
        )
        return matrix

    def divergence(self) -> coo_array:
        """Return the matrix D, from faces to this rank's free cells, with H = D'D for mu = 0."""
        matrix = self._unscaled_divergence()
        matrix.data *= self._scales[matrix.col]
        matrix.eliminate_zeros()
        return matrix

    def numbering(self) -> np.ndarray:
        """Return each face's place among the unknowns of all ranks, if it is one."""
        count = len(self.unknowns)
        comm = self.layout.comm
        return self._spread(np.arange(count) + (comm.scan(count) - count if comm else 0)).ravel()

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds on x."""
        return (-self._bound - self._start) / self._unit, (self._bound - self._start) / self._unit

    def derivative(self, x: np.ndarray) -> np.ndarray:
        """Return r + H x."""
        self._step.ravel()[self.unknowns] = self.scales * x
        product = self.gradient(self._step, self._homogeneous).ravel()[self.unknowns]
        return self.slope + self._masses * self.scales * product

    def _move(self, x: np.ndarray) -> float:
        self.problem.p.ravel()[self.unknowns] = self._start + self._unit * x
        return self.certify()

    def finished(self, x: np.ndarray, iterations: int) -> bool:
        """Tell whether the gap at `x` is small enough."""
        return iterations > 0 and self._move(x) <= self._tolerance

    def solve(self, tolerance: float, max_it: int) -> int:
        """Run PETSc's solver until the gap is below `tolerance`, or it stops by its own tests.

        One of those is its iteration limit, which is by default ``ddtv_sub_max_it``.
        """
        problem = self.problem
        if self.layout.max(not np.array_equal(self._active, self.coupled & (self.bounds() > 0))):
            self.close()
            self.setup()
        self.make_feasible()
        error = self.certify()
        if not error or self.engine is None:
            return 0
        p = problem.space.faces(values=problem.p)
        self._start = p.ravel()[self.unknowns]
        self._bound = self.bounds()[self._active]
        slope = self._masses * self.scales * self.gradient(p).ravel()[self.unknowns]
        # Some solvers have absolute thresholds, which suit an x of about 1.
        sizes = np.maximum(abs(self._start) / self.scales, abs(slope))
        size = self.layout.max(np.minimum(sizes, self._bound / self.scales).max(initial=0))
        if not size:
            return 0
        self.slope = slope / size
        self._unit = size * self.scales
        self._homogeneous = self.homogeneous()
        self._tolerance = self.stopping_gap(tolerance, error)
        iterations = self.engine.solve(self)
        self._move(self.engine.x.array_r)
        with collective(self.layout.comm):
            self.options.petsc.check_spelling()
        return iterations
