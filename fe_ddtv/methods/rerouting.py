"""A better dual point for inpainting that keeps the known values.

In a missing cell, div p should be 0. The gap charges what is left there with the whole range of the
data. Flux that carries this residual to a known cell costs only the jumps of u on its way, which
are far smaller. So where known cells are near, a few steps remove most of the gap.
"""

import numpy as np

from ..fidelities import L2, term_of
from ..local import LocalProblem
from ..local.chambolle_pock import ChambollePock, Relaxed

_STEPS = 16
# Data weights, times the step on u. The first damps the waves between known cells that are near.
_DAMPING = 0.3
_HELD = 1e6


def rerouted(iteration: ChambollePock) -> np.ndarray:
    """Return a feasible field near the iteration's p, with less divergence in the missing cells.

    It comes from denoising an image of zeros, whose p has no divergence where u is free to move.
    """
    whole = iteration.problem
    assert whole.data_weight is not None and whole.parameters is not None
    dtype = whole.u.dtype
    weights = np.maximum(whole.data_weight, dtype.type(_DAMPING / whole.softness))
    # At an end of the data's range, u is held as a known value is.
    low, high = whole.parameters
    weights[(whole.u <= low) | (whole.u >= high)] = _HELD / whole.softness
    problem = LocalProblem(
        g=whole.space.cells(dtype, 0.0),
        bound=whole.bound,
        regulariser=whole.regulariser,
        space=whole.space,
        u=whole.space.cells(dtype, 0.0),
        p=whole.p.copy(),
        term=term_of(L2),
        parameters=np.array([-np.inf, np.inf], dtype),
        data_weight=weights,
        convexity=0.0,
    )
    steps = Relaxed(problem, iteration.options, iteration.domain)
    steps.restart()
    steps.tau = whole.softness
    steps.advance_together(_STEPS)
    return problem.p
