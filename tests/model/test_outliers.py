"""A few extreme values or weights neither end a solve early nor slow it down."""

import math

import numpy as np
import pytest
from scipy import ndimage
from support.grids import picture
from support.models import ShiftedHuber, Statement

import fe_ddtv

SHAPE = (48, 56)
F, RNG = picture(SHAPE), np.random.default_rng(0)
SPOTS, SIGNS = RNG.random(SHAPE) < 0.005, RNG.choice([-1, 1], SHAPE)
HOLE = np.pad(np.ones((12, 12), bool), [(18, 18), (22, 22)])
COUNTS, SPARSE = RNG.poisson(20 * abs(F)) / 20, RNG.random(SHAPE) < 0.7
KERNEL = np.array([[0.0, 0.1], [0.1, 0.8]])
MODELS = {
    "l2": (fe_ddtv.denoise, F, {"weight": 0.1}),
    "automatic weight": (fe_ddtv.denoise, F, {}),
    "isotropic": (fe_ddtv.denoise, F, {"weight": 0.1, "tv": "isotropic"}),
    "bounds": (fe_ddtv.denoise, F, {"weight": 0.1, "bounds": (0.1, None)}),
    "l1": (fe_ddtv.denoise, F, {"weight": 0.4, "fidelity": "l1"}),
    "poisson": (fe_ddtv.denoise, COUNTS, {"fidelity": "poisson"}),
    "hole": (fe_ddtv.inpaint, F, {"missing": HOLE, "weight": 0.01}),
    "sparse": (fe_ddtv.inpaint, F, {"missing": SPARSE, "tv": "isotropic", "weight": 0.01}),
    "segmentation": (fe_ddtv.segment, F, {"means": (0.1, 0.7), "weight": 0.05}),
    "estimated means": (fe_ddtv.segment, F, {"weight": 0.05}),
    "l1 deblurring": (fe_ddtv.deblur, F, {"kernel": KERNEL, "weight": 0.4, "fidelity": "l1"}),
}


def spoilt(f, value, where=SPOTS):
    return np.where(where, value * (SIGNS if f.min() < 0 else 1), f)


def distance(a, b, spots=SPOTS):
    return np.abs(a - b)[~ndimage.binary_dilation(spots, iterations=3)].mean()


@pytest.mark.parametrize("name", MODELS)
def test_outliers_cost_few_iterations_and_leave_the_rest_as_mild_ones_do(name):
    call, f, keywords = MODELS[name]
    usual, mild = call(f, **keywords), call(spoilt(f, 4), **keywords)
    assert distance(mild.u, f) > 0.02
    for value in (1e4, 1e7):
        result = call(spoilt(f, value), **keywords)
        assert result.converged and result.gap <= 1e-4
        # Among missing cells, one of these outliers has to spread.
        assert result.iterations <= (8 if name == "sparse" else 3) * usual.iterations
        assert distance(result.u, mild.u) < 3e-3


@pytest.mark.parametrize("name", ["l1", "hole", "sparse"])
def test_the_bound_beside_one_hot_pixel_is_tight_and_true(name):
    # Here the bulk holds much of the energy, and a bound over the whole range of u would be poor.
    call, f, keywords = MODELS[name]
    hot = np.zeros(SHAPE, bool)
    hot.flat[np.flatnonzero(~keywords.get("missing", hot))[500]] = True
    case = {"weight": 0.01, **keywords, "image": np.where(hot, 300, f)}
    result, best = call(**case), Statement(case).optimum()
    assert result.iterations <= 2 * call(f, **keywords).iterations
    assert result.energy * (1 - result.gap) <= best <= result.energy <= best * (1 + 1e-4)


@pytest.mark.parametrize("name", ["l2", "automatic weight", "l1", "estimated means"])
def test_the_largest_float_is_an_outlier_like_any_other(name):
    call, f, keywords = MODELS[name]
    ours, theirs = (call(spoilt(f, v), **keywords) for v in (float(np.finfo("f4").max), 1e4))
    assert ours.converged and distance(ours.u, theirs.u) < 1e-3


@pytest.mark.parametrize("name", ["l2", "l1"])
def test_a_sentinel_may_fill_most_of_the_image(name):
    call, f, keywords = MODELS[name]
    outside = np.indices(SHAPE)[1] > 20
    ours, mild = (call(np.where(outside, value, f), **keywords) for value in (-1e7, -3))
    assert ours.converged and distance(ours.u, mild.u, outside) < 1e-3


def test_outliers_that_overflow_the_energy_are_named():
    with pytest.raises(ValueError, match="holds -1.79.*inpaint"):
        fe_ddtv.denoise(np.where(SPOTS, np.finfo(float).min, F), 0.1)


def test_l2_deblurring_warns_of_outliers_unless_they_are_ignored(recwarn):
    f, options = spoilt(F, 1e4), {"ddtv_stop": "none", "ddtv_max_it": 0}
    with pytest.warns(UserWarning, match="isolated outliers.*L1"):
        fe_ddtv.deblur(f, KERNEL, solver_parameters=options)
    assert fe_ddtv.deblur(f, KERNEL, 0.05, data_weight=~SPOTS).u.max() < 2 and not recwarn


