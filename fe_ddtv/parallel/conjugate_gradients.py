"""Conjugate gradients with Jacobi's preconditioner, on one rank or on all."""

from collections.abc import Callable

import numpy as np

from .communicator import Ranks

# By default the residual falls by this factor. Any lowers the energy of lagged diffusivity. With a
# larger one, semismooth Newton gets the sign of the tiny excess wrong, and its active set cycles.
RTOL = 0.01


def conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray],
    inverse_diagonal: np.ndarray,
    b: np.ndarray,
    ranks: Ranks,
    max_it: int,
    x: np.ndarray,
    rtol: float = RTOL,
) -> np.ndarray:
    """Solve ``times(x) = b`` from `x`, in place. Other ranks' entries are 0 in `b` and products."""
    r = b - times(x)
    d = inverse_diagonal * r
    rho, first = ranks.sum([np.vdot(r, d), np.vdot(r, r)])
    for _ in range(max_it if rho else 0):
        product = times(d)
        alpha = rho / ranks.sum(np.vdot(d, product))
        x += alpha * d
        r -= alpha * product
        z, previous = inverse_diagonal * r, rho
        rho, square = ranks.sum([np.vdot(r, z), np.vdot(r, r)])
        if square <= rtol**2 * first:
            break
        d = z + rho / previous * d
    return x
