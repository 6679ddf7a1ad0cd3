"""A member of a batch behaves as it does alone."""

import pickle

import numpy as np
import pytest
from support.grids import picture
from support.operators import assert_optimal, statement

import fe_ddtv

SHAPE = (24, 20)
F = np.array([picture(SHAPE, seed) for seed in range(3)])
HOLES = np.random.default_rng(0).random(SHAPE) < 0.4
KERNEL = np.array([[0.1, 0.7, 0.2]])
LEVELS = np.array([0, 100, -3e4])[:, None, None]
SCALES = np.array([1, 1e-4, 50])[:, None, None]


def assert_as_alone(result, alone, rtol=1e-4):
    """The members have the energies of their own solves, and take about as many iterations."""
    assert result.converged and result.gap <= rtol
    assert result.energy == pytest.approx(sum(one.energy for one in alone), rel=2 * rtol)
    assert result.iterations <= 2 * max(one.iterations for one in alone)
    for u, one in zip(result.u, alone, strict=True):
        assert np.abs(u - one.u).mean() <= 0.02 * np.abs(one.u - one.u.mean()).max() + 1e-12


CALLS = {
    "denoise": fe_ddtv.denoise,
    "l1": lambda f, **more: fe_ddtv.denoise(f, fidelity="l1", **more),
    "data weight": lambda f, **more: fe_ddtv.denoise(f, data_weight=1.0 + HOLES, **more),
    "masked": lambda f, **more: fe_ddtv.denoise(np.ma.array(f, mask=HOLES | (f != f)), **more),
    "inpaint": lambda f, **more: fe_ddtv.inpaint(f, HOLES, **more),
    "complex": lambda f, **more: fe_ddtv.inpaint(f * np.exp(2j), HOLES, **more),
    "deblur": lambda f, **more: fe_ddtv.deblur(f, KERNEL, **more),
    "segment": fe_ddtv.segment,
}


@pytest.mark.parametrize("name", CALLS)
def test_each_member_has_its_own_level_scale_and_default_weight(name):
    image = np.array([*(F * SCALES + LEVELS * SCALES), np.full(SHAPE, 0.3), np.full(SHAPE, 0.7)])
    result = CALLS[name](image, axes=(1, 2))
    alone = [CALLS[name](f) for f in image]
    assert_as_alone(result, alone)
    weights = np.broadcast_to(result.weight, (5, 1, 1)).ravel()
    assert weights[:3] == pytest.approx([one.weight for one in alone[:3]])


@pytest.mark.parametrize("name", ["denoise", "l1", "inpaint", "complex"])
def test_baselines_and_a_hot_pixel_cost_no_iterations(name):
    image = np.concatenate([F, F[:, ::-1], F + LEVELS / 30])
    image[1, 3, 4] = 1e6
    weight = 0.6 if name == "l1" else 0.05
    result = CALLS[name](image, weight=weight, axes=(1, 2))
    assert_as_alone(result, [CALLS[name](f, weight=weight) for f in image])


def test_each_channel_has_its_own_level():
    colours = np.moveaxis(F, 0, -1)
    image = np.array([colours + (0, 0, 40), colours + (40, 0, 0)])
    how = {"missing": HOLES, "weight": 0.02, "channel_axis": -1}
    result = fe_ddtv.inpaint(image, axes=(1, 2), **how)
    assert_as_alone(result, [fe_ddtv.inpaint(f, **how) for f in image])


@pytest.mark.parametrize(
    "shape", [(1, 24, 20), (24, 1, 20), (480, 1), (1, 480), (1, 1), (1, 1, 1, 480)]
)
def test_members_with_axes_of_one_cell(shape):
    image = F.reshape(3, -1)[:, : np.prod(shape)].reshape(3, *shape)
    axes = range(1, image.ndim)
    result = fe_ddtv.denoise(image, 0.1, axes=axes)
    assert_as_alone(result, [fe_ddtv.denoise(f, 0.1) for f in image])
    assert fe_ddtv.denoise(image, 0.1, axes=axes, initial=result).iterations == 0
    assert fe_ddtv.denoise(image, axes=axes).converged


@pytest.mark.parametrize("form", [np.array, list, lambda x: np.reshape(x, (3, 1, 1))])
@pytest.mark.parametrize(
    "name, argument, values",
    [
        ("denoise", "weight", [0.05, 0.1, 0.0]),
        ("denoise", "sigma", [0.05, 0.1, 0.12]),
        ("l1", "data_weight", [1.0, 1.5, 30.0]),
        ("inpaint", "smoothing", [1e-3, 0.0, 1e-3]),
        ("deblur", "weight", [0.01, 0.02, 0.1]),
        ("segment", "weight", [0.01, 0.02, 0.1]),
    ],
)
def test_a_number_for_each_member(name, argument, values, form):
    shared = {"weight": 0.02} if argument == "smoothing" else {}
    result = CALLS[name](F, axes=(1, 2), **{argument: form(values)}, **shared)
    alone = [CALLS[name](f, **{argument: x}, **shared) for f, x in zip(F, values, strict=True)]
    assert_as_alone(result, alone)


