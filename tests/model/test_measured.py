"""Blurs and operators as real instruments have them."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform
from support.grids import picture
from support.operators import assert_optimal, statement

import fe_ddtv

SHAPE = (9, 10)
SKEW = np.array([[0.05, 0.1, 0.0, 0.02], [0.1, 0.4, 0.2, 0.0], [0.0, 0.03, 0.1, 0.0]])
EVEN = np.outer([1, 2, 1], [1, 4, 6, 4, 1]) / 64


def gaussian(sigma, radius):
    line = np.exp(-(np.arange(-radius, radius + 1) ** 2) / (2 * sigma**2))
    return np.outer(line, line) / line.sum() ** 2


def rms(a, b):
    return np.sqrt(np.mean(np.abs(a - b) ** 2))


@pytest.mark.parallel([1, 2, 4])
@pytest.mark.parametrize(
    "kernel, model",
    [
        (SKEW, {"tv": "isotropic"}),
        (EVEN, {"bounds": (0.1, 0.7), "data_weight": 1.0 * (picture(SHAPE) < 0.9)}),
        (EVEN, {"fidelity": "poisson"}),
    ],
)
def test_a_free_boundary_solves_for_the_whole_scene(kernel, model, comm):
    import cvxpy as cp
    from scipy.signal import convolve
    from support.grids import minimum

    scene = tuple(np.add(SHAPE, kernel.shape) - 1)
    units = np.eye(np.prod(scene)).reshape(-1, *scene)
    A = np.transpose([convolve(unit, kernel, "valid").ravel() for unit in units])
    f = np.abs(A @ picture(scene).ravel()).reshape(SHAPE)
    result = fe_ddtv.deblur(f, kernel, 0.02, boundary="free", rtol=1e-6, comm=comm, **model)

    energy, box, x = statement(f, A, scene, 0.02, **model)
    best = minimum(energy, box)
    assert result.energy * (1 - result.gap) <= best * (1 + 1e-8) <= result.energy * (1 + 2e-8)
    # The answer is the part of a minimiser that lies in the frame.
    corner = [(m - 1) // 2 for m in kernel.shape]
    frame = tuple(slice(k, k + n) for k, n in zip(corner, SHAPE, strict=True))
    inside = np.arange(A.shape[1]).reshape(scene)[frame].ravel()
    near = cp.abs(x[inside, 0] - result.u.ravel()) <= 1e-7
    assert minimum(energy, [*box, near]) == pytest.approx(best, rel=1e-5)
    assert [part.shape for part in result.p] == [(10, 10), (9, 11)]


def test_a_free_boundary_gains_on_a_frame_of_a_larger_scene():
    scene, streak, frame = data.camera()[::2, ::2] / 255, np.eye(13) / 13, np.s_[40:136, 60:156]
    f = np.random.default_rng(0).normal(ndimage.convolve(scene, streak)[frame], 0.01)
    mirrored = fe_ddtv.deblur(f, streak, 0.001)
    free = fe_ddtv.deblur(f, streak, 0.001, boundary="free")
    assert rms(free.u, scene[frame]) < 0.7 * rms(mirrored.u, scene[frame])
    faces = tuple(np.full(part.shape, 0.001) for part in free.p)
    again = fe_ddtv.deblur(np.ma.array(f), streak, faces, boundary="free", initial=free)
    assert again.energy == pytest.approx(free.energy, rel=2e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("boundary", ["reflect", "wrap", "free"])
def test_each_channel_can_have_its_own_kernel(boundary, comm):
    kernels = [EVEN, 2 * gaussian(0.7, 2)[1:-1]]
    images = [picture(SHAPE), picture(SHAPE)[::-1]]
    how = {"weight": 0.02, "boundary": boundary, "rtol": 1e-6}
    apart = sum(fe_ddtv.deblur(*pair, **how).energy for pair in zip(images, kernels, strict=True))
    image, kernel = np.stack(images, 1), np.stack(kernels, 1)
    together = fe_ddtv.deblur(image, kernel, channel_axis=1, comm=comm, **how)
    batch = fe_ddtv.deblur([image] * 2, kernel[None], channel_axis=2, axes=(1, 3), **how)
    assert together.energy == pytest.approx(apart, rel=2e-6)
    assert batch.energy == pytest.approx(2 * apart, rel=2e-6)
    with pytest.raises(ValueError, match="the kernel has 4 channels, and the image 2"):
        fe_ddtv.deblur(image, np.tile(kernel, (1, 2, 1)), channel_axis=1, comm=comm, **how)


def dark_counts(shape, kernel):
    truth = np.zeros(shape)
    truth[3:8, 2:9], truth[-3, -4] = 100, 3000
    return np.random.default_rng(0).poisson(ndimage.convolve(truth, kernel)).astype(float)


@pytest.mark.parallel([1, 2])
def test_counts_on_a_black_background_match_cvxpy(comm):
    f = dark_counts((16, 18), EVEN)
    units = np.eye(f.size).reshape(-1, *f.shape)
    A = np.transpose([ndimage.convolve(unit, EVEN).ravel() for unit in units])
    result = fe_ddtv.deblur(f, EVEN, 0.01, fidelity="poisson", rtol=1e-5, comm=comm)
    assert_optimal(result, f, A, 0.01, 1e-5, fidelity="poisson")


def test_counts_on_a_black_background_take_few_steps():
    kernel = gaussian(2, 6)
    assert (
        fe_ddtv.deblur(dark_counts((48, 48), kernel), kernel, 0.005, fidelity="poisson").iterations
        < 1500
    )


@pytest.mark.parametrize("kernel, most", [(gaussian(2, 8), 50), (np.eye(9) / 9, 70)])
def test_a_photograph_takes_tens_of_steps(kernel, most):
    sharp = data.camera()[100:228, 200:328] / 255
    f = np.random.default_rng(0).normal(ndimage.convolve(sharp, kernel), 0.01)
    assert fe_ddtv.deblur(f, kernel, 0.002).iterations <= most


WIDE = np.random.default_rng(0).normal(size=(60, 90))
MEASURED = WIDE @ picture(SHAPE).ravel()


@pytest.mark.parametrize("bounds", [None, (0.1, 0.7)])
def test_a_multiple_of_the_adjoint_gives_the_exact_answer_but_no_gap(bounds, capsys):
    exact = fe_ddtv.reconstruct(MEASURED, WIDE, SHAPE, 0.5, bounds=bounds, rtol=1e-7)
    A = LinearOperator(WIDE.shape, WIDE.dot, (0.03 * WIDE.T).dot, dtype=float)
    with pytest.raises(ValueError, match='adjoint="approximate"'):
        fe_ddtv.reconstruct(MEASURED, A, SHAPE, 0.5)
    options = {"ddtv_monitor": True, "ddtv_rtol": 1e-6}
    result = fe_ddtv.reconstruct(
        MEASURED, A, SHAPE, 0.5, adjoint="approximate", bounds=bounds, solver_parameters=options
    )
    assert (result.converged, result.reason, result.gap) == (True, "residual", np.inf)
    assert result.residual <= 1e-6 and all(record.gap == np.inf for record in result.history)
    assert result.energy == pytest.approx(exact.energy, rel=1e-5)
    assert f"residual {result.residual:.3e}" in capsys.readouterr().out


def test_an_adjoint_of_the_wrong_sign_is_refused():
    A = LinearOperator(WIDE.shape, WIDE.dot, (-WIDE.T).dot, dtype=float)
    with pytest.raises(ValueError, match="not even near the adjoint"):
        fe_ddtv.reconstruct(MEASURED, A, SHAPE, 0.5, adjoint="approximate")


@pytest.mark.filterwarnings("ignore:Radon transform")
def test_radon_and_iradon_beat_filtered_back_projection():
    truth = transform.resize(data.shepp_logan_phantom(), (32, 32))
    angles = np.linspace(0, 180, 10, endpoint=False)
    sinogram = np.random.default_rng(0).normal(transform.radon(truth, angles), 0.05)
    A = LinearOperator(
        (sinogram.size, truth.size),
        lambda u: transform.radon(u.reshape(truth.shape), angles).ravel(),
        lambda q: transform.iradon(q.reshape(sinogram.shape), angles, filter_name=None).ravel(),
        dtype=float,
    )
    result = fe_ddtv.reconstruct(sinogram, A, truth.shape, 0.05, adjoint="approximate", rtol=1e-2)
    assert rms(result.u, truth) < 0.8 * rms(transform.iradon(sinogram, angles), truth)


def test_sigpys_operators_work_as_they_are():
    from sigpy import linop, mri

    rng = np.random.default_rng(0)
    A = mri.linop.Sense(mri.birdcage_maps((3, *SHAPE)), weights=1.0 * (rng.random(SHAPE) < 0.4))
    matrix = np.transpose([A(unit.reshape(SHAPE) + 0j).ravel() for unit in np.eye(90)])
    f = A(picture(SHAPE) + 0j)
    assert_optimal(fe_ddtv.reconstruct(f, A, SHAPE, 0.01, rtol=1e-6), f, matrix, 0.01)
    real = fe_ddtv.reconstruct(picture(SHAPE), linop.Identity(SHAPE), SHAPE, 0.1, rtol=1e-8)
    assert real.u.dtype == float
    np.testing.assert_allclose(real.u, fe_ddtv.denoise(picture(SHAPE), 0.1, rtol=1e-9).u, atol=1e-3)


def test_a_real_convolution_of_sigpys_gives_a_real_answer():
    from sigpy import linop

    A = linop.ConvolveData((40, 41), np.random.default_rng(0).random((21, 21)))
    assert fe_ddtv.reconstruct(A(picture((40, 41))), A, (40, 41), 1.0, rtol=0.1).u.dtype == float
    with pytest.raises(ValueError, match="takes arrays of shape"):
        fe_ddtv.reconstruct(A(picture((40, 41))), A, (41, 40), 1.0)
