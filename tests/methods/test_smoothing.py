"""The smoothed model, and the methods that need it."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from support.grids import (
    BETA,
    differences,
    divergence,
    minimum,
    picture,
    smoothed_optimum,
    smoothed_variation,
)
from support.solving import with_defaults

import fe_ddtv

F = picture((19, 16))
solve = with_defaults(F, tv="isotropic", smoothing=BETA, subdomains=(3, 2), precision="double")


@cache
def optimum_of_f(tv):
    return smoothed_optimum([F], tv)


@pytest.mark.parametrize("tv", ["isotropic", "anisotropic"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("auto", {}),
        ("lagged_diffusivity", {}),
        ("two_level", {}),
        ("two_level", {"coarse": False, "overlap": 0}),
        ("two_level", {"sweep": "additive"}),
        ("two_level", {"sub_type": "chambolle_pock"}),
    ],
)
def test_the_energy_is_that_of_cvxpy(method, options, tv):
    result = solve(method, tv=tv, rtol=1e-7, **options)
    assert result.energy == pytest.approx(optimum_of_f(tv), rel=1.1e-7)
    assert all(r.energy * (1 - r.gap) <= optimum_of_f(tv) + 1e-9 for r in result.history)
    if method != "auto":
        assert (np.diff([record.energy for record in result.history]) <= 1e-13).all()


@pytest.mark.parametrize("tv", ["isotropic", "anisotropic"])
def test_the_gap_is_that_of_the_returned_fields(tv):
    result = solve("auto", tv=tv, stop="none", max_it=5)
    primal = ((result.u - F) ** 2).sum() / 2 + smoothed_variation(
        [result.u.ravel()], F.shape, tv
    ).value
    if tv == "isotropic":
        squares = result.p[0][1:] ** 2 + result.p[1][:, 1:] ** 2
    else:
        squares = np.append(result.p[0][1:-1], result.p[1][:, 1:-1]) ** 2
    z = divergence(result.p)
    dual = np.sqrt(BETA * (0.1**2 - squares)).sum() - (z * (F + z / 2)).sum()
    assert result.energy == pytest.approx(primal, rel=1e-12)
    assert result.gap == pytest.approx(1 - dual / primal, rel=1e-8)


@pytest.mark.parametrize("method", ["auto", "lagged_diffusivity", "two_level"])
def test_channels_with_a_varying_weight_and_unequal_spacing(method):
    f, spacing = np.array([F, picture(F.shape, seed=1)[::-1]]), (1.5, 0.8)
    weight = np.random.default_rng(0).uniform(0.05, 0.15, F.shape)
    result = solve(method, f, weight, channel_axis=0, spacing=spacing, rtol=1e-6)
    assert result.energy == pytest.approx(
        smoothed_optimum(f, "isotropic", weight, spacing), rel=1.1e-6
    )


def test_smoothing_has_the_units_of_the_data():
    scale = 2.0**40
    scaled = solve("auto", scale * F, scale * 0.1, smoothing=scale**2 * BETA, rtol=1e-7)
    assert scaled.energy / scale**2 == pytest.approx(optimum_of_f("isotropic"), rel=1.1e-7)


def linearised(u):
    D = differences(F.shape)
    a = sparse.diags_array(0.1 / np.sqrt(sum((d @ u) ** 2 for d in D) + BETA))
    return sparse.eye_array(F.size) + sum(d.T @ a @ d for d in D)


def test_lagged_diffusivity_solves_equation_8():
    f, u = F.ravel(), solve("lagged_diffusivity", stop="none", max_it=1).u.ravel()
    before, after = (np.linalg.norm(f - linearised(f) @ v) for v in (f, u))
    assert after <= 1e-2 * before


def test_the_coarse_correction_solves_equation_20():
    fine, both = (
        solve("two_level", stop="none", max_it=1, coarse=coarse).u.ravel()
        for coarse in (False, True)
    )
    rows, columns = (
        [np.interp(np.arange(nodes[-1] + 1), nodes, values) for values in np.eye(len(nodes))]
        for nodes in ([0, 6, 12, 18], [0, 8, 15])
    )
    P, A = np.kron(rows, columns).T, linearised(fine)
    correction = P @ np.linalg.solve(P.T @ (A @ P), P.T @ (F.ravel() - A @ fine))
    assert abs(correction).max() > 1e-4
    np.testing.assert_allclose(both, fine + correction, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("method", "smoothing", "message"),
    [
        ("two_level", 0, "needs smoothing above 0"),
        ("lagged_diffusivity", 0, "needs smoothing above 0"),
        ("plad", BETA, "does not handle smoothed .* two_level"),
        ("auto", -1, "smoothing must be finite and not negative"),
        ("auto", np.nan, "smoothing must be finite and not negative"),
    ],
)
def test_refusals(method, smoothing, message):
    with pytest.raises(ValueError, match=message):
        solve(method, smoothing=smoothing)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("method", "smoothing"), [("two_level", BETA), ("stitching", 0)])
def test_firedrake_gives_the_iterates_of_arrays(method, smoothing):
    import firedrake as fd

    f = fe_ddtv.to_function(F, fe_ddtv.PixelMesh(F.shape))
    u = fd.Function(f.function_space())
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(f), u, 0.1, tv="isotropic", smoothing=smoothing)
    options = {"ddtv_type": method, "ddtv_subdomains": (3, 2), "ddtv_stop": "none"}
    fe_ddtv.TVSolver(problem, solver_parameters=options | {"ddtv_max_it": 3}).solve()
    expected = solve(method, smoothing=smoothing, stop="none", max_it=3)
    np.testing.assert_allclose(fe_ddtv.to_array(u), expected.u, atol=1e-11, rtol=0)


def test_inpainting_and_segmentation_take_smoothing():
    import cvxpy as cp

    u, f, known = cp.Variable(F.size), F.ravel(), np.random.default_rng(0).random(F.size) > 0.3
    keywords = {"tv": "isotropic", "smoothing": BETA, "rtol": 1e-7}
    tv = smoothed_variation([u], F.shape, "isotropic")
    result = fe_ddtv.inpaint(F, ~known.reshape(F.shape), 0.1, **keywords)
    assert result.energy == pytest.approx(
        minimum(cp.sum_squares((u - f)[known]) / 2 + tv), rel=2e-7
    )
    result = fe_ddtv.segment(F, 0.1, means=(0, 1), **keywords)
    best = minimum(u @ (f - 1) ** 2 + (1 - u) @ f**2 + tv, [u >= 0, u <= 1])
    assert result.energy == pytest.approx(best, rel=2e-7)
