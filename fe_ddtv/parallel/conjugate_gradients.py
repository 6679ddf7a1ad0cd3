"""Conjugate gradients with Jacobi's preconditioner, on one rank or on all."""

from collections.abc import Callable

import numpy as np

from .communicator import Ranks

# By default the residual falls by this factor. Lagged diffusivity lowers its energy with any
# factor. With a larger factor, semismooth Newton gets the sign of a tiny excess wrong, and its
# active set cycles.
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
    residual = b - times(x)
    direction = inverse_diagonal * residual
    rho, first_square = ranks.sum([np.vdot(residual, direction), np.vdot(residual, residual)])
    if rho == 0:
        return x
    for _ in range(max_it):
        product = times(direction)
        alpha = rho / ranks.sum(np.vdot(direction, product))
        x += alpha * direction
        residual -= alpha * product
        preconditioned = inverse_diagonal * residual
        previous_rho = rho
        rho, square = ranks.sum([np.vdot(residual, preconditioned), np.vdot(residual, residual)])
        if square <= rtol**2 * first_square:
            break
        direction = preconditioned + rho / previous_rho * direction
    return x
