"""Projected SOR and the cosine transform, against CVXPY and SciPy."""

import numpy as np
import pytest
from scipy import fft
from support.grids import differences, minimum

from fe_ddtv.domain import GridDomain
from fe_ddtv.domain.grid.sor import ProjectedSOR
from fe_ddtv.model.inverse.cosines import transform
from fe_ddtv.parallel import ThreadPool
from fe_ddtv.regularisers import REGULARISERS

SPACING = (1.0, 0.7, 1.3, 1.1)


def swept(g, tv, sweeps, steps=None, box=None, comm=None, threads=1):
    """Return a rank's own cells after some sweeps, and where they lie."""
    shape = g.shape[1:]
    domain = GridDomain(shape, None, SPACING[: len(shape)], len(g), 8, comm)
    domain.team.size = threads
    u = g[:, *domain.block].copy()
    sor = ProjectedSOR(domain, REGULARISERS[tv], 0.1, domain.space.faces(g.dtype))
    if steps is not None:
        sor.use_steps(domain.space.cells(values=steps[domain.block]))
    sor(u, 1.0, box, sweeps, u)
    domain.team.close()
    return u[:, *domain.owned], domain.box


@pytest.mark.parametrize(
    "shape, tv, scaled",
    [
        ((1, 37), "anisotropic", False),
        ((2, 5, 35), "anisotropic", True),
        ((6, 7, 4), "isotropic", True),
        ((1, 4, 3, 5), "isotropic", False),
        ((1, 3, 2, 3, 4), "anisotropic", False),
    ],
)
def test_the_sweeps_converge_to_the_proximal_point(shape, tv, scaled):
    import cvxpy as cp

    rng = np.random.default_rng(0)
    g = rng.random(shape)
    steps = rng.uniform(0.2, 3, shape[1:]) if scaled else np.ones(shape[1:])
    box = (0.3, 0.6) if scaled else None
    u, _ = swept(g, tv, 3000, steps if scaled else None, box)

    x = cp.Variable((steps.size, len(g)))
    jumps = cp.hstack([d @ x for d in differences(shape[1:], SPACING[: steps.ndim])])
    variation = cp.sum(cp.norm(jumps, axis=1) if tv == "isotropic" else cp.abs(jumps))
    squares = cp.square(x - g.reshape(len(g), -1).T)
    energy = cp.sum(cp.multiply(0.5 / steps.reshape(-1, 1), squares)) + 0.1 * variation
    best = minimum(energy, [x >= box[0], x <= box[1]] if box else [])
    x.value = u.reshape(len(g), -1).T
    assert energy.value == pytest.approx(best, rel=1e-7)


def test_threads_change_no_bit():
    g = np.random.default_rng(0).random((1, 301, 411), np.float32)
    one, three = (swept(g, "anisotropic", 14, threads=n)[0] for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize(
    "shape, tv", [((101,), "anisotropic"), ((39, 43), "anisotropic"), ((23, 27, 39), "isotropic")]
)
def test_ranks_change_no_bit(shape, tv, comm):
    g = np.random.default_rng(0).random((1, *shape))
    ours, box = swept(g, tv, 7, comm=comm)
    np.testing.assert_array_equal(ours, swept(g, tv, 7)[0][:, *box])


@pytest.mark.parametrize("shape", [(1, 40, 35), (2, 24, 49, 18), (1, 9, 1), (1, 64, 22)])
def test_the_cosine_transform_is_scipys_and_has_its_inverse(shape):
    x = np.random.default_rng(0).random(shape)
    axes = range(1, len(shape))
    y = x.copy()
    transform(y, axes, False, ThreadPool())
    expected = fft.dctn(x, axes=axes)
    np.testing.assert_allclose(y / y.flat[0], expected / expected.flat[0], atol=1e-14)
    transform(y, axes, True, ThreadPool())
    np.testing.assert_allclose(y, x, atol=1e-13)
