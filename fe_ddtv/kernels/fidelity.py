"""Separable fidelities, compiled for the kernels.

Except for `QUADRATIC`, they have the form c phi(u, f) with u in a box, whose ends are the
`parameters` or come from `box_at`. On an interval, the proximal point and the point at which the
conjugate is attained are those of the whole line, clamped. So the conjugate is always finite.
"""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import Any, NamedTuple

import numpy as np

from .jit import Kernel, at, clamp, fma, inline, larger, like, wide

Scalar = Callable[..., float]
#: The arguments of `box_at`: the box, and two cell fields or None.
Bounds = tuple[Any, Any, Any]
#: The box of a u without bounds.
LINE = np.array([-inf, inf])


class Term(NamedTuple):
    """The scalar functions of a fidelity F, for one cell with datum f and data weight c.

    Attributes
    ----------
    name
        Tells its kernels from those of other terms.
    prox
        ``prox(v, tau, f, c, parameters)`` minimises F(u) + (u - v)² / (2 tau).
    measure
        ``measure(u, z, f, c, parameters)`` gives F(u) and F(u) + F*(z) - u z, in float64.
    on_disk
        Whether its kernels may be cached between runs.
    """

    name: str
    prox: Callable[..., float]
    measure: Callable[..., tuple[float, float]]
    on_disk: bool = True


@inline
def box_at(box: Any, lower: Any, upper: Any, i: int, unit: float) -> tuple[float, float]:
    """Return the part of `box` nearest to cell i's own bounds, in the precision of `unit`."""
    low, high = like(at(box, 0, unit), unit), like(at(box, 1, unit), unit)
    if lower is None:
        return low, high
    return clamp(like(lower[i], unit), low, high), clamp(like(upper[i], unit), low, high)


@inline
def _quadratic_prox(v: float, tau: float, f: float, c: float, parameters: Any) -> float:
    one = like(1, v)
    return fma(v - f, one / (one + tau * c), f)


@inline
def _quadratic_measure(u: float, z: float, f: float, c: float, parameters: Any) -> Any:
    return 0.5 * (u - f) * (u - f), 0.5 * (u - f - z) * (u - f - z)


QUADRATIC = Term("quadratic", _quadratic_prox, _quadratic_measure)


def _boxed(prox: Scalar) -> Scalar:
    @inline
    def boxed(v: float, tau: float, f: float, c: float, box: Any) -> float:
        return clamp(like(prox(v, tau * c, f), v), box[0], box[1])

    return boxed


@cache
def term_from_maximiser(name: str, *functions: Scalar) -> Term:
    """Compile phi, its proximal map, its increase from y to u, and the maximiser of z u - c phi."""
    value, prox, increase, maximiser = map(inline, functions)

    @inline
    def measure(u: float, z: float, f: float, c: float, box: Any) -> Any:
        y = clamp(maximiser(z, f, c), box[0], box[1])
        here, excess = (c * value(u, f), c * increase(y, u, f)) if c > 0 else (0.0, 0.0)
        return here, excess - z * (u - y)

    return Term(name, _boxed(prox), measure)


@cache
def term_from_conjugate(*functions: Scalar) -> Term:
    """Compile a user's phi, its proximal map and its conjugate."""
    value, prox, conjugate = (inline(getattr(f, "py_func", f)) for f in functions)

    @inline
    def measure(u: float, z: float, f: float, c: float, box: Any) -> Any:
        low, high = box[0], box[1]
        if not c > 0:
            return 0.0, larger(z * (low - u), z * (high - u))
        slope, here = z / c, value(u, f)
        best = conjugate(slope, f)
        gap = here + best - slope * u
        # The conjugate is attained at an end if phi is still less steep there than the slope.
        if best == inf or prox(high + slope, 1.0, f) >= high or prox(low + slope, 1.0, f) <= low:
            below = (here - value(low, f)) - slope * (u - low)
            gap = larger(below, (here - value(high, f)) - slope * (u - high))
        return c * here, c * gap

    @inline
    def guarded(v: float, tau: float, f: float) -> float:
        return prox(v, tau, f) if tau > 0 else v

    return Term("own", _boxed(guarded), measure, on_disk=False)


@cache
def _pointwise(term: Term) -> tuple[Kernel, Kernel]:
    prox, measure = term.prox, term.measure

    @inline
    def proximal(size: int, out: Any, v: Any, tau: Any, f: Any, c: Any, *bounds: Any) -> None:
        for i in range(size):
            box = box_at(bounds[0], bounds[1], bounds[2], i, 1.0)
            out[i] = prox(at(v, i, 0.0), at(tau, i, 0.0), wide(f[i]), wide(at(c, i, 1.0)), box)

    @inline
    def terms(size: int, out: Any, u: Any, z: Any, f: Any, c: Any, *bounds: Any) -> None:
        for i in range(size):
            box = box_at(bounds[0], bounds[1], bounds[2], i, 1.0)
            out[i], out[size + i] = measure(u[i], z[i], wide(f[i]), wide(at(c, i, 1.0)), box)

    name, on_disk = term.name, term.on_disk
    return Kernel(f"proximal_{name}", proximal, on_disk), Kernel(f"terms_{name}", terms, on_disk)


def proximal_points(
    term: Term, v: Any, tau: Any, f: np.ndarray, c: Any, bounds: Bounds = (LINE, None, None)
) -> np.ndarray:
    """Return `Term.prox` of each cell; `v` and `tau` are numbers or arrays of float64."""
    _pointwise(term)[0](f.size, out := np.empty(f.shape), v, tau, f, c, *bounds)
    return out


def cell_terms(
    term: Term, u: np.ndarray, z: np.ndarray, f: np.ndarray, c: Any, bounds: Bounds
) -> np.ndarray:
    """Return the two arrays of `Term.measure`, for `u` and `z` of float64."""
    _pointwise(term)[1](f.size, out := np.empty((2, *f.shape)), u, z, f, c, *bounds)
    return out
