"""A data term that is known only by its value and its derivative."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .base import Coefficient, Fidelity

if TYPE_CHECKING:
    from pyadjoint import ReducedFunctional


class Misfit(Fidelity):
    """Any differentiable data term J(u), such as one that solves a PDE.

    The solver starts from the values that u has, and finds its own steps. J need not be convex, so
    the result has a `residual` and no gap.

    Parameters
    ----------
    J
        A ``ReducedFunctional`` of ``firedrake.adjoint``, with one control in the space of u.
    bounds
        As for `Fidelity`. J is never evaluated beyond them.
    """

    def __init__(
        self,
        J: ReducedFunctional,
        *,
        bounds: tuple[Coefficient | None, Coefficient | None] | None = None,
    ) -> None:
        super().__init__(None, bounds=bounds)
        self.J = J
