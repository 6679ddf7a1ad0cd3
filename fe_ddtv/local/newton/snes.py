"""PETSc's Newton methods for variational inequalities, on the dual problem."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .box_qp import BoxQP, Engine

if TYPE_CHECKING:
    from petsc4py.PETSc import SNES, Vec


class SnesEngine(Engine):
    """A SNES."""

    def defaults_for(self, kind: str, max_it: int) -> dict[str, object]:
        """Leave stopping to the gap, and factorise the nearly singular Jacobian."""
        return {
            "snes_atol": 0,
            "snes_rtol": 1e-10,
            "snes_stol": 0,
            "snes_max_funcs": 10**9,
            "snes_max_it": max_it,
            "pc_type": "lu",
        }

    def create(self, kind: str, qp: BoxQP) -> SNES:
        """Return a SNES."""
        snes = self.PETSc.SNES().create(self.comm)
        snes.setType(kind)
        snes.setFunction(self._evaluate, self.residual)
        snes.setJacobian(self.refresh, self.assemble(qp))
        snes.setConvergenceTest(self._test)
        return snes

    def _evaluate(self, snes: SNES, x: Vec, residual: Vec) -> None:
        residual.array = self.qp.derivative(x.array_r)

    def _test(self, snes: SNES, iterations: int, norms: tuple[float, float, float]) -> int:
        # This test replaces PETSc's own, so it must apply the tolerances too.
        reasons = snes.ConvergedReason
        rtol, atol, _, _ = snes.getTolerances()
        if not iterations:
            self._first = norms[2]
        if norms[2] <= atol:
            return reasons.CONVERGED_FNORM_ABS
        if norms[2] <= rtol * self._first:
            return reasons.CONVERGED_FNORM_RELATIVE
        return reasons.CONVERGED_USER if self.qp.finished(self.x.array_r, iterations) else 0

    def run(self) -> str | None:
        """Solve. A limit or a failed line search is no breakdown; a failed linear solve is."""
        snes = self.solver
        reasons = self.solver.ConvergedReason
        snes.setVariableBounds(self.lower, self.upper)
        snes.solve(None, self.x)
        if snes.reason == reasons.DIVERGED_LINEAR_SOLVE:
            names = {value: name for name, value in vars(snes.ksp.ConvergedReason).items()}
            return f"DIVERGED_LINEAR_SOLVE, as its KSP did with {names[snes.ksp.reason]}"
        nan = snes.reason == reasons.DIVERGED_FUNCTION_NANORINF
        return "DIVERGED_FUNCTION_NANORINF" if nan else None


class Snes(BoxQP):
    """``ddtv_sub_type snes``, tuned by ``ddtv_sub_snes_*``, ``_ksp_*`` and ``_pc_*``."""

    name = "snes"
    engine_class = SnesEngine
    max_it = 200
