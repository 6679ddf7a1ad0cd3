"""Operators that remove or weaken constants, offsets in u, and counts under a signed kernel."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator
from support.grids import differences, picture
from support.operators import assert_optimal

import fe_ddtv

SHAPE = (7, 6)
N = 42
U = picture(SHAPE, sigma=0)
RNG = np.random.default_rng(4)
G = np.abs(RNG.normal(size=(30, N))) / 6
JUMPS = sparse.vstack(differences(SHAPE)).toarray()
FEW = {"ddtv_max_it": 1500}


def variation(u):
    return sum(np.abs(np.diff(u, axis=a)).sum() for a in (-2, -1))


WEAK = {
    "a channel": (np.kron([[1, 0], [0, 1e-9]], G), [0, 1e9]),
    "a difference of channels": (np.kron([[1, 1], [1, 1 + 1e-8]], G), [1e8, -1e8]),
    "the mean": (np.vstack([JUMPS, np.full((1, N), 1e-10)]), [1e9]),
}


@pytest.mark.filterwarnings("ignore::fe_ddtv.ConvergenceWarning")
@pytest.mark.parametrize("name", WEAK)
def test_no_image_beats_the_gap_of_an_operator_that_weakens_a_constant(name):
    A, levels = WEAK[name]
    truth = np.add.outer(levels, U)
    data = A @ truth.ravel()
    result = fe_ddtv.reconstruct(data, A, truth.shape, 0.01, channel_axis=0, solver_parameters=FEW)
    rival = 0.01 * variation(truth)
    assert result.energy * (1 - result.gap) <= rival * (1 + 1e-6)
    assert result.energy <= rival * 1.01


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_constant_that_is_removed_but_for_rounding_counts_as_removed(dtype):
    A = (G - G.mean(axis=1, keepdims=True)).astype(dtype)
    result = fe_ddtv.reconstruct(A @ U.ravel() + RNG.normal(0, 0.01, 30), A, SHAPE, 0.01)
    assert result.converged and np.abs(result.u).max() < 2


@pytest.mark.parametrize("offset", [3e3, -1e7])
@pytest.mark.parametrize("fidelity", ["l2", "l1"])
def test_an_offset_changes_neither_a_reconstruction_nor_much_its_iterations(offset, fidelity):
    A = RNG.normal(size=(25, N))
    plain, raised = (
        fe_ddtv.reconstruct(A @ (U + c).ravel(), A, SHAPE, 0.5, fidelity=fidelity)
        for c in (0, offset)
    )
    assert raised.iterations <= 2 * plain.iterations
    assert raised.energy == pytest.approx(plain.energy, rel=2e-4)


def test_nor_those_of_a_blur_that_darkens_the_border():
    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16
    sharp = picture((24, 20), sigma=0)
    noise = RNG.normal(0, 0.02, sharp.shape)
    images = [ndimage.convolve(sharp + c, kernel, mode="constant") + noise for c in (0, 3000)]
    plain, raised = (fe_ddtv.deblur(f, kernel, 0.01, boundary="zero") for f in images)
    assert raised.iterations <= 2 * plain.iterations
    assert raised.energy == pytest.approx(plain.energy, rel=2e-4)


def test_an_operator_that_writes_into_one_array():
    forth, back = np.zeros(30), np.zeros(N)
    operator = LinearOperator(
        G.shape, lambda u: np.dot(G, u, out=forth), lambda q: np.dot(G.T, q, out=back), dtype=float
    )
    data = G @ picture(SHAPE).ravel()
    assert_optimal(fe_ddtv.reconstruct(data, operator, SHAPE, 0.01, rtol=1e-6), data, G, 0.01)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_counts_on_a_dark_ground_under_a_kernel_with_negative_entries(dtype):
    kernel = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256
    scene = np.pad(np.full((4, 4), 40.0), ((2, 8), (7, 3)))
    counts = np.random.default_rng(0).poisson(ndimage.convolve(scene, kernel)).astype(dtype)
    kernel[0, 0] = kernel[4, 0] = -1e-3
    result = fe_ddtv.deblur(counts, kernel, 0.01, fidelity="poisson", rtol=1e-2)
    z = ndimage.convolve(result.u.astype(float), kernel)
    lit = counts > 0
    assert z.min() >= -1e-9 * z.max()
    fit = z.sum() - counts.sum() + (counts[lit] * np.log(counts[lit] / z[lit])).sum()
    assert result.energy == pytest.approx(fit + 0.01 * variation(result.u), rel=1e-5)


def test_an_operator_that_makes_a_constant_negative_is_refused_for_counts():
    A = np.vstack([G, -G[:1]])
    counts = np.append(np.ones(30), 0)
    with pytest.raises(ValueError, match="negative entries"):
        fe_ddtv.reconstruct(counts, A, SHAPE, 0.01, fidelity="poisson")
