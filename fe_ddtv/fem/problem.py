"""Total-variation problems on Firedrake Functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..fidelities import Fidelity
from ..fidelities.base import Coefficient
from ..parallel.communicator import Ranks
from ..parallel.errors import require_same
from ..regularisers import Regulariser
from ..result import Noise
from .checks import check
from .conditions import conditions_of
from .elements import element_of, exact_tv
from .expressions import outline
from .statement import Statement

if TYPE_CHECKING:
    from firedrake import DirichletBC, Function
    from ufl.core.expr import Expr


class TVProblem:
    """Minimise a fidelity plus `weight` times the total variation of `u`.

    Parameters
    ----------
    fidelity
        The data term, such as ``L2(f)``, ``L1(f, bounds=(0, 1))`` or ``Misfit(J)``.
    u
        The Function that takes the answer: a scalar, vector or tensor in DG0, CG1, CG2, CR1 or DG1.
    weight
        A number, a Constant, a scalar Function or UFL expression, or ``"auto"``; by default as
        on arrays. It may be changed between solves, as may the values of f.
    sigma
        As for `denoise`.
    tv
        By default the exact total variation of u. That is ``"anisotropic"`` for DG0, where it is
        ``abs(jump(u))*dS``, and ``"isotropic"`` for the others. DG0 on a pixel grid takes both.
        A regulariser object may stand in place of a name.
    smoothing
        β in ``sqrt(|∇u|² + β)``, which then replaces ``|∇u|``.
    bcs
        A DirichletBC, or a list of them. They fix the nodes of CG and CR. For DG, the jump from u
        to the given value counts in the total variation.
    quadrature_degree
        The degree of the total variation's rule on cells that are not affine simplices. By default
        Firedrake chooses it. Degree 2 is 4 times cheaper on quadrilaterals, and 8 on hexahedra.
    """

    def __init__(
        self,
        fidelity: Fidelity,
        u: Function,
        weight: Coefficient | str | None = None,
        *,
        sigma: Coefficient | Noise | None = None,
        tv: str | Regulariser | None = None,
        smoothing: Coefficient = 0.0,
        bcs: DirichletBC | Sequence[DirichletBC] | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        self.fidelity = fidelity
        self.u = u
        self.weight = weight
        self.sigma = sigma
        self.tv = tv
        self.smoothing = smoothing
        self.bcs = bcs
        self.quadrature_degree = quadrature_degree
        statement = self._read()
        check(statement)
        self.tv = statement.tv

    def _statement(self, initial: Expr | None = None) -> Statement:
        """Return what a solve is to read, having checked it and that all ranks agree on it."""
        statement = self._read(initial)
        outlines = {name: outline(value) for name, value in statement.arguments().items()}
        require_same(Ranks(statement.mesh.comm).comm, outlines)
        check(statement)
        return statement

    def _read(self, initial: Expr | None = None) -> Statement:
        """Return the present values of the attributes, which the caller may have changed."""
        element, _ = element_of(self.u)
        # Not every fidelity has every argument, and what is no fidelity is refused by `check`.
        fidelity = self.fidelity
        return Statement(
            u=self.u,
            element=element,
            fidelity=type(fidelity),
            f=getattr(fidelity, "f", None),
            J=getattr(fidelity, "J", None),
            missing=getattr(fidelity, "missing", None),
            data_weight=getattr(fidelity, "data_weight", None),
            bounds=getattr(fidelity, "bounds", None),
            means=getattr(fidelity, "means", None),
            kernel=getattr(fidelity, "kernel", None),
            boundary=getattr(fidelity, "boundary", "reflect"),
            weight=self.weight,
            sigma=self.sigma,
            tv=exact_tv(element) if self.tv is None else self.tv,
            smoothing=self.smoothing,
            quadrature_degree=self.quadrature_degree,
            bcs=conditions_of(self.bcs, self.u),
            initial=initial,
        )
