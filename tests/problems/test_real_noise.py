"""Noise that is correlated or uneven, data of any scale, and cells without data."""

import io
import pickle

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data, transform
from support.grids import picture
from support.solving import TVS, denoise

import fe_ddtv
from fe_ddtv.methods import METHODS

CAMERA = data.camera()[::2, ::2] / 255
STARS = ndimage.gaussian_filter(1.0 * (np.random.default_rng(5).random((256, 256)) < 0.002), 3)


def filtered(clean, width, sigma=0.05):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), width)
    return clean + sigma * noise / noise.std(), clean


def photons(clean):
    return np.random.default_rng(0).poisson(clean).astype(float), clean


def jpeg(clean):
    noisy = clean + np.random.default_rng(0).normal(0, 0.04, clean.shape)
    Image.fromarray(np.uint8(255 * noisy.clip(0, 1))).save(file := io.BytesIO(), "jpeg")
    return np.asarray(Image.open(file)) / 255, clean


def back_projected(name):
    clean, angles = transform.resize(data.shepp_logan_phantom(), (160, 160)), np.arange(0, 180, 1.5)
    counts = photons(2000 * np.exp(-transform.radon(clean, angles) / 20))[0]
    return transform.iradon(-20 * np.log(counts / 2000), angles, filter_name=name), clean


def psnr(u, clean):
    return -10 * np.log10(np.mean((u - clean) ** 2))


KINDS = {
    "demosaiced": lambda: filtered(CAMERA, 0.7),
    "along rows": lambda: filtered(CAMERA, (0, 1.5)),
    "in a volume's slices": lambda: filtered(picture((30, 60, 60), sigma=0), (0, 0.7, 0.7)),
    "in a signal": lambda: filtered(np.random.default_rng(1).random(200).repeat(200), 1),
    "jpeg": lambda: jpeg(CAMERA),
    "photons": lambda: photons(2 + 60 * CAMERA**2),
    "stars": lambda: photons(2 + 150 * STARS / STARS.max()),
    "ct": lambda: back_projected("ramp"),
    "soft ct": lambda: back_projected("hann"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_within_half_a_decibel_of_the_best_single_weight(kind):
    f, clean = KINDS[kind]()
    weights = (f - clean).std() * np.geomspace(0.2, 6, 12)
    best = max(psnr(fe_ddtv.denoise(f, weight, rtol=1e-3).u, clean) for weight in weights)
    result = fe_ddtv.denoise(f, rtol=1e-3)
    assert psnr(result.u, clean) > best - 0.5
    assert result.noise.correlated == (kind not in ("photons", "stars"))


@pytest.mark.parametrize("name", ["camera", "coins", "brick", "gravel", "text", "chelsea"])
def test_a_clean_picture_is_nearly_untouched(name):
    clean = getattr(data, name)() / 255
    result = fe_ddtv.denoise(clean, channel_axis=2 if clean.ndim == 3 else None, rtol=1e-2)
    assert np.sqrt(np.mean((result.u - clean) ** 2)) < 2 / 255


def test_the_level_is_found_at_each_brightness():
    noise = fe_ddtv.denoise(photons(np.linspace(5, 200, 300) * np.ones((300, 1)))[0]).noise
    assert noise.sigma * noise.levels[0] == pytest.approx(np.sqrt(noise.brightness[0]), rel=0.15)


CLEAN = np.stack([100 * CAMERA[::2, ::2], CAMERA.T[::2, ::2]])
UNEVEN = CLEAN + np.random.default_rng(0).normal(size=CLEAN.shape) * [[[5]], [[0.05]]]
COUNTS = photons(np.multiply.outer([1, 20], 1 + 40 * picture((90, 100), sigma=0).clip(0) ** 2))[0]


@pytest.mark.parametrize("tv", TVS)
def test_a_dim_channel_is_restored_as_if_alone(tv):
    together = fe_ddtv.denoise(UNEVEN, tv=tv, channel_axis=0).u
    for k in (0, 1):
        alone = fe_ddtv.denoise(UNEVEN[k], tv=tv).u
        assert psnr(together[k], CLEAN[k]) > psnr(alone, CLEAN[k]) - 0.6


@pytest.mark.parametrize("tv", TVS)
def test_the_result_says_which_problem_was_solved(tv):
    how = {"tv": tv, "channel_axis": 0}
    result = pickle.loads(pickle.dumps(fe_ddtv.denoise(COUNTS, **how)))
    again = fe_ddtv.denoise(COUNTS, result.weight, sigma=result.noise, **how)
    assert isinstance(result.weight, float) and np.array_equal(again.u, result.u)
    scales = result.noise.scales[:, None, None]
    plain = fe_ddtv.denoise(COUNTS / scales, result.weight * result.strength, **how)
    assert plain.energy == result.energy and np.array_equal(plain.u * scales, result.u)
    divergence = np.diff(result.p[0], axis=1) + np.diff(result.p[1], axis=2)
    assert np.abs(COUNTS + divergence - result.u).mean() < 0.02 * np.abs(divergence).mean()


def test_bounds_hold_in_channels_of_unlike_noise():
    u = fe_ddtv.denoise(UNEVEN.astype("f4"), channel_axis=0, bounds=(0.3, 70.1)).u
    assert 0.3 <= u.min() < 0.30001 and 70.09 < u.max() <= 70.1


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"two_level", "lagged_diffusivity"}))
def test_every_method_takes_an_uneven_automatic_weight(method):
    assert denoise(method, COUNTS[0], None, stop="none", max_it=0).strength is not None


