"""Independent statements of the model: NumPy for the energy, CVXPY for the optimum."""

import numpy as np

from fe_ddtv.domain import GridDomain

BETA = 1e-3  # the smoothing
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def picture(shape, seed=0, sigma=0.1):
    """Two overlapping boxes on a ramp, with noise."""
    x = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in shape], indexing="ij")
    clean = (
        0.2 * x[0] + 0.5 * np.all([abs(c - 0.4) < 0.25 for c in x], axis=0) + 0.3 * (x[-1] > 0.6)
    )
    return clean + np.random.default_rng(seed).normal(0, sigma, shape)


def _spacing(f, spacing):
    return np.broadcast_to(1.0 if spacing is None else spacing, (f.ndim,))


def energy(u, f, weight, tv="anisotropic", spacing=None):
    u, h = np.asarray(u, float), _spacing(f, spacing)
    d = np.array([np.diff(u, axis=a, append=u.take([-1], a)) / h[a] for a in range(u.ndim)])
    variation = np.abs(d).sum() if tv == "anisotropic" else np.sqrt((d**2).sum(0)).sum()
    return h.prod() * (0.5 * ((u - f) ** 2).sum() + weight * variation)


def divergence(p, spacing=None):
    h = _spacing(p[0], spacing)
    return sum(np.diff(part.astype(float), axis=a) / h[a] for a, part in enumerate(p))


def dual_value(p, f, weight, tv="anisotropic", spacing=None):
    """The dual value of `result.p`, which must be feasible."""
    for a, part in enumerate(p):
        assert not part.take([0, -1], a).any()
    forward = np.array([np.delete(part, 0, a) for a, part in enumerate(p)], float)
    size = np.abs(forward) if tv == "anisotropic" else np.sqrt((forward**2).sum(0))
    assert size.max() <= weight
    z = divergence(p, spacing)
    return -_spacing(f, spacing).prod() * (z * (f + z / 2)).sum()


def differences(shape, spacing=None):
    """One sparse forward-difference matrix per axis, with zero rows at the boundary."""
    from scipy import sparse

    h = np.broadcast_to(1.0 if spacing is None else spacing, (len(shape),))
    cells = np.arange(np.prod(shape)).reshape(shape)
    eye = sparse.eye_array(cells.size, format="csr")
    ahead = [cells.take(np.minimum(np.arange(n) + 1, n - 1), a) for a, n in enumerate(shape)]
    return [(eye[index.ravel()] - eye) / step for index, step in zip(ahead, h, strict=True)]


def minimum(expression, constraints=()):
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(expression), list(constraints))
    problem.solve(cp.CLARABEL, **TIGHT)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def optimum(f, weight, tv="anisotropic", spacing=None):
    import cvxpy as cp

    u = cp.Variable(f.size)
    d = cp.vstack([matrix @ u for matrix in differences(f.shape, spacing)])
    variation = cp.sum(cp.abs(d) if tv == "anisotropic" else cp.norm(d, axis=0))
    volume = _spacing(f, spacing).prod()
    return volume * minimum(cp.sum_squares(u - f.ravel()) / 2 + weight * variation)


def assert_certified(result, f, weight, tv="anisotropic", spacing=None):
    """The reported energy and gap are those of the returned u and p."""
    primal = energy(result.u, f, weight, tv, spacing)
    dual = dual_value(result.p, f, weight, tv, spacing)
    assert abs(result.energy - primal) <= 1e-10 * primal
    assert abs(result.gap - (primal - dual) / primal) <= 1e-10 + 1e-3 * result.gap


def partition(shape, counts, overlap):
    """Each subdomain's colour, and its weight on the whole grid."""
    for subdomain in GridDomain(shape, counts, halo=overlap + 1).subdomains(overlap):
        theta = np.zeros(shape)
        theta[subdomain.cells] = subdomain.partition_of_unity()
        yield subdomain.colour, theta


def smoothed_variation(channels, shape, tv, weight=0.1, spacing=None):
    """The smoothed total variation of flat CVXPY expressions, or of arrays."""
    import cvxpy as cp

    D, weight = differences(shape, spacing), np.broadcast_to(weight, shape).ravel()
    floor = np.full(len(weight), BETA**0.5)
    if tv == "isotropic":
        return weight @ cp.norm(cp.vstack([floor, *(d @ u for d in D for u in channels)]), axis=0)
    return sum(
        ((d != 0) @ weight / 2) @ cp.norm(cp.vstack([floor, d @ u]), axis=0)
        for d in D
        for u in channels
    )


def smoothed_optimum(channels, tv, weight=0.1, spacing=None):
    import cvxpy as cp

    u = [cp.Variable(f.size) for f in channels]
    fidelity = sum(cp.sum_squares(v - f.ravel()) for v, f in zip(u, channels, strict=True)) / 2
    energy = fidelity + smoothed_variation(u, channels[0].shape, tv, weight, spacing)
    return np.prod(spacing or 1) * minimum(energy)
