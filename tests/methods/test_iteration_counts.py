"""Each method takes about as many iterations as it did, under both stopping rules.

The counts are no oracle. They catch a change that was tuned for one rule and spoils the other.
"""

import numpy as np
import pytest
from support.grids import BETA, picture
from support.solving import denoise

from fe_ddtv.methods import METHODS

# To a gap of 1e-4, and to a change of 1e-5.
COUNTS = {
    "auto": (64, 182),
    "primal_dual_substructuring": (32, 76),
    "primal_substructuring": (41, 62),
    "dual_schwarz": (29, 47),
    "fast_block_jacobi": (54, 69),
    "dual_decomposition": (160, 142),
    "primal_schwarz": (20, 15),
    "stitching": (164, 164),
    "bregman": (20, 8),
    "two_level": (6, 13),
    "chambolle_pock": (192, 171),
    "fista": (256, 232),
    "forward_backward": (1828, 521),
    "chambolle": (3108, 561),
    "plad": (192, 164),
    "split_bregman": (192, 151),
    "lagged_diffusivity": (7, 14),
    "tao": (3, 4),
    "snes": (2, 4),
    "semismooth_newton": (3, 4),
}


def count(method, stop):
    smoothing = BETA if method in ("two_level", "lagged_diffusivity") else 0
    rule = {"stop": stop, "rtol": 1e-4 if stop == "gap" else 1e-5}
    return denoise(
        method, picture((64, 64)), subdomains=(4, 4), smoothing=smoothing, **rule
    ).iterations


def test_no_method_is_left_out():
    assert set(COUNTS) == set(METHODS)


@pytest.mark.filterwarnings("ignore::fe_ddtv.ConvergenceWarning", "ignore:.* has no use for")
@pytest.mark.parametrize("method", COUNTS)
def test_the_counts_are_held(method):
    counts = [count(method, stop) for stop in ("gap", "change")]
    assert np.all(counts <= 1.2 * np.array(COUNTS[method]) + 1), counts


@pytest.mark.parametrize("subdomains", [(2, 2), (8, 8)])
def test_momentum_does_not_amplify_the_errors_of_local_solves(subdomains):
    rule = {"subdomains": subdomains, "stop": "change", "rtol": 1e-5, "max_it": 150}
    inexact = denoise("primal_substructuring", picture((128, 128)), **rule)
    exact = denoise("primal_substructuring", picture((128, 128)), sub_rtol=1e-7, **rule)
    assert inexact.iterations <= 1.3 * exact.iterations
