import inspect

import numpy as np
import pytest
from skimage import data, restoration
from support.grids import picture
from support.norms import Doubled

import fe_ddtv
from fe_ddtv.compat import denoise_tv_chambolle
from fe_ddtv.problems.noise import noise_of
from fe_ddtv.regularisers import Isotropic


def noisy(clean, sigma, seed=0):
    return clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)


def loss(clean, f, **keywords):
    """The decibels by which the automatic weight falls short of the best one."""
    chosen = fe_ddtv.denoise(f, rtol=1e-3, **keywords)
    keywords.pop("sigma", None)
    weights = chosen.weight * 2 ** np.linspace(-1, 1, 9)
    errors = [
        np.mean((fe_ddtv.denoise(f, w, rtol=1e-3, **keywords).u - clean) ** 2) for w in weights
    ]
    return 10 * np.log10(np.mean((chosen.u - clean) ** 2) / min(errors))


@pytest.mark.parametrize(
    "sigma, tv", [(0.02, "anisotropic"), (0.05, "isotropic"), (0.2, "anisotropic")]
)
def test_within_a_third_of_a_decibel_of_the_best_weight(sigma, tv):
    clean = data.camera() / 255
    assert loss(clean, noisy(clean, sigma), tv=tv) < 0.3


@pytest.mark.parametrize(
    "clean, keywords",
    [
        (picture((40, 44, 48), sigma=0), {"spacing": (2, 1, 1)}),
        (np.random.default_rng(1).random(400).repeat(50), {}),
        (data.astronaut()[:200, 100:300] / 255, {"channel_axis": -1, "tv": "isotropic"}),
        (data.camera()[100:200, 200:300] / 255, {"sigma": 0.1, "spacing": 0.01}),
    ],
    ids=["volume", "signal", "colour", "known sigma"],
)
def test_other_data(clean, keywords):
    assert loss(clean, noisy(clean, 0.1), **keywords) < 0.3


CLEAN = picture((120, 130), sigma=0)
F = noisy(CLEAN, 0.05)


@pytest.mark.parametrize("scale, offset", [(255, 0), (1e-100, 0), (1e100, 0), (3, -1e6)])
def test_the_weight_follows_the_scale_and_ignores_the_offset(scale, offset):
    expected = abs(scale) * fe_ddtv.denoise(F).weight
    assert fe_ddtv.denoise(scale * F + offset).weight / expected == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("imaginary_noise", [0, 0.02, 0.05])
def test_the_weight_of_complex_data_ignores_its_phase_and_offset(imaginary_noise):
    z = F + 1j * noisy(0 * F, imaginary_noise, seed=1)
    z[7, 9] = 1e4j
    expected = fe_ddtv.denoise(z)
    for phase, offset, rtol in [(0.5, 0, 1e-4), (2, 0, 1e-4), (4, 30 - 8j, 1e-2)]:
        result = fe_ddtv.denoise(z * np.exp(1j * phase) + offset)
        assert result.weight == pytest.approx(expected.weight, rel=rtol)


@pytest.mark.parametrize("value", [5, 1e6])
def test_hot_pixels_hardly_move_it(value):
    usual = fe_ddtv.denoise(F)
    for seed in range(8):
        hot = F.copy()
        hot.flat[np.random.default_rng(seed).choice(F.size, 12)] = value
        result = fe_ddtv.denoise(hot)
        assert result.noise.sigma == pytest.approx(usual.noise.sigma, rel=0.05)
        assert result.weight == pytest.approx(usual.weight, rel=0.2)


def test_the_reported_weight_is_the_one_that_was_solved_for():
    result = fe_ddtv.denoise(F, "auto")
    np.testing.assert_array_equal(result.u, fe_ddtv.denoise(F, result.weight).u)
    assert (
        fe_ddtv.denoise(F, sigma=0.02).weight < result.weight < fe_ddtv.denoise(F, sigma=0.1).weight
    )


@pytest.mark.parametrize(
    "f", [np.ones((9, 9)), np.ones((1, 1)), np.eye(4).repeat(9, 0).repeat(9, 1)]
)
def test_data_without_noise_is_left_alone(f):
    result = fe_ddtv.denoise(f)
    assert result.weight == 0 and result.converged
    np.testing.assert_array_equal(result.u, f)


@pytest.mark.parametrize(
    "shape", [(2,), (1, 7), (2, 2), (5, 1, 2), (2, 300), (2, 2, 2), (3, 2, 4, 5)]
)
def test_tiny_and_thin_data_get_a_weight(shape):
    result = fe_ddtv.denoise(noisy(np.zeros(shape), 1))
    assert result.converged and 0 < result.weight < np.inf


def test_padding_and_clipping_do_not_hide_the_noise():
    flat = noisy(np.full((200, 200), 0.5), 0.1)
    assert noise_of(np.pad(flat, 100)[None]).sigma == pytest.approx(0.1, rel=0.06)
    dark = noisy(np.zeros((200, 200)), 0.1, seed=1)
    assert noise_of(np.hstack([flat, dark]).clip(0, 1)[None]).sigma == pytest.approx(0.1, rel=0.06)


