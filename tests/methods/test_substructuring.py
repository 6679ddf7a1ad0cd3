"""Both substructuring methods, step for step, with their local problems solved by CVXPY."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from support.grids import differences, minimum, picture
from support.solving import with_defaults

F, WEIGHT = picture((8, 6)), 0.1
solve = with_defaults(F, subdomains=(2, 2), stop="none", sub_rtol=1e-13, flatten=False)

GRAD = sparse.vstack(differences(F.shape), "csr")
LABELS = np.kron([[0, 1], [2, 3]], np.ones((4, 3))).ravel()
INTERFACE = GRAD @ LABELS != 0
INTERIOR = ~INTERFACE & (abs(GRAD).sum(axis=1) > 0)


def assert_iterate(result, u, interface_fluxes):
    forward = np.concatenate([result.p[0][1:].ravel(), result.p[1][:, 1:].ravel()])
    np.testing.assert_allclose(result.u.ravel(), u, atol=1e-5, rtol=0)
    np.testing.assert_allclose(forward[INTERFACE], interface_fluxes, atol=1e-5, rtol=0)


def test_primal_substructuring_is_algorithm_5_1():
    tau, t, p, q = 0.2, 1.0, np.zeros(INTERFACE.sum()), np.zeros(INTERFACE.sum())
    for step in range(1, 6):
        u, g = cp.Variable(F.size), F.ravel() - GRAD[INTERFACE].T @ q
        minimum(cp.sum_squares(u - g) / 2 + WEIGHT * cp.norm1(GRAD[INTERIOR] @ u))
        p, previous_p = np.clip(q + tau * GRAD[INTERFACE] @ u.value, -WEIGHT, WEIGHT), p
        t, previous_t = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        q = p + (previous_t - 1) / t * (p - previous_p)
        assert_iterate(solve("primal_substructuring", step=tau, max_it=step), u.value, p)
    assert 0 < np.mean(abs(p) == WEIGHT) < 1


def test_primal_dual_substructuring_is_algorithm_5_2():
    # A torn field: the interior fluxes, then those of the interface as seen from either side.
    n, crossing = INTERFACE.sum(), GRAD[INTERFACE]
    div = -sparse.vstack([GRAD[INTERIOR], crossing.minimum(0), crossing.maximum(0)]).T
    B = np.hstack([np.zeros((n, INTERIOR.sum())), np.eye(n), -np.eye(n)])
    tau, sigma, multipliers = 2.0, 0.25, -abs(crossing) @ F.ravel() / 2
    p = previous = np.zeros(B.shape[1])
    for step in range(1, 6):
        multipliers = multipliers + sigma * B @ (2 * p - previous)
        x, centre = cp.Variable(len(p)), p - tau * B.T @ multipliers
        energy = cp.sum_squares(F.ravel() + div @ x) / 2 + cp.sum_squares(x - centre) / (2 * tau)
        minimum(energy, [cp.abs(x) <= WEIGHT])
        p, previous = x.value, p
        result = solve("primal_dual_substructuring", step=tau, max_it=step)
        assert_iterate(result, F.ravel() + div @ p, abs(B) @ p / 2)
    assert abs(B @ p).max() > 1e-3
