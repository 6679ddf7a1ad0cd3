"""The total variation as a term for a caller's own loop."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .result import Result


class TotalVariation:
    """The term weight TV(x) with x within bounds: its value, and its proximal map.

    It keeps the dual field of each proximal point to start the next from. On arrays it serves as it
    is in the solvers of PyProximal and CIL.

    Parameters
    ----------
    space
        The shape of an array, or a Firedrake function space that `TVProblem` takes.
    weight, tv
        As for `denoise` or `TVProblem`, but the weight must be given. Functions and Constants are
        read anew at each call.
    spacing, channel_axis
        On arrays, as for `denoise`.
    bcs, quadrature_degree
        On Functions, as for `TVProblem`.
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
        spacing: Any = None,
        channel_axis: int | None = None,
        bcs: Any = None,
        quadrature_degree: int | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = "",
    ) -> None:
        if weight is None or isinstance(weight, str):
            raise ValueError("TotalVariation has no automatic weight: give one")
        solver = {"solver_parameters": solver_parameters, "options_prefix": options_prefix}
        on_arrays = {"spacing": spacing, "channel_axis": channel_axis}
        on_functions = {"bcs": bcs, "quadrature_degree": quadrature_degree}
        self._on_arrays = not hasattr(space, "ufl_element")
        if hasattr(space, "dat"):
            raise TypeError(f"TotalVariation takes a function space, not {type(space).__name__}")
        for name, value in (on_functions if self._on_arrays else on_arrays).items():
            if value is not None:
                raise ValueError(
                    f"{name} is only for {'Functions' if self._on_arrays else 'arrays'}"
                )
        if self._on_arrays:
            from .arrays.proximal import ArrayTerm

            self._term: Any = ArrayTerm(space, weight, bounds, solver, tv, spacing, channel_axis)
        else:
            from .fem.proximal import FunctionTerm

            self._term = FunctionTerm(space, weight, bounds, solver, tv=tv, **on_functions)
        self.result: Result | None = None

    def __call__(self, x: Any) -> float:
        """Return weight TV(x), or infinity if x breaks the bounds or the nodal conditions."""
        return self._term.value(_unwrapped(x))

    def prox(self, x: Any, tau: Any = 1.0, *, atol: float | None = None) -> Any:
        """Return the y that minimises ½ ∫ (y - x)² + tau weight TV(y): a new array or Function.

        Parameters
        ----------
        x
            An array, flat or shaped, real or complex; or a Function or a UFL expression.
        tau
            The step size, not negative.
        atol
            The L2 distance from the exact y that the gap must prove. By default the gap meets
            ``ddtv_rtol``, and y follows even a smaller change of x, so no loop stops short.
        """
        self.result = self._term.prox(x, tau, atol)
        return self.result.u.reshape(np.shape(x)) if self._on_arrays else self.result.u

    def proxdual(self, x: Any, tau: Any = 1.0) -> Any:
        """Return the proximal point of `tau` times the conjugate term, for an array."""
        if not np.all(np.greater(tau, 0)):
            raise ValueError(f"tau must be positive, but is {tau}")
        return x - tau * self.prox(x / tau, 1 / tau)

    def proximal(self, x: Any, tau: Any, out: Any = None) -> Any:
        """Do as `prox` does, for an array or a container of CIL's, and into `out` if given."""
        y = self.prox(_unwrapped(x), tau)
        if hasattr(x, "as_array"):
            (out := x.copy() if out is None else out).fill(y)
        elif out is not None:
            out[...] = y
        return y if out is None else out


def _unwrapped(x: Any) -> Any:
    return x.as_array() if hasattr(x, "as_array") else x