@pytest.mark.parallel([2, 4])
def test_the_same_weight_on_any_number_of_ranks(comm):
    f, options = picture((530, 490)), {"ddtv_stop": "none", "ddtv_max_it": 0}
    one = fe_ddtv.denoise(f, solver_parameters=options)
    assert fe_ddtv.denoise(f, solver_parameters=options, comm=comm).weight == one.weight > 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sigma", [None, 0.2])
def test_firedrake_chooses_the_weight_of_arrays_at_each_solve(sigma):
    from firedrake import Function

    image = picture((24, 32))
    f = fe_ddtv.to_function(image, fe_ddtv.PixelMesh(image.shape))
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(f), Function(f.function_space()), sigma=sigma)
    solver = fe_ddtv.TVSolver(problem)
    assert solver.solve().weight == fe_ddtv.denoise(image, sigma=sigma).weight
    f.assign(3 * f)
    assert solver.solve().weight == fe_ddtv.denoise(3 * image, sigma=sigma).weight


@pytest.mark.parallel([1, 2])
def test_a_general_mesh_gets_a_good_weight_on_any_number_of_ranks(comm):
    import firedrake as fd

    def solve(comm, factors=()):
        mesh = fd.UnitSquareMesh(30, 30, comm=comm)
        V, (x, y) = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)
        clean = fd.Function(V).interpolate(fd.conditional(x * x + y * y < 0.5, 1, 0.3 * x))
        column, row = (np.rint(90 * fd.Function(V).interpolate(c).dat.data_ro) for c in (x, y))
        f, u = clean.copy(deepcopy=True), fd.Function(V)
        f.dat.data[:] += noisy(np.zeros((90, 90)), 0.1)[column.astype(int), row.astype(int)]
        problem = fe_ddtv.TVProblem(fe_ddtv.L2(f), u)
        solver = fe_ddtv.TVSolver(problem, solver_parameters={"ddtv_rtol": 1e-3})
        weight, errors = solver.solve().weight, []
        for factor in factors:
            solver.problem.weight = factor * weight
            solver.solve()
            errors.append(np.mean((u.dat.data_ro - clean.dat.data_ro) ** 2))
        return weight, errors

    weight, errors = solve(fd.COMM_SELF, (1, 0.5, 0.7, 1.4, 2))
    assert 10 * np.log10(errors[0] / min(errors)) < 0.3
    assert solve(comm)[0] == pytest.approx(weight, rel=1e-3)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"weight": 0.1, "sigma": 0.1}, "either a weight or sigma"),
        ({"weight": "auto", "fidelity": "l1"}, "for L2 denoising"),
        ({"sigma": 0.1, "data_weight": 2}, "for L2 denoising"),
        ({"weight": "best"}, "must be a number"),
        ({"sigma": -1}, "sigma must be finite"),
        ({"sigma": [0.1, 0.2]}, "one number"),
        ({"sigma": 25}, "count from 0 to 1"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fe_ddtv.denoise(F, **keywords)


def test_a_regulariser_object_gets_the_weight_of_its_name():
    weights = [fe_ddtv.denoise(F, tv=tv).weight for tv in (Isotropic(), "isotropic", "anisotropic")]
    assert weights[0] == weights[1] != weights[2]


@pytest.mark.parametrize("keywords", [{}, {"weight": "auto"}, {"sigma": 0.1}])
def test_a_regulariser_of_your_own_has_no_automatic_weight(keywords):
    with pytest.raises(ValueError, match="no automatic weight for Doubled"):
        fe_ddtv.denoise(F, tv=Doubled(), **keywords)


def test_compat_has_the_signature_of_scikit_image():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]
        for function in (denoise_tv_chambolle, restoration.denoise_tv_chambolle)
    )
    assert ours == theirs


@pytest.mark.parametrize(
    "shape, channel_axis, dtype",
    [
        ((12, 14), None, "f8"),
        ((12, 14), None, "f2"),
        ((12, 14), None, "?"),
        ((12, 14), None, "u1"),
        ((8, 9, 3), None, "i2"),
        ((8, 9, 3), -1, "f4"),
        ((6, 2, 1, 7), 1, "i4"),
    ],
)
def test_compat_gives_what_scikit_image_converges_to(shape, channel_axis, dtype):
    image, dtype = picture(shape).clip(0, 1), np.dtype(dtype)
    if dtype.kind in "ui":
        image = image * np.iinfo(dtype).max
    image = (image > 0.5 if dtype.kind == "b" else image).astype(dtype)
    ours = denoise_tv_chambolle(image, 0.08, 1e-6, 2000, channel_axis=channel_axis)
    theirs = restoration.denoise_tv_chambolle(image, 0.08, 0, 2000, channel_axis=channel_axis)
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_compat_warns_only_of_a_visible_gap(recwarn):
    denoise_tv_chambolle(F, eps=1e-6, max_num_iter=50)
    assert not recwarn
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="max_num_iter"):
        denoise_tv_chambolle(F, max_num_iter=2)
