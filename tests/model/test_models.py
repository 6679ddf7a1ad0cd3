"""The separable models on arrays: against CVXPY, on ranks, on photographs, and on bad input."""

import numpy as np
import pytest
from support.grids import divergence, picture
from support.models import CASES, ShiftedHuber, assert_truthful, solve, stated

import fe_ddtv
from fe_ddtv.fidelities import proximal_points, term_of

SUBSTRUCTURING = "primal_dual_substructuring"
SOLVES = [(name, "auto") for name in CASES]
SOLVES += [(name, SUBSTRUCTURING) for name in CASES if name not in ("l1", "signal", "own")]
F = picture((14, 11))


def options(method, **more):
    return {"ddtv": {"type": method, "subdomains": 4, **more}}


@pytest.mark.parametrize(("name", "method"), SOLVES)
def test_reaches_the_conic_solvers_energy_with_a_truthful_gap(name, method):
    result = solve(name, rtol=1e-5, solver_parameters=options(method))
    assert result.converged and result.gap <= 1e-5
    assert_truthful(result, name)


@pytest.mark.parallel(2)
def test_a_fault_in_one_ranks_cells_is_raised_on_both(comm):
    bad = np.ones_like(F)
    bad[-1, -1] = -1
    for keywords in [{"weight": bad}, {"data_weight": bad}, {"image": bad, "fidelity": "poisson"}]:
        with pytest.raises(ValueError, match="negative"):
            fe_ddtv.denoise(**{"image": F, "weight": 0.1} | keywords, comm=comm)


@pytest.mark.parametrize("name", ["l1 mask bounds", "inpainting", "poisson"])
@pytest.mark.parametrize("scale", [2.0**-70, 3e4, 1e30])
def test_any_scale_of_the_data_gives_the_scaled_answer(name, scale):
    case, degree = CASES[name], 2 if name == "inpainting" else 1
    scaled = {"image": case["image"] * scale, "weight": case["weight"] * scale ** (degree - 1)}
    if "bounds" in case:
        scaled["bounds"] = tuple(scale * end for end in case["bounds"])
    result, best = solve(name, **scaled), stated(name)[1]
    assert result.energy / scale**degree == pytest.approx(best, rel=1e-4)
    assert result.iterations <= 2 * solve(name).iterations


def test_a_large_offset_and_a_tiny_data_weight_change_nothing():
    case = CASES["l1 mask bounds"]
    moved = {"image": case["image"] + 1e6, "bounds": (1e6 + 0.1, 1e6 + 0.6)}
    result = solve("l1 mask bounds", **moved, data_weight=1e-20, weight=0.3e-20)
    assert result.energy * 1e20 == pytest.approx(stated("l1 mask bounds")[1], rel=1e-4)
    assert 0.29e-20 < max(abs(part).max() for part in result.p) <= 0.3e-20


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("level", [30, 1e6])
def test_channels_at_different_levels_are_filled_in_as_fast_as_at_one(level, fidelity, comm):
    f = np.stack([F, picture(F.shape, 1)])
    missing = np.random.default_rng(0).random(F.shape) < 0.3
    given = {"tv": "isotropic", "fidelity": fidelity, "channel_axis": 0, "comm": comm}
    given["solver_parameters"] = {"ddtv_precision": "double"}
    best = fe_ddtv.inpaint(f, missing, 0.4, rtol=1e-7, **given)
    alike = fe_ddtv.inpaint(f, missing, 0.4, **given)
    apart = fe_ddtv.inpaint(f + np.reshape([level, 0], (2, 1, 1)), missing, 0.4, **given)
    assert apart.converged and apart.iterations <= 2 * alike.iterations
    for record in apart.history:
        assert record.energy * (1 - record.gap) <= best.energy * (1 + 1e-8)
    assert apart.energy == pytest.approx(best.energy, rel=1e-4)


def test_a_huge_weight_leaves_the_median_and_no_weight_the_data():
    f = F[:13]
    np.testing.assert_allclose(fe_ddtv.denoise(f, 1e6, fidelity="l1").u, np.median(f), atol=0.01)
    np.testing.assert_array_equal(fe_ddtv.denoise(f, 0, fidelity="l1").u, f)


def test_bounds_beyond_the_data_and_a_single_known_pixel_give_constants():
    assert (fe_ddtv.denoise(F, fidelity="l1", bounds=(5.1, None)).u == 5.1).all()
    assert (fe_ddtv.inpaint(F, F[3, 4] != F).u == F[3, 4]).all()


def test_what_lies_under_the_mask_is_ignored():
    missing, expected = CASES["inpainting"]["missing"], solve("inpainting").u
    for image, mask in [
        (np.where(missing, np.inf, F), missing.astype(np.uint8) * 255),
        (np.where(missing, np.nan, F), None),
        (np.ma.masked_array(F, missing), None),
    ]:
        np.testing.assert_array_equal(fe_ddtv.inpaint(image, mask, 0.02).u, expected)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channels_stay_on_their_axis_and_anisotropic_tv_keeps_them_apart(axis):
    planes = [picture((14, 11), seed) for seed in range(3)]
    result = fe_ddtv.denoise(np.stack(planes, axis), 0.1, channel_axis=axis, rtol=1e-5)
    for k, f in enumerate(planes):
        u, p = result.u.take(k, axis), [part.take(k, axis) for part in result.p]
        np.testing.assert_allclose(u, fe_ddtv.denoise(f, 0.1, rtol=1e-5).u, atol=5e-3)
        np.testing.assert_allclose(u, f + divergence(p), atol=1e-2)