def test_bounds_spacings_kernels_and_means_for_each_member():
    highs = [0.5, 0.9, 0.5]
    spacings = [(1, 2), (1, 1), (0.5, 3)]
    kernels = np.array([KERNEL, KERNEL[:, ::-1], [[0, 1, 0]]])
    means = [(0.1, 0.8), (0.6, 0.2), (0.3, 0.5)]
    for call, name, values, each in [
        (fe_ddtv.denoise, "bounds", (0.2, highs), [(0.2, high) for high in highs]),
        (fe_ddtv.denoise, "spacing", spacings, spacings),
        (fe_ddtv.deblur, "kernel", kernels, kernels),
        (fe_ddtv.segment, "means", means, means),
    ]:
        result = call(F, weight=0.05, axes=(1, 2), **{name: values})
        alone = [call(f, weight=0.05, **{name: x}) for f, x in zip(F, each, strict=True)]
        assert_as_alone(result, alone)
    assert np.array_equal(result.means, means)


def test_weights_per_member_are_those_of_the_conic_solver():
    """The members lie between the differenced axes, which are named backwards."""
    image = np.moveaxis(F[:, :7, :6] * np.exp(1j * F[::-1, :7, :6]), 0, 1)
    weights = np.array([0.05, 0.08, 0.1])
    result = fe_ddtv.denoise(image, weights, axes=(2, 0), spacing=(2, 1), rtol=1e-6)
    faces = [np.broadcast_to(weights[:, None], shape) for shape in [(8, 3, 6), (7, 3, 7)]]
    faces.insert(1, np.zeros((7, 4, 6)))
    assert_optimal(result, image, None, tuple(faces), spacing=(1, 1, 2))


@pytest.mark.parametrize("channel_axis", [0, -1])
def test_the_arrays_of_one_member_serve_all(channel_axis):
    rng = np.random.default_rng(0)
    first = np.moveaxis(F, 0, channel_axis)
    members = [first, first[::-1], 1 - first, first**2]
    faces = (rng.uniform(0, 0.2, (25, 20)), rng.uniform(0, 0.2, (24, 21)))
    own_faces = tuple(np.stack([w, w / 2, w / 3], channel_axis) for w in faces)
    axes = (2, 3) if channel_axis == 0 else (1, 2)
    for how in [
        {"weight": faces, "data_weight": 1 + rng.random(first.shape)},
        {"weight": own_faces, "data_weight": 1.0 + HOLES},
        {"weight": 0.05 + HOLES / 10, "initial": first},
        {"weight": 0.1, "initial": fe_ddtv.denoise(first, 0.09, channel_axis=channel_axis)},
    ]:
        result = fe_ddtv.denoise(members, channel_axis=channel_axis % 3 + 1, axes=axes, **how)
        alone = [fe_ddtv.denoise(f, channel_axis=channel_axis, **how) for f in members]
        assert_as_alone(result, alone)


def test_a_deblurred_batch_resumes_with_its_multipliers():
    image = np.ma.array(F, mask=np.broadcast_to(HOLES, F.shape))
    first = fe_ddtv.deblur(image, KERNEL, [0.01, 0.02, 0.03], axes=(1, 2))
    first = pickle.loads(pickle.dumps(first))
    again = fe_ddtv.deblur(image, KERNEL, first.weight, axes=(1, 2), initial=first, rtol=2e-4)
    assert again.iterations == 0


@pytest.mark.parametrize("factor", [1, np.exp(1j)])
def test_the_automatic_weight_of_short_signals_ignores_their_baselines(factor):
    rng = np.random.default_rng(0)
    clean = rng.random((600, 3)).repeat(7, axis=1)
    noisy = clean + rng.normal(0, 0.1, clean.shape)
    baselines = 50 * rng.normal(size=(600, 1))
    level = fe_ddtv.denoise(factor * noisy, axes=1)
    shifted = fe_ddtv.denoise(factor * noisy + baselines, axes=1)
    assert shifted.weight == pytest.approx(level.weight, rel=0.15)
    assert np.std(shifted.u - baselines - factor * clean) < 0.075


def test_members_with_other_noise_get_other_weights_which_can_be_passed_again():
    rng = np.random.default_rng(0)
    clean = picture((120, 130), sigma=0)
    white = [clean + rng.normal(0, sigma, clean.shape) for sigma in (0.02, 0.02, 0.3)]
    counts = rng.poisson(60 * clean.clip(0.02)) / 60
    image = np.array([*white, counts, counts + 9])
    result = fe_ddtv.denoise(image, axes=(1, 2))
    alone = [fe_ddtv.denoise(f) for f in image]
    assert result.weight[0] == result.weight[1]
    for u, one, offset in zip(result.u, alone, [0, 0, 0, 0, 9], strict=True):
        assert np.std(u - offset - clean) < 1.2 * np.std(one.u - offset - clean)
    assert np.all(result.strength[:3] == 1)
    np.testing.assert_allclose(result.strength[3:], [alone[3].strength] * 2, rtol=1e-3)
    again = fe_ddtv.denoise(image, result.weight, sigma=result.noise, axes=(1, 2))
    assert np.array_equal(again.u, result.u)


