"""What the solver knows of each kind of fidelity, a user's included."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..domain import Domain
from ..kernels import separable
from ..kernels.fidelity import Term
from ..kernels.jit import Kernel
from .fidelity import L1, L2, Fidelity, Poisson

_FUNCTIONS = ("value", "prox", "conjugate")


class Form(NamedTuple):
    """A fidelity phi(u, f), compiled.

    Attributes
    ----------
    term
        Its functions for the kernels, with a data weight and a box.
    degree
        Scaling u and f by s scales phi by this power of s; None if that is not known.
    shifts
        Whether phi depends on u - f alone.
    pulls
        The kernel that locates the minimisers of phi, unless they are f itself.
    """

    term: Term
    degree: int | None = None
    shifts: bool = False
    pulls: Kernel | None = None


SQUARE = Form(separable.SQUARE, 2, shifts=True)
DISTANCE = Form(separable.DISTANCE, 1, shifts=True)
DIVERGENCE = Form(separable.DIVERGENCE, 1)


def form_of(kind: type[Fidelity]) -> Form:
    """Return the form of a class of fidelity."""
    absent = [name for name in _FUNCTIONS if getattr(kind, name) is getattr(Fidelity, name)]
    if not absent:
        term, pulls = separable.compiled(kind.value, kind.prox, kind.conjugate)
        return Form(term, pulls=pulls)
    for base, form in ((L2, SQUARE), (L1, DISTANCE), (Poisson, DIVERGENCE)):
        if issubclass(kind, base) and len(absent) == len(_FUNCTIONS):
            return form
    raise TypeError(f"the fidelity {kind.__name__} must define {' and '.join(absent)}")


def check_consistent(kind: type[Fidelity], data: np.ndarray, spread: float) -> None:
    """Refuse functions that do not belong to one phi, since the gap would then prove nothing.

    At a proximal point y of v, the slope z = (v - y) / tau must make phi(y) + phi*(z) = z y.
    """
    for f in data.tolist():
        for step, tau in ((0.1, 2.0), (-0.3, 0.7), (1.7, 0.4), (-2.1, 0.05)):
            v = f + step * spread
            y = kind.prox(v, tau, f)
            z, value = (v - y) / tau, kind.value(y, f)
            # The slope may lie on the edge of the conjugate's domain, and rounding beyond it.
            near = (z, z - 1e-9 * abs(z), z + 1e-9 * abs(z), round(z, 9))
            excess = min((value + kind.conjugate(s, f) - s * y for s in near), key=abs)
            if (
                not abs(excess)
                <= 1e-6 * (abs(value) + abs(z) * (abs(y) + spread)) + 1e-12
                < math.inf
            ):
                raise ValueError(
                    f"the value, prox and conjugate of {kind.__name__} do not fit together: for "
                    f"f = {f:g}, y = prox({v:g}, {tau:g}, f) and z = ({v:g} - y) / {tau:g}, "
                    f"value(y, f) + conjugate(z, f) - z y is {excess:g} and not 0"
                )


def enclosure(
    pulls: Kernel,
    domain: Domain,
    data: np.ndarray,
    start: tuple[float, float],
    bounds: tuple[float, float],
) -> tuple[float, float]:
    """Widen `start` until it holds a minimiser of phi within `bounds` for each of `data`."""
    ends = []
    for side, sign in enumerate((-1, 1)):
        end, stride = start[side], (start[1] - start[0] or 1.0) / 4
        for _ in range(24):
            pulled = np.zeros(2, bool)
            pulls(end, data, pulled)
            if sign * end >= sign * bounds[side] or not domain.layout.max(pulled[side]):
                break
            end, stride = end + sign * stride, 2 * stride
        else:
            end = bounds[side]
        if math.isinf(end):
            raise ValueError("this fidelity has no minimum near the data; give u finite bounds")
        ends.append(end)
    return ends[0], ends[1]
