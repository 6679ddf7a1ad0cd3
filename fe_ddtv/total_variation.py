"""The total variation as a term for a caller's own loop."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from .model.checks import checked_weight
from .result import Result

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from ufl import FunctionSpace
    from ufl.core.expr import Expr

    from .arrays.array_term import ArrayTerm
    from .arrays.types import Weight
    from .fem.function_term import FunctionTerm
    from .fidelities.base import Coefficient
    from .regularisers import Regulariser


class _Container(Protocol):
    """What a term uses of a DataContainer of CIL."""

    def as_array(self) -> np.ndarray: ...


#: What a term takes as x.
type _Point = ArrayLike | _Container | Expr


class TotalVariation:
    """The term weight TV(x) with x within bounds: its value, and its proximal map.

    It keeps the dual field of each proximal point to start the next from. On arrays it serves as it
    is in the solvers of PyProximal and CIL, and several threads may call it at once.

    ``alpha * term`` and ``term / alpha`` are new terms with the same bounds. On arrays so are
    ``term + c`` for a number, and ``term + v``, which adds the inner product of an array with x. A
    copy has the same arguments, and starts cold. A term on arrays can be pickled.

    Parameters
    ----------
    space
        The shape of an array, or a Firedrake function space that `TVProblem` takes.
    weight, tv
        As for `denoise` or `TVProblem`, but the weight must be given. Functions and Constants are
        read anew at each call. An array is copied, so a later change of it has no effect.
    spacing, channel_axis
        On arrays, as for `denoise`. The spacing divides the differences. The value is a sum over
        the cells, and so is the total variation of `denoise` over the volume of a cell.
    bcs, quadrature_degree
        On Functions, as for `TVProblem`.
    bounds
        As for `Fidelity`.
    solver_parameters, options_prefix
        As for `TVSolver`.

    Attributes
    ----------
    Op, hasgrad, L
        What PyProximal and CIL ask of a term: it has no operator, no gradient, and so no Lipschitz
        constant of one.
    """

    Op = None
    hasgrad = False
    L = None
    # So that NumPy leaves ``number * term`` and ``array + term`` to this class.
    __array_ufunc__ = None

    def __init__(
        self,
        space: int | Sequence[int] | FunctionSpace,
        weight: Weight | Coefficient,
        *,
        tv: str | Regulariser | None = None,
        bounds: tuple[Coefficient | None, Coefficient | None] | None = None,
        spacing: ArrayLike | None = None,
        channel_axis: int | None = None,
        bcs: object = None,
        quadrature_degree: int | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = "",
    ) -> None:
        if weight is None or isinstance(weight, str):
            raise ValueError("TotalVariation has no automatic weight: give one")
        if hasattr(space, "dat"):
            raise TypeError(f"TotalVariation takes a function space, not {type(space).__name__}")
        self._on_arrays = not hasattr(space, "ufl_element")
        self._term: ArrayTerm | FunctionTerm
        if self._on_arrays:
            _refuse_given("Functions", bcs=bcs, quadrature_degree=quadrature_degree)
            from .arrays.array_term import ArrayTerm
            from .arrays.checks import checked_shape

            self._term = ArrayTerm(
                checked_shape(space),
                weight,
                tv=tv or "anisotropic",
                bounds=bounds,
                spacing=spacing,
                channel_axis=channel_axis,
                solver_parameters=_copied(solver_parameters),
                options_prefix=options_prefix,
            )
        else:
            _refuse_given("arrays", spacing=spacing, channel_axis=channel_axis)
            from .fem.function_term import FunctionTerm

            self._term = FunctionTerm(
                space,
                weight,
                tv=tv,
                bounds=bounds,
                bcs=bcs,
                quadrature_degree=quadrature_degree,
                solver_parameters=_copied(solver_parameters),
                options_prefix=options_prefix,
            )
        self._clear_results()

    def _clear_results(self) -> None:
        self._latest: Result | None = None
        self._this_thread = threading.local()

    @property
    def result(self) -> Result | None:
        """The `Result` of the latest `prox`, or None. Its weight is `tau` times this term's.

        A thread that has called `prox` finds its own latest here.
        """
        return getattr(self._this_thread, "result", self._latest)

    @result.setter
    def result(self, result: Result | None) -> None:
        self._this_thread.result = result
        self._latest = result

    def __call__(self, x: _Point) -> float:
        """Return weight TV(x), or infinity if x breaks the bounds or the nodal conditions."""
        return self._term.value(_unwrapped(x))

    def prox(self, x: _Point, tau: _Point = 1.0, *, atol: float | None = None) -> Any:
        """Return the y that minimises ½ ∫ (y - x)² + tau term(y): a new array or Function.

        On arrays the integral is the plain sum over the values.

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
        x = _unwrapped(x)
        result = self._term.prox(x, _unwrapped(tau), atol)
        self.result = result
        return result.u.reshape(np.shape(x)) if self._on_arrays else result.u

    def proxdual(self, x: _Point, tau: _Point = 1.0) -> Any:
        """Return the proximal point of `tau` times the conjugate term.

        On a function space it is a UFL expression.
        """
        x = _unwrapped(x)
        tau = _unwrapped(tau)
        if self._on_arrays:
            x = np.asanyarray(x)
            if np.size(tau) != 1:
                raise ValueError(f"tau must be one number, not {np.size(tau)}")
            tau = float(np.ravel(tau)[0])
        if isinstance(tau, Real) and not 0 < float(tau) < np.inf:
            raise ValueError(f"tau must be positive and finite, but is {tau}")
        return x - tau * self.prox(x / tau, 1 / tau)

    def grad(self, x: _Point) -> Any:
        """Return the gradient of the Moreau envelope, x - prox(x), as PyProximal's terms do."""
        return self.proxdual(x)

    def proximal(self, x: _Point, tau: _Point, out: _Point | None = None) -> Any:
        """Do as `prox` does, also for a container of CIL's, and into `out` if given."""
        return _stored(self.prox(x, tau), x, out)

    def proximal_conjugate(self, x: _Point, tau: _Point, out: _Point | None = None) -> Any:
        """Do as `proxdual` does, also for a container of CIL's, and into `out` if given."""
        return _stored(self.proxdual(x, tau), x, out)

    def convex_conjugate(self, x: _Point) -> float:
        """Return the supremum over y of the inner product of x and y less term(y), for an array.

        It costs a cold solve. Unless there are two bounds, it is infinite outside a convex set. An
        x counts as inside if its distance from that set is at most 2 √``ddtv_rtol`` times its norm.
        """
        if not self._on_arrays:
            raise NotImplementedError("convex_conjugate is only for arrays")
        return cast("ArrayTerm", self._term).conjugate(_unwrapped(x))

    def __mul__(self, factor: Coefficient) -> TotalVariation:
        if isinstance(factor, Real):
            number = checked_weight(factor, "the factor of a TotalVariation")
            # The tape follows an AdjFloat, but not its value.
            return self._with(self._term.times(number if self._on_arrays else cast(float, factor)))
        if not self._on_arrays and hasattr(factor, "ufl_shape"):
            return self._with(self._term.times(factor))
        return NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: Coefficient) -> TotalVariation:
        return self * (1 / divisor)

    def __add__(self, addend: _Point) -> TotalVariation:
        addend = _unwrapped(addend)
        if self._on_arrays and isinstance(addend, Real | np.ndarray):
            return self._with(cast("ArrayTerm", self._term).plus(addend))
        return NotImplemented

    __radd__ = __add__

    def __sub__(self, subtrahend: _Point) -> TotalVariation:
        return self + -1.0 * _unwrapped(subtrahend)

    def _with(self, term: ArrayTerm | FunctionTerm) -> TotalVariation:
        """Return an object like this one for another `ArrayTerm` or `FunctionTerm`."""
        other = object.__new__(type(self))
        other.__setstate__(vars(self) | {"_term": term})
        return other

    def __copy__(self) -> TotalVariation:
        return self._with(self._term.times(1))

    def __deepcopy__(self, memo: dict[int, object]) -> TotalVariation:
        # The term's arrays never change, and a mesh and its Functions are meant to be shared.
        return self.__copy__()

    def __getstate__(self) -> dict[str, object]:
        if not self._on_arrays:
            raise TypeError(
                "a TotalVariation on a function space cannot be pickled, as no mesh can"
            )
        return vars(self) | {"_latest": None, "_this_thread": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._clear_results()


def _refuse_given(meant_for: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} is only for {meant_for}")


def _copied(parameters: Mapping[str, Any] | None) -> Mapping[str, object] | None:
    """Return nested options in new dictionaries. Callbacks stay the caller's own."""
    if not isinstance(parameters, Mapping):
        return parameters
    return {key: _copied(value) for key, value in parameters.items()}


def _unwrapped(x: _Point) -> Any:
    """Return the array in a container of CIL, and anything else as it is."""
    return x.as_array() if hasattr(x, "as_array") else x


def _stored(y: Any, x: Any, out: Any) -> Any:
    """Return `y` in `out`, or without one in the kind of object that `x` is."""
    if out is None and hasattr(x, "as_array"):
        out = x.copy()
    if out is None:
        return y
    if hasattr(out, "ufl_element"):
        return out.interpolate(y)
    dtype = _unwrapped(out).dtype
    if not np.can_cast(y.dtype, dtype, "same_kind"):
        raise TypeError(f"out holds {dtype}, but the answer is of type {y.dtype}")
    if hasattr(out, "as_array"):
        out.fill(y)
    else:
        out[...] = y
    return out