@pytest.mark.filterwarnings("ignore::fe_ddtv.ConvergenceWarning")
@pytest.mark.parametrize("max_it", [0, 7, 45, 60, 100])
def test_max_it_covers_all_solves_of_a_member(max_it):
    image = np.random.default_rng(0).random((30, 8, 8)) * np.geomspace(1, 0.01, 30)[:, None, None]
    how = {"solver_parameters": {"ddtv_max_it": max_it}, "rtol": 1e-6}
    for result in (
        fe_ddtv.denoise(image, 0.05, axes=(1, 2), **how),
        fe_ddtv.segment(F[0] + picture(SHAPE, 5), 0.2, **how),
    ):
        assert result.history[-1].iteration <= result.iterations <= max_it
        assert result.converged or (result.reason, result.iterations) == ("max_it", max_it)


def test_only_a_member_that_misses_its_gap_is_an_error():
    options = {"ddtv_error_if_not_converged": True}
    done = fe_ddtv.denoise(F, 0.1, axes=(1, 2), solver_parameters=options)
    options["ddtv_max_it"] = 0
    how = {"axes": (1, 2), "solver_parameters": options}
    assert fe_ddtv.denoise(F, 0.1, initial=done, rtol=1.01 * done.gap, **how).converged
    with pytest.raises(fe_ddtv.ConvergenceError, match="max_it"):
        fe_ddtv.denoise(F, 0.1, **how)


@pytest.mark.parametrize("level, converges", [(10, True), (1e6, False)])
@pytest.mark.filterwarnings("ignore::fe_ddtv.ConvergenceWarning")
def test_the_energy_and_the_gap_are_those_of_a_narrower_out(level, converges):
    image = F[:, :10, :9] + [[[level]], [[level]], [[0]]]
    out = np.zeros(image.shape, np.float32)
    result = fe_ddtv.denoise(image, 0.1, axes=(1, 2), out=out)
    total = 0
    for f, u in zip(image, out, strict=True):
        energy, _, x = statement(f, None, f.shape, 0.1)
        x.value = u.reshape(-1, 1).astype(float)
        total += energy.value
        assert energy.value * (1 - result.gap) <= fe_ddtv.denoise(f, 0.1, rtol=1e-9).energy
    assert result.energy == pytest.approx(total, rel=1e-7)
    assert result.converged == converges


@pytest.mark.parallel([2, 3])
def test_ranks_share_unlike_members_in_short_messages(comm, monkeypatch):
    monkeypatch.setattr("fe_ddtv.parallel.communicator.MOST_ITEMS", 100)
    image = np.ma.array(F * SCALES * 1j + LEVELS)
    image[2, HOLES] = np.ma.masked
    one = fe_ddtv.denoise(image, axes=(1, 2))
    shared = fe_ddtv.denoise(image, axes=(1, 2), comm=comm)
    assert np.array_equal(shared.weight, one.weight)
    assert np.array_equal(shared.u.mask, image.mask)
    for ours, theirs in zip((shared.u, *shared.p), (one.u, *one.p), strict=True):
        assert np.array_equal(ours, theirs)
    with pytest.raises(ValueError, match="not negative"):
        fe_ddtv.denoise(F, [0.1, 0.1, -1], axes=(1, 2), comm=comm)


@pytest.mark.parametrize(
    "call, keywords, message",
    [
        (fe_ddtv.denoise, {"weight": [0.1, 0.2]}, "weight has shape"),
        (fe_ddtv.denoise, {"weight": [0.1, np.nan, 0.1]}, "must be finite"),
        (fe_ddtv.denoise, {"sigma": [0.1, 0.2]}, "one for each problem"),
        (fe_ddtv.denoise, {"bounds": (F, None)}, "one for each problem"),
        (fe_ddtv.denoise, {"bounds": ([0, 2, 0], 1)}, "crossed"),
        (fe_ddtv.denoise, {"weight": (F, F)}, "one longer"),
        (fe_ddtv.deblur, {"kernel": np.ones((2, 3, 3))}, "kernels for"),
        (fe_ddtv.segment, {"means": np.eye(2)}, "a pair for each problem"),
        (fe_ddtv.inpaint, {"missing": [[[0]], [[1]], [[0]]], "weight": 0.1}, "no data is left"),
    ],
)
def test_bad_input(call, keywords, message):
    with pytest.raises(ValueError, match=message):
        call(F, axes=(1, 2), **keywords)
