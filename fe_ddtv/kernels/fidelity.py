"""What a kernel needs to know of a separable fidelity."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .jit import fma, inline, like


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
def _quadratic_prox(v: float, tau: float, f: float, c: float, parameters: Any) -> float:
    one = like(1, v)
    return fma(v - f, one / (one + tau * c), f)


@inline
def _quadratic_measure(u: float, z: float, f: float, c: float, parameters: Any) -> Any:
    return 0.5 * (u - f) * (u - f), 0.5 * (u - f - z) * (u - f - z)


QUADRATIC = Term("quadratic", _quadratic_prox, _quadratic_measure)
