"""The total variation as a term for a caller's own loop."""

from collections.abc import Mapping
from typing import Any

from .result import Result


class TotalVariation:
    """The term weight TV(x) with x within bounds: its value, and its proximal map.

    It keeps the dual field of each proximal point to start the next from.

    Parameters
    ----------
    space
        A Firedrake function space that `TVProblem` takes.
    weight, tv, bcs, quadrature_degree
        As for `TVProblem`, but the weight must be given. Functions and Constants are read anew at
        each call.
    bounds
        As for `Fidelity`.
    solver_parameters, options_prefix
        As for `TVSolver`.

    Attributes
    ----------
    result
        The `Result` of the latest `prox`, or None. Its weight is `tau` times this term's.
    """

    def __init__(
        self,
        space: Any,
        weight: Any,
        *,
        tv: str | None = None,
        bounds: tuple[Any, Any] | None = None,
        bcs: Any = None,
        quadrature_degree: int | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = "",
    ) -> None:
        if not hasattr(space, "ufl_element") or hasattr(space, "dat"):
            raise TypeError(f"TotalVariation takes a function space, not {type(space).__name__}")
        if weight is None or isinstance(weight, str):
            raise ValueError("TotalVariation has no automatic weight: give one")
        from .fem.proximal import FunctionTerm

        solver = {"solver_parameters": solver_parameters, "options_prefix": options_prefix}
        more = {"tv": tv, "bcs": bcs, "quadrature_degree": quadrature_degree}
        self._term = FunctionTerm(space, weight, bounds, solver, **more)
        self.result: Result | None = None

    def __call__(self, x: Any) -> float:
        """Return weight TV(x), or infinity if x breaks the bounds or the nodal conditions."""
        return self._term.value(x)

    def prox(self, x: Any, tau: Any = 1.0, *, atol: float | None = None) -> Any:
        """Return, as a new Function, the y that minimises ½ ∫ (y - x)² + tau weight TV(y).

        Parameters
        ----------
        x
            A Function or a UFL expression.
        tau
            The step size, not negative.
        atol
            The L2 distance from the exact y that the gap must prove. By default the gap meets
            ``ddtv_rtol``, and the solve goes on, for a few times as long, until the distance is a
            quarter of the change since the last call.
        """
        self.result = self._term.prox(x, tau, atol)
        return self.result.u