def test_a_method_without_varying_weights_gets_a_single_one():
    class Even(fe_ddtv.methods.method_class("auto")):
        @classmethod
        def objection(cls, model, options):
            return "it needs one weight" if "varying weight" in model.features else None

    result = denoise(Even, COUNTS[0], None)
    assert result.converged and result.strength is None and result.weight > 0


@pytest.mark.parallel([2, 4])
def test_the_same_choice_on_any_number_of_ranks(comm):
    one, many = (fe_ddtv.denoise(COUNTS, channel_axis=0, comm=c) for c in (None, comm))
    assert one.weight == many.weight and np.array_equal(one.strength, many.strength)
    np.testing.assert_allclose(one.u, many.u, rtol=1e-5)


def test_firedrake_follows_the_noise_as_arrays_do():
    from firedrake import Function

    image = np.moveaxis(COUNTS, 0, 2)
    f = fe_ddtv.to_function(image, fe_ddtv.PixelMesh(image.shape[:2]), channel_axis=2)
    solver = fe_ddtv.TVSolver(fe_ddtv.TVProblem(fe_ddtv.L2(f), Function(f.function_space())))
    result, expected = solver.solve(), fe_ddtv.denoise(image, channel_axis=2)
    np.testing.assert_allclose(fe_ddtv.to_array(result.u), expected.u)
    np.testing.assert_allclose(fe_ddtv.to_array(result.strength)[..., 0], expected.strength)
    assert solver.solve().iterations == 0


F = picture((40, 48), sigma=0.03)
HOLE = np.random.default_rng(0).random(F.shape) < 0.3
DEFAULTS = {
    "inpaint": (lambda f: fe_ddtv.inpaint(f, HOLE), 1e-12, 1),
    "data weight": (lambda f: fe_ddtv.denoise(f, data_weight=1 + HOLE), 0.1, 1),
    "segment": (fe_ddtv.segment, 0.05, 2),
    "l1": (lambda f: fe_ddtv.denoise(f, fidelity="l1"), 0.6, 0),
}


@pytest.mark.parametrize("name", DEFAULTS)
def test_default_weights_follow_the_range_of_the_data(name):
    call, usual, power = DEFAULTS[name]
    weight = call(F).weight
    assert weight == pytest.approx(
        usual * np.ptp(picture(F.shape, sigma=0)) ** power, rel=0.35, abs=0
    )
    assert call(4095 * F + 500).weight == pytest.approx(4095**power * weight, rel=1e-6, abs=0)
    hot = F.copy()
    hot[7, 9], hot[30, 5] = 1e5, -1e4
    assert call(hot).weight == pytest.approx(weight, rel=0.05, abs=0)


def test_a_small_object_sets_the_range():
    clean = np.zeros((200, 200))
    clean[50:58, 90:98] = 1
    image = 300 + 1000 * clean + np.random.default_rng(0).normal(0, 30, clean.shape)
    assert np.array_equal(fe_ddtv.segment(image.astype("u2")).mask, clean)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("more", [{}, {"tv": "isotropic"}, {"fidelity": "l1", "bounds": (0, 1)}])
def test_masked_cells_part_the_image_as_its_border_would(comm, more):
    image = np.ma.array(F.copy())
    image[:, 20:22], image[:, :20] = np.nan, F[:, :20] + 0.1
    result = fe_ddtv.denoise(np.ma.masked_invalid(image), 0.4, rtol=1e-8, comm=comm, **more)
    assert result.u.mask[:, 20:22].all() and np.isnan(result.u.data[:, 20:22]).all()
    right = fe_ddtv.denoise(F[:, 22:], 0.4, rtol=1e-8, **more)
    if "fidelity" in more:
        left = fe_ddtv.denoise(F[:, :20] + 0.1, 0.4, rtol=1e-8, **more)
        assert result.energy == pytest.approx(left.energy + right.energy)
    else:
        np.testing.assert_allclose(result.u[:, 22:], right.u, atol=1e-3)


@pytest.mark.parametrize("where", ["a region", "scattered", "one channel"])
def test_the_automatic_weight_ignores_masked_values(where):
    f = picture((2, 150, 160), sigma=0.05)
    mask = np.zeros(f.shape, bool)
    mask[: 1 if where == "one channel" else 2, :, :70] = True
    if where == "scattered":
        mask[...] = np.random.default_rng(0).random(f.shape[1:]) < 0.2
    result = fe_ddtv.denoise(np.ma.array(np.where(mask, -9999, f), mask=mask), channel_axis=0)
    assert result.noise.sigma == pytest.approx([0.05, 0.05], rel=0.15) and result.converged
    assert (result.u.data[mask] == -9999).all() and result.u.min() > f.min()


def test_deblurring_and_segmentation_skip_masked_values():
    image, kernel = np.ma.array(np.where(HOLE, -9999, F), mask=HOLE), np.full((3, 3), 1 / 9)
    expected = fe_ddtv.deblur(F, kernel, data_weight=1.0 * ~HOLE)
    np.testing.assert_allclose(fe_ddtv.deblur(image, kernel).u[~HOLE], expected.u[~HOLE], atol=1e-6)
    mask = fe_ddtv.segment(F, data_weight=1.0 * ~HOLE).mask
    assert np.array_equal(fe_ddtv.segment(image).mask, mask & ~HOLE)
