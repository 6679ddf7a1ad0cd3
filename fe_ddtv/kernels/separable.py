"""Fidelities of the form c phi(u, f) with u in a box, as `Term`s.

`parameters` holds the ends of the box. On an interval, the proximal point and the point at which
the conjugate is attained are those of the whole line, clamped. So the conjugate is always finite.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from math import inf, log, sqrt
from typing import Any

from .fidelity import Term
from .jit import Kernel, at, clamp, fma, inline, larger, like, pointer, wide

Scalar = Callable[..., float]


def _boxed(prox: Scalar) -> Scalar:
    @inline
    def boxed(v: float, tau: float, f: float, c: float, box: Any) -> float:
        return clamp(like(prox(v, tau * c, f), v), box[0], box[1])

    return boxed


def _term(name: str, value: Scalar, rise: Scalar, prox: Scalar, attained: Scalar) -> Term:
    """Build a term from phi, its proximal map, and the u that maximises z u - c phi(u, f).

    ``rise(y, u, f)`` is phi(u, f) - phi(y, f), in a form that does not cancel if f is far away.
    """

    @inline
    def measure(u: float, z: float, f: float, c: float, box: Any) -> Any:
        y = clamp(attained(z, f, c), box[0], box[1])
        here, excess = (c * value(u, f), c * rise(y, u, f)) if c > 0 else (0.0, 0.0)
        return here, excess - z * (u - y)

    return Term(name, _boxed(prox), measure)


@inline
def _square(u: float, f: float) -> float:
    return 0.5 * (u - f) * (u - f)


@inline
def _square_rise(y: float, u: float, f: float) -> float:
    return 0.5 * (u - y) * ((u - f) + (y - f))


@inline
def _square_prox(v: float, tau: float, f: float) -> float:
    return f + (v - f) / (like(1, v) + tau)


@inline
def _square_attained(z: float, f: float, c: float) -> float:
    return f + z / c if z else f


@inline
def _distance(u: float, f: float) -> float:
    return abs(u - f)


@inline
def _distance_rise(y: float, u: float, f: float) -> float:
    f = clamp(f, -larger(-u, -y), larger(u, y))
    return abs(u - f) - abs(y - f)


@inline
def _distance_prox(v: float, tau: float, f: float) -> float:
    return clamp(f, v - tau, v + tau)


@inline
def _distance_attained(z: float, f: float, c: float) -> float:
    return f if abs(z) <= c else z * inf


@inline
def _divergence(u: float, f: float) -> float:
    return u - f + f * log(f / u) if f > 0 else u


@inline
def _divergence_rise(y: float, u: float, f: float) -> float:
    return u - y + f * log(y / u) if f > 0 else u - y


@inline
def _divergence_prox(v: float, tau: float, f: float) -> float:
    # The positive root of u² - 2 b u - tau f, in the form that does not cancel.
    b, product = like(0.5, v) * (v - tau), tau * f
    far = abs(b) + sqrt(fma(b, b, product))
    return far if b >= 0 else product / larger(far, like(1e-37, v))


@inline
def _divergence_attained(z: float, f: float, c: float) -> float:
    return c * f / (c - z) if z < c else inf


SQUARE = _term("square", _square, _square_rise, _square_prox, _square_attained)
DISTANCE = _term("distance", _distance, _distance_rise, _distance_prox, _distance_attained)
DIVERGENCE = _term(
    "divergence", _divergence, _divergence_rise, _divergence_prox, _divergence_attained
)


@cache
def proximal_points(term: Term) -> Kernel:
    """Return the kernel ``(v, tau, f, c, box, out)``: the proximal point of one v in each cell."""
    prox = term.prox

    @inline
    def body(v: float, tau: float, f: Any, c: Any, box: Any, out: Any) -> None:
        for i in range(f.size):
            out[i] = prox(v, tau, wide(f[i]), wide(at(pointer(c), i, 1.0)), box)

    return Kernel(f"proximal_points_{term.name}", body, term.on_disk)


@cache
def compiled(value: Scalar, prox: Scalar, conjugate: Scalar) -> tuple[Term, Kernel]:
    """Compile a user's phi, proximal map and conjugate.

    Returns
    -------
    tuple
        The term, and the kernel ``(v, f, out)`` that tells whether ``prox(v, 1, f)`` lies below v
        for some f, in ``out[0]``, or above, in ``out[1]``.
    """
    value, prox, conjugate = (inline(getattr(f, "py_func", f)) for f in (value, prox, conjugate))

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
    def pulls(v: float, f: Any, out: Any) -> None:
        for datum in f:
            y = prox(v, 1.0, float(datum))
            out[0] |= y < v
            out[1] |= not y <= v

    @inline
    def guarded(v: float, tau: float, f: float) -> float:
        return prox(v, tau, f) if tau > 0 else v

    return Term("own", _boxed(guarded), measure, False), Kernel("pulls", pulls, False)
