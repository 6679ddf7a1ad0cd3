"""PETSc's bound-constrained optimisers on the dual problem."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .box_qp import BoxQP, Engine

if TYPE_CHECKING:
    from petsc4py.PETSc import TAO, Vec

_WITHOUT_HESSIAN = ("bqnls", "blmvm", "bncg", "bqnkls", "bqnktr", "bqnktl")


class TaoEngine(Engine):
    """A TAO."""

    def defaults_for(self, kind: str, max_it: int) -> dict[str, object]:
        """Leave stopping to the gap, unless the gradient has fallen to where rounding begins."""
        defaults: dict[str, object] = {
            "tao_gatol": 0,
            "tao_grtol": 0,
            "tao_gttol": 1e-7,
            "tao_max_funcs": 10**9,
            "tao_max_it": max_it,
        }
        if kind == "bqpip":
            defaults["pc_type"] = "lu"
        return defaults

    def create(self, kind: str, qp: BoxQP) -> TAO:
        """Return a TAO, with a Hessian only if its type uses one."""
        tao = self.PETSc.TAO().create(self.comm)
        tao.setType(kind)
        tao.setSolution(self.x)
        tao.setObjectiveGradient(self._evaluate, self.residual)
        if kind not in _WITHOUT_HESSIAN:
            tao.setHessian(self.refresh, self.assemble(qp))
        tao.setConvergenceTest(self._test)
        return tao

    def _evaluate(self, tao: TAO, x: Vec, gradient: Vec) -> float:
        point = x.array_r
        gradient.array = derivative = self.qp.derivative(point)
        return self.qp.layout.sum(point @ (self.qp.slope + derivative)) / 2

    def _test(self, tao: TAO) -> None:
        if not tao.reason and self.qp.finished(self.x.array_r, tao.getIterationNumber()):
            tao.setConvergedReason(tao.ConvergedReason.CONVERGED_USER)

    def run(self) -> str | None:
        """Solve. A limit or a failed line search leaves a better point, and is no breakdown."""
        tao = self.solver
        tao.setVariableBounds(self.lower, self.upper)
        tao.solve()
        return "DIVERGED_NAN" if tao.reason == tao.ConvergedReason.DIVERGED_NAN else None


class Tao(BoxQP):
    """``ddtv_sub_type tao``: any bound-constrained TAO type, tuned by ``ddtv_sub_tao_*``."""

    name = "tao"
    engine_class = TaoEngine
