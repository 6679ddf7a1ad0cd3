"""The automatic weight of a problem with an operator."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from skimage import data

import fe_ddtv
from fe_ddtv.problems import holdout

SHARP = data.astronaut()[20:212:2, 130:322:2].mean(axis=-1) / 255
BINOMIAL = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256
STREAK = np.eye(7) / 7


def blurred(kernel, sigma=0.02, sharp=SHARP):
    return np.random.default_rng(0).normal(ndimage.convolve(sharp, kernel), sigma)


def loss(solve, truth):
    """Return the decibels that the automatic weight loses against the best of some around it."""
    result = solve(None)
    errors = [np.mean((solve(2**k * result.weight).u - truth) ** 2) for k in (-2, -1, 1, 2)]
    return 10 * np.log10(np.mean((result.u - truth) ** 2) / min(errors))


@pytest.mark.parametrize("kernel, sigma", [(BINOMIAL, 0.003), (BINOMIAL, 0.05), (STREAK, 0.02)])
def test_deblurring_loses_little_against_the_best_weight(kernel, sigma):
    f = blurred(kernel, sigma)
    assert loss(lambda weight: fe_ddtv.deblur(f, kernel, weight, rtol=1e-3), SHARP) < 0.4


@pytest.mark.parametrize("photons", [20, 2000])
def test_so_do_counts(photons):
    f = np.random.default_rng(0).poisson(photons * ndimage.convolve(SHARP, BINOMIAL)) * 1.0
    model = {"fidelity": "poisson", "rtol": 1e-3}
    assert loss(lambda weight: fe_ddtv.deblur(f, BINOMIAL, weight, **model), photons * SHARP) < 0.4


def test_a_kernel_that_blurs_nothing_does_as_well_as_denoising():
    f = blurred(np.ones((1, 1)), 0.05)
    ours, denoised = fe_ddtv.deblur(f, np.ones((1, 1))), fe_ddtv.denoise(f)
    assert np.mean((ours.u - SHARP) ** 2) < 1.1 * np.mean((denoised.u - SHARP) ** 2)


def test_a_reconstruction_loses_little_too():
    truth, rng = SHARP[::2, ::2], np.random.default_rng(0)
    A = sparse.random_array((1500, truth.size), density=0.004, rng=rng)
    f = rng.normal(A @ truth.ravel(), 0.1)
    assert loss(lambda w: fe_ddtv.reconstruct(f, A, truth.shape, w, rtol=1e-3), truth) < 0.4


def test_the_trials_surround_the_weight_and_the_weight_repeats_the_solve():
    f = blurred(BINOMIAL)
    result = fe_ddtv.deblur(f, BINOMIAL, "auto")
    weights, scores = np.transpose(result.trials)
    best = scores.argmin()
    assert weights[best - 1] < result.weight < weights[best + 1]
    # A held-out value is predicted to within a little more than its noise.
    assert 0.9 < scores[best] / (0.02**2 / 2) < 1.4
    again = fe_ddtv.deblur(f, BINOMIAL, result.weight)
    assert again.trials is None and np.array_equal(again.u, result.u)


@pytest.mark.parametrize(
    "scale, offset, gain, more, factor",
    [
        (1e-20, 0, 1, {}, 1e-20),
        (1, 1e4, 1, {}, 1),
        (1, 0, 50, {}, 50),
        (1, 0, 1, {"spacing": 1e-3}, 1e-3),
        (1, 0, 1, {"data_weight": 400.0}, 400),
    ],
)
def test_the_weight_follows_the_units(scale, offset, gain, more, factor):
    f = blurred(BINOMIAL)[:64, :64]
    plain = fe_ddtv.deblur(f, BINOMIAL, rtol=0.1).weight
    weight = fe_ddtv.deblur(scale * f + offset, gain * BINOMIAL, rtol=0.1, **more).weight
    assert weight == pytest.approx(factor * plain, rel=0.25, abs=0)


def test_masked_values_take_no_part():
    f, hole = blurred(BINOMIAL), np.pad(np.ones((20, 20), bool), 38)
    first, second = (np.ma.array(np.where(hole, fill, f), mask=hole) for fill in (np.nan, 1e6))
    weights = [fe_ddtv.deblur(image, BINOMIAL, rtol=0.1).weight for image in (first, second, f)]
    assert weights[0] == weights[1] == pytest.approx(weights[2], rel=0.4)


def test_each_member_of_a_batch_gets_the_weight_for_its_noise_and_kernel():
    members = [(BINOMIAL, 0.005), (BINOMIAL, 0.05), (np.eye(5) / 5, 0.05)]
    images = [blurred(kernel, sigma)[:48, :48] for kernel, sigma in members]
    kernels = [kernel for kernel, _ in members]
    batch = fe_ddtv.deblur(np.array(images), np.array(kernels), axes=(1, 2), rtol=0.1)
    alone = [fe_ddtv.deblur(*pair, rtol=0.1).weight for pair in zip(images, kernels, strict=True)]
    assert batch.weight.ravel().tolist() == alone


def test_tiles_stand_for_a_large_image(monkeypatch):
    f = blurred(BINOMIAL, sharp=data.camera()[::2, ::2] / 255)
    whole = fe_ddtv.deblur(f, BINOMIAL, rtol=0.1).weight
    monkeypatch.setattr(holdout, "_FEWEST_CELLS", 128**2)
    tiled = fe_ddtv.deblur(f, BINOMIAL, rtol=0.1).weight
    assert whole != tiled == pytest.approx(whole, rel=0.5)


def test_a_tiny_image_still_has_a_default():
    result = fe_ddtv.deblur(SHARP[:4, :5], BINOMIAL)
    assert result.converged and result.trials is None
    scaled = fe_ddtv.deblur(4095 * SHARP[:4, :5] + 500, BINOMIAL)
    assert scaled.weight == pytest.approx(4095 * result.weight)


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize("boundary", ["zero", "free"])
def test_ranks_choose_the_same_weight(boundary, comm):
    f, how = blurred(STREAK)[:48, :56], {"boundary": boundary, "rtol": 0.1}
    ours, theirs = (fe_ddtv.deblur(f, STREAK, comm=ranks, **how) for ranks in (comm, None))
    assert ours.weight == theirs.weight
