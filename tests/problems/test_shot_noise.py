"""The automatic weight for counts, and for L2 denoising of the skewed noise of few photons."""

import pickle

import numpy as np
import pytest
from skimage import data

import fe_ddtv

CAMERA = data.camera()[100:196, 200:296] / 255
COUNTS = np.random.default_rng(0).poisson(50 * CAMERA).astype(float)
ROW, COLUMN = np.mgrid[:128, :128]
BLOB = 20 * np.exp(-((ROW - 100) ** 2 + (COLUMN - 100) ** 2) / 300)


def poisson(image, weight=None, **keywords):
    return fe_ddtv.denoise(image, weight, fidelity="poisson", rtol=1e-3, **keywords)


def decibels(u, clean):
    return 10 * np.log10(np.mean((u - clean) ** 2))


KINDS = {
    "under a photon": (0.8 * CAMERA, {}),
    "dim": (5 * CAMERA, {}),
    "bright": (2000 * CAMERA, {}),
    "isotropic": (50 * CAMERA, {"tv": "isotropic"}),
    "sharp edges on black": (200 * data.shepp_logan_phantom()[::2, ::2], {}),
    "channels": (np.stack([20 * CAMERA, 60 * CAMERA.T]), {"channel_axis": 0}),
    "volume": (np.stack([20 * CAMERA[k : k + 32, :32] for k in range(12)]), {}),
    "signal": (100 * np.random.default_rng(1).random(60).repeat(50), {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_counts_get_nearly_the_best_weight(kind):
    clean, keywords = KINDS[kind]
    counts = np.random.default_rng(0).poisson(clean)
    result = poisson(counts, **keywords)
    others = [poisson(counts, k * result.weight, **keywords).u for k in (0.35, 0.6, 1.6, 2.8)]
    error = decibels(result.u, clean)
    assert error < min(decibels(u, clean) for u in others) + 0.3
    assert error < decibels(counts, clean) - 1


def test_the_weight_lies_among_the_trials_and_repeats_the_solve():
    result = pickle.loads(pickle.dumps(poisson(COUNTS)))
    weights, scores = np.transpose(result.trials)
    assert 3 <= len(weights) <= 6
    assert result.weight == pytest.approx(weights[scores.argmin()], rel=0.2)
    assert result.noise.sigma == pytest.approx([np.sqrt(COUNTS.mean())], rel=0.1)
    assert np.array_equal(poisson(COUNTS, result.weight).u, result.u)
    assert poisson(COUNTS, "auto").weight == result.weight
    assert poisson(COUNTS, sigma=result.noise).weight == result.weight


SPOTS = np.random.default_rng(1).random(COUNTS.shape) < 0.002
ALIKE = {
    "8 bits": (COUNTS.astype("u1"), {}, 1),
    "16 bits with a gain": (7 * COUNTS.astype("u2"), {}, 1),
    "huge": (np.float32(1e25 * COUNTS), {}, 1),
    "bounds": (COUNTS, {"bounds": (1, 45)}, 1),
    "smoothing": (COUNTS, {"smoothing": 0.01}, 1),
    "spacing": (COUNTS, {"spacing": 0.01}, 0.01),
    "data weight": (COUNTS, {"data_weight": 5}, 5),
    "hot pixels": (np.where(SPOTS, 65535, COUNTS), {}, 1),
    "masked": (np.ma.array(np.where(SPOTS, -1, COUNTS), mask=SPOTS), {}, 1),
}


@pytest.mark.parametrize("name", ALIKE)
def test_the_weight_depends_on_the_photons_alone(name):
    image, keywords, factor = ALIKE[name]
    expected = factor * poisson(COUNTS).weight
    assert poisson(image, **keywords).weight == pytest.approx(expected, rel=0.05)


def test_members_of_a_batch_choose_for_their_own_photons():
    stack = np.random.default_rng(0).poisson(np.multiply.outer([3, 50, 900], CAMERA))
    alone = [poisson(member).weight for member in stack]
    assert poisson(stack, axes=(1, 2)).weight.ravel() == pytest.approx(alone, rel=0.01)


@pytest.mark.parametrize("image", [np.zeros((9, 9)), np.full((9, 9), 3.0), np.ones((1, 1))])
def test_constant_counts_stay(image):
    assert np.array_equal(poisson(image).u, image)


@pytest.mark.parametrize(
    "image, keywords, message",
    [
        (COUNTS - 1e3, {}, "cannot be negative"),
        (np.where(SPOTS, np.inf, COUNTS), {}, "NaN or infinity"),
        (COUNTS, {"sigma": 3}, "sigma is no number"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_bad_counts(image, keywords, message):
    with pytest.raises(ValueError, match=message):
        poisson(image, **keywords)


@pytest.mark.parallel([2, 4])
def test_counts_get_the_same_weight_on_any_number_of_ranks(comm):
    image = ALIKE["hot pixels"][0]
    assert poisson(image, comm=comm).weight == poisson(image).weight


@pytest.mark.parallel([1, 2])
def test_a_function_of_pixels_gets_the_weight_of_its_array():
    from firedrake import Function

    f = fe_ddtv.to_function(COUNTS[:40, :40], fe_ddtv.PixelMesh((40, 40)))
    problem = fe_ddtv.TVProblem(fe_ddtv.Poisson(f), Function(f.function_space()))
    assert fe_ddtv.TVSolver(problem).solve().weight == poisson(COUNTS[:40, :40]).weight


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family, degree", [("DG", 0), ("CG", 1)])
def test_counts_on_a_general_mesh_get_a_good_weight(family, degree):
    import firedrake as fd

    mesh = fd.UnitSquareMesh(30, 30)
    V = fd.FunctionSpace(mesh, family, degree)
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, family, degree)).interpolate(mesh.coordinates)
    places = tuple(np.rint(90 * nodes.dat.data_ro.T).astype(int))
    clean = np.where(np.hypot(*np.indices((91, 91))) < 63.5, 30, 10)
    f = fd.Function(V)
    f.dat.data[:] = np.random.default_rng(0).poisson(clean)[places]
    u = fd.Function(V)
    problem = fe_ddtv.TVProblem(fe_ddtv.Poisson(f), u)
    solver = fe_ddtv.TVSolver(problem, solver_parameters={"ddtv_rtol": 1e-3})
    weight = solver.solve().weight
    errors = []
    for factor in (1, 0.5, 2):
        problem.weight = factor * weight
        solver.solve()
        errors.append(mesh.comm.allreduce(np.sum((u.dat.data_ro - clean[places]) ** 2)))
    assert 10 * np.log10(errors[0] / min(errors)) < 0.5


def exposed(clean, camera):
    """Return a picture of `clean` photons, in units of a photon."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(clean)
    if camera == "counter":
        return counts.astype(float)
    signal = rng.gamma(counts + 1e-9) if camera == "emccd" else counts
    return signal + rng.normal(0, 0.3, clean.shape)


DIM = {
    "emccd": (1 + BLOB, "emccd"),
    "scmos": (0.5 + BLOB, "scmos"),
    "mostly zeros": (0.05 + BLOB, "counter"),
    "small": (2 + BLOB[48:, 48:], "scmos"),
    "volume": (0.5 + np.multiply.outer(np.hanning(16), BLOB[::3, ::3]), "emccd"),
    "sharp edges": (1 + 600 * data.shepp_logan_phantom()[::2, ::2], "counter"),
}


@pytest.mark.parametrize("name", DIM)
def test_l2_leaves_no_speckle_on_a_dim_background(name):
    clean, camera = DIM[name]
    image = exposed(clean, camera)
    weights = np.std(image - clean) * np.geomspace(0.7, 5.6, 7)
    best = min(decibels(fe_ddtv.denoise(image, w, rtol=1e-3).u, clean) for w in weights)
    assert decibels(fe_ddtv.denoise(image, rtol=1e-3).u, clean) < best + 1


def test_shot_noise_is_found_whatever_the_gain_and_offset():
    image = exposed(*DIM["scmos"])
    noise = fe_ddtv.denoise(4 * image + 100, rtol=1e-2).noise
    levels = noise.sigma * np.interp([102, 160], noise.brightness[0], noise.levels[0])
    assert levels == pytest.approx(4 * np.sqrt(np.array([0.5, 15]) + 0.3**2), rel=0.15)