def test_a_small_bright_object_is_still_a_phase_beside_hot_pixels():
    spot = np.pad(np.ones((6, 6), bool), [(20, 22), (5, 45)])
    f = spoilt(spot + RNG.normal(0, 0.005, SHAPE), 1e7, SPOTS & ~spot)
    assert np.array_equal(fe_ddtv.segment(f).mask[~SPOTS], spot[~SPOTS])


@pytest.mark.parametrize(
    "options",
    [
        {"type": "primal_substructuring"},
        {"type": "primal_dual_substructuring"},
        {"type": "dual_schwarz", "overlap": 2},
        {"type": "fista"},
        {"type": "chambolle_pock", "stop": "change", "rtol": 1e-5},
    ],
    ids=lambda options: options["type"],
)
def test_other_methods_and_rules_are_not_fooled(options):
    result = fe_ddtv.denoise(spoilt(F, 1e7), 0.1, solver_parameters={"ddtv": options})
    assert distance(result.u, fe_ddtv.denoise(spoilt(F, 4), 0.1).u) < 1e-3


def test_a_small_gap_alone_is_not_convergence():
    f, options = spoilt(F, -1e7), {"ddtv_max_it": 2}
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="without outliers .* the gap is"):
        result = fe_ddtv.denoise(f, 0.1, bounds=(0, None), solver_parameters=options)
    assert result.gap < 1e-6 and not result.converged


@pytest.mark.parametrize("name", ["l2", "l1", "segmentation"])
@pytest.mark.parametrize("key", ["weight", "data_weight"])
def test_a_few_weights_a_million_times_the_rest(name, key):
    call, f, keywords = MODELS[name]
    case = {"image": f, "weight": 0.05, "data_weight": 1.0, **keywords}
    usual = call(**case)
    case[key] = case[key] * np.where(SPOTS, 1e6, 1)
    result = call(**case)
    assert result.converged and result.iterations <= 4 * usual.iterations
    if name != "segmentation" or key == "weight":  # whose statement has no data weight
        assert result.energy * (1 - result.gap) <= Statement(case).rival() <= result.energy * 1.001


@pytest.mark.parametrize("f", [F, spoilt(F, 100)], ids=["alone", "beside outliers"])
def test_a_region_of_huge_weight_is_flat(f):
    case = {"image": f, "weight": np.where(HOLE, 1e5, 0.1)}
    result = fe_ddtv.denoise(**case)
    assert np.ptp(result.u[HOLE]) == 0
    assert result.energy == pytest.approx(Statement(case).rival(), rel=1e-4)


class Lifted(ShiftedHuber):
    """The energy is negative, and nearly all of it is the constant."""

    @staticmethod
    def value(u, f):
        r = abs(u - f)
        return (r * r / 0.1 if r < 0.05 else r - 0.025) - 1e4

    @staticmethod
    def prox(v, tau, f):
        return v - min(max(tau * (v - f) / (0.05 + tau), -tau), tau)

    @staticmethod
    def conjugate(z, f):
        return z * f + 0.025 * z * z + 1e4 if abs(z) <= 1 else math.inf


def test_a_constant_in_the_energy_changes_nothing_whatever_its_sign():
    f = F[:14, :11]
    result = fe_ddtv.denoise(f, 0.4, fidelity=Lifted)
    statement = Statement({"image": f - 0.4, "weight": 0.4, "fidelity": ShiftedHuber})
    excess = statement.energy(result.u) - statement.optimum()
    assert result.converged and result.energy < 0
    assert excess <= -result.gap * result.energy + 1e-7 <= 1e-4 * statement.optimum()


def test_data_far_beyond_the_bounds_does_not_loosen_the_stop():
    beyond = np.indices(SHAPE)[1] > 40
    far, near = (fe_ddtv.denoise(F - x * (F + 3) * beyond, 0.1, bounds=(0, None)) for x in (1e7, 1))
    assert distance(far.u, near.u, beyond) < 1e-3


def test_the_floor_of_a_large_smoothing_does_not_loosen_the_stop():
    ours, tight = (fe_ddtv.denoise(F, 100, smoothing=1e6, rtol=rtol) for rtol in (None, 1e-7))
    assert np.abs(ours.u - tight.u).mean() < 1e-3 < 0.1 * np.abs(F - tight.u).mean()


@pytest.mark.parametrize("hot", [100 + 10j, -1e4j])
def test_a_hot_complex_pixel_beside_holes_costs_few_steps(hot):
    z = picture((24, 20)) * np.exp(0.8j) + 1j * picture((24, 20), 1)
    holes = np.random.default_rng(2).random(z.shape) < 0.3
    holes[8:11, 8:11] = False
    usual = fe_ddtv.inpaint(z, holes, 0.05)
    z[9, 9] = hot
    assert fe_ddtv.inpaint(z, holes, 0.05).iterations <= 6 * usual.iterations