def test_estimated_means_are_those_of_the_phases():
    truth = picture((40, 40), sigma=0) > 0.45
    f = np.where(truth, 0.6, 0.3) + np.random.default_rng(0).normal(0, 0.2, truth.shape)
    result = fe_ddtv.segment(f, 0.05)
    assert (result.mask == truth).mean() > 0.95
    assert result.means == pytest.approx([f[~result.mask].mean(), f[result.mask].mean()], abs=1e-3)
    assert [result.history[k].iteration for k in (0, -1)] == [0, result.iterations]
    given = fe_ddtv.segment(f, 0.05, means=result.means)
    assert result.energy == pytest.approx(given.energy, rel=1e-4)
    assert not fe_ddtv.segment(np.full((5, 6), 0.5)).mask.any()


def test_a_float32_answer_keeps_bounds_that_float32_cannot_hold():
    case = CASES["l1 mask bounds"]
    result = solve("l1 mask bounds", image=case["image"].astype(np.float32), bounds=(0.35, 0.6))
    assert result.u.dtype == np.float32 and result.converged
    assert 0.35 <= float(result.u.min()) < 0.3501 and 0.5999 < float(result.u.max()) <= 0.6


def test_l1_beats_l2_on_salt_and_pepper():
    from skimage import data, metrics, util

    clean = data.camera()[64:256, 160:352] / 255
    f = util.random_noise(clean, "s&p", rng=0, amount=0.2)

    def psnr(**keywords):
        return metrics.peak_signal_noise_ratio(clean, fe_ddtv.denoise(f, **keywords).u)

    assert psnr(fidelity="l1") > 3 + max(psnr(weight=w) for w in (0.1, 0.2, 0.3, 0.5))


class Unfit(ShiftedHuber):
    @staticmethod
    def conjugate(z, f):
        return z * f


class Infinite(ShiftedHuber):
    @staticmethod
    def conjugate(z, f):
        return np.inf


class Partial(fe_ddtv.Fidelity):
    value = ShiftedHuber.value


@pytest.mark.parametrize(
    ("call", "keywords", "message"),
    [
        ("inpaint", {"missing": F.T > 0}, r"missing has shape \(11, 14\), but must have \(14, 11"),
        ("inpaint", {"missing": F < 9}, "every cell is missing"),
        ("inpaint", {"missing": 0.5}, "missing must be an array"),
        ("inpaint", {"image": F + np.nan, "missing": F > 0.5}, "not marked as missing"),
        ("denoise", {"weight": F[:3]}, "weight has shape"),
        ("denoise", {"weight": F * np.nan}, "weight must be finite"),
        ("denoise", {"data_weight": F[0]}, "data_weight has shape"),
        ("denoise", {"data_weight": 0}, "no data is left"),
        ("denoise", {"fidelity": "poisson"}, "cannot be negative"),
        ("denoise", {"image": F**2, "fidelity": "poisson", "bounds": (-1, 0)}, "above 0"),
        ("denoise", {"fidelity": "l3"}, "bad value 'l3' for fidelity"),
        ("denoise", {"fidelity": Unfit}, "do not fit together"),
        ("denoise", {"fidelity": Infinite}, "do not fit together"),
        ("denoise", {"fidelity": Partial}, "must define prox and conjugate"),
        ("denoise", {"bounds": (1, 0)}, "crossed"),
        ("denoise", {"bounds": (0, np.nan)}, "no finite value"),
        ("denoise", {"bounds": 1}, "two numbers"),
        ("denoise", {"channel_axis": 2}, "channel_axis is 2"),
        ("denoise", {"initial": F * np.inf}, "initial holds NaN or infinity"),
        ("segment", {"means": (0.5, 0.5)}, "different"),
        ("segment", {"means": (0, 1, 2)}, "two numbers"),
        ("segment", {"solver_parameters": options("fista")}, f"can: auto, .*{SUBSTRUCTURING}"),
    ],
)
def test_bad_input_is_named(call, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(fe_ddtv, call)(**{"image": F, "weight": 0.1} | keywords)


def test_a_likely_colour_image_without_channel_axis_gets_a_warning(recwarn):
    case = {"image": picture((6, 7, 3)), "weight": np.full((6, 7, 3), 0.1)}
    with pytest.warns(UserWarning, match="treated as a volume"):
        fe_ddtv.denoise(**case)
    fe_ddtv.denoise(**case, spacing=(1, 1, 1))
    assert not recwarn


@pytest.mark.parametrize("kind", [fe_ddtv.L2, fe_ddtv.L1, fe_ddtv.Poisson])
def test_a_built_in_fidelity_has_the_functions_of_a_users(kind):
    for v, tau, f in [(0.3, 0.5, 1.0), (4.0, 0.2, 2.0), (-1.0, 2.0, 0.5), (0.7, 1, 0)]:
        u = kind.prox(v, tau, f)
        z = round((v - u) / tau, 12)
        assert kind.value(u, f) + kind.conjugate(z, f) == pytest.approx(z * u)


def test_a_users_fidelity_may_use_arrays_and_call_other_compiled_functions():
    import numba

    @numba.njit
    def clipped(x, limit):
        return np.sort(np.array([limit, x, -limit]))[1]

    class Distance(fe_ddtv.L1):
        @staticmethod
        def prox(v, tau, f):
            return v - clipped(v - f, tau)

    near = proximal_points(term_of(Distance), 0.5, 0.1, F, None)
    np.testing.assert_allclose(near, np.clip(F, 0.4, 0.6))
