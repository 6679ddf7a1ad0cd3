"""What must be checked and found out about a fidelity that a user has written."""

import math

import numpy as np

from ..domain import Domain
from ..fidelities import Fidelity, Term, proximal_points
from ..parallel import collective


def check_consistent(kind: type[Fidelity], data: np.ndarray, spread: float) -> None:
    """Refuse functions that do not belong to one phi, since the gap would then prove nothing.

    At a proximal point y of v, the slope z = (v - y) / tau must make phi(y) + phi*(z) = z y.
    """
    for f in data.tolist():
        for step, tau in ((0.1, 2.0), (-0.3, 0.7), (1.7, 0.4), (-2.1, 0.05)):
            v = f + step * spread
            y = kind.prox(v, tau, f)
            z = (v - y) / tau
            value = kind.value(y, f)
            # The slope may lie on the edge of the conjugate's domain, and rounding beyond it.
            near = (z, z - 1e-9 * abs(z), z + 1e-9 * abs(z), round(z, 9))
            excess = min((value + kind.conjugate(s, f) - s * y for s in near), key=abs)
            allowed = 1e-6 * (abs(value) + abs(z) * (abs(y) + spread)) + 1e-12
            if not abs(excess) <= allowed < math.inf:
                raise ValueError(
                    f"the value, prox and conjugate of {kind.__name__} do not fit together: for "
                    f"f = {f:g}, y = prox({v:g}, {tau:g}, f) and z = ({v:g} - y) / {tau:g}, "
                    f"value(y, f) + conjugate(z, f) - z y is {excess:g} and not 0"
                )


def enclosure(
    term: Term,
    domain: Domain,
    data: np.ndarray,
    start: tuple[float, float],
    bounds: tuple[float, float],
) -> tuple[float, float]:
    """Widen `start` until it holds a minimiser of phi within `bounds` for each of `data`."""
    ends = []
    for side, sign in enumerate((-1, 1)):
        end = start[side]
        stride = (start[1] - start[0] or 1.0) / 4
        for _ in range(24):
            # The proximal map moves a point towards the minimisers.
            with collective(domain.layout.comm):
                moves = proximal_points(term, end, 1.0, data, None) - end
            enclosed = not domain.layout.max(not np.all(sign * moves <= 0))
            if enclosed or sign * end >= sign * bounds[side]:
                break
            end = end + sign * stride
            stride = 2 * stride
        else:
            end = bounds[side]
        if math.isinf(end):
            raise ValueError("this fidelity has no minimum near the data; give u finite bounds")
        ends.append(end)
    return ends[0], ends[1]
