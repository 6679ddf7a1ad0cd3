"""The primal methods: what their papers prove, and that they own up to a stall."""

import numpy as np
import pytest
from support.grids import assert_certified, differences, energy, minimum, optimum, picture
from support.solving import SWEEPS, TVS, with_defaults

import fe_ddtv

F = picture((19, 16))
solve = with_defaults(F, tv="isotropic", subdomains=(3, 2), precision="double")


def stall(*arguments, **options):
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="stalled"):
        result = solve(*arguments, **options)
    assert result.reason == "stalled" and not result.converged
    return result


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("plad", {}),
        ("split_bregman", {}),
        ("stitching", {}),
        ("stitching", {"sweep": "additive"}),
        ("stitching", {"sub_max_it": 10}),
        ("primal_schwarz", {"overlap": 2, "subdomains": (2, 1)}),
        ("bregman", {"overlap": 2, "subdomains": (2, 1)}),
        ("dual_schwarz", {"overlap": 1, "sub_type": "plad"}),
        ("dual_schwarz", {"sub_type": "split_bregman"}),
    ],
)
def test_the_energy_is_that_of_cvxpy(method, options, tv):
    result = solve(method, tv=tv, rtol=1e-5, **options)
    assert result.energy == pytest.approx(optimum(F, 0.1, tv), rel=1e-5)
    assert_certified(result, F, 0.1, tv)


@pytest.mark.parametrize("sub_type", ["plad", "split_bregman"])
def test_local_problems_with_a_proximal_term(sub_type):
    result = solve("primal_dual_substructuring", tv="anisotropic", rtol=1e-5, sub_type=sub_type)
    assert result.energy == pytest.approx(optimum(F, 0.1), rel=1e-5)


@pytest.mark.parametrize(
    ("method", "overlap"),
    [("plad", None), ("split_bregman", None), ("stitching", 0), ("bregman", 1)],
)
def test_a_volume_with_channels_a_varying_weight_and_unequal_spacing(method, overlap):
    import cvxpy as cp

    shape, spacing = (4, 6, 5), (2.0, 1.0, 0.5)
    f = np.array([picture(shape, seed) for seed in (0, 1)])
    weight = np.random.default_rng(0).uniform(0.02, 0.06, shape)
    u = cp.Variable((2, weight.size))
    norms = cp.norm(cp.vstack([u @ d.T for d in differences(shape, spacing)]), axis=0)
    best = minimum(cp.sum_squares(u - f.reshape(2, -1)) / 2 + weight.ravel() @ norms)
    options = {"ddtv_type": method, "ddtv_subdomains": (2, 2, 1), "ddtv_rtol": 1e-5}
    options |= {} if overlap is None else {"ddtv_overlap": overlap}
    result = fe_ddtv.denoise(
        f, weight, tv="isotropic", spacing=spacing, channel_axis=0, solver_parameters=options
    )
    assert result.energy == pytest.approx(best, rel=1.1e-5)


def test_plad_is_equation_40_of_the_paper():
    b, mu, delta = F.ravel(), 0.2, 0.2
    alpha, D = 1 / (8 * delta), differences(F.shape)
    u, p = b, np.zeros((2, b.size))
    for _ in range(12):
        gradient = np.array([d @ u for d in D])
        a = gradient - p / alpha
        z = a * (1 - mu / alpha / np.maximum(np.hypot(*a), mu / alpha))
        p = p + alpha * (z - gradient)
        div = -sum(d.T @ flux for d, flux in zip(D, p + alpha * (z - gradient), strict=True))
        u = (2 * b + u / delta - div) / (2 + 1 / delta)
    result = solve("plad", weight=mu / 2, step=2 * delta, stop="none", max_it=12)
    np.testing.assert_allclose(result.u.ravel(), u, atol=1e-13, rtol=0)


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize("subdomains", [(4, 3), (1, 16)])
def test_one_inner_sweep_of_stitching_is_plad(tv, subdomains):
    options = {"tv": tv, "stop": "none", "max_it": 25, "subdomains": subdomains}
    plad = solve("plad", **options)
    stitched = solve("stitching", sub_max_it=1, relaxation=1, **options)
    for ours, theirs in zip((stitched.u, *stitched.p), (plad.u, *plad.p), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13, rtol=0)
    assert abs(solve("stitching", sweep="additive", **options).u - plad.u).max() > 1e-5


@pytest.mark.parametrize("method", ["primal_schwarz", "bregman"])
def test_a_sweep_minimises_over_each_subdomain_in_turn(method):
    import cvxpy as cp

    f, u = F[:8, :6], F[:8, :6].ravel()
    for rows in (slice(0, 5), slice(3, 8)):
        free, e = np.zeros(f.shape), cp.Variable(f.size)
        free[rows] = 1
        v = u + cp.multiply(free.ravel(), e)
        variation = cp.sum(cp.norm(cp.vstack([d @ v for d in differences(f.shape)]), axis=0))
        cp.Problem(cp.Minimize(cp.sum_squares(v - f.ravel()) / 2 + 0.02 * variation)).solve()
        u = v.value
    options = {"subdomains": (2, 1), "overlap": 1, "sub_rtol": 1e-10, "sub_max_it": 1000}
    result = solve(method, f, 0.02, stop="none", max_it=1, **options)
    np.testing.assert_allclose(result.u.ravel(), u, atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", ["primal_schwarz", "bregman"])
@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize(("overlap", "tv"), [(0, "isotropic"), (2, "anisotropic")])
def test_the_energy_never_rises(method, sweep, overlap, tv):
    result = solve(method, tv=tv, sweep=sweep, overlap=overlap, stop="none", max_it=12)
    energies = np.array([record.energy for record in result.history])
    assert (np.diff(energies) <= 1e-13).all() and energies[-1] < 0.6 * energies[0]
    assert_certified(result, F, 0.1, tv)


@pytest.mark.parametrize("stop", ["gap", "change"])
@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("overlap", [0, 1])
def test_example_3_2_stalls_primal_schwarz_and_not_dual_schwarz(stop, sweep, overlap):
    f = np.ones((8, 8))
    options = {"subdomains": (1, 2), "initial": 0 * f, "sweep": sweep, "overlap": overlap}
    result = stall("primal_schwarz", f, 10.0, stop=stop, **options)
    assert abs(result.u).max() < 1e-9 and result.gap >= 1 and result.iterations <= 10
    result = solve("dual_schwarz", f, 10.0, stop=stop, **options)
    assert result.converged and abs(result.u - 1).max() < 1e-9


@pytest.mark.parametrize("stop", ["gap", "change"])
@pytest.mark.parametrize(
    ("method", "options"),
    [("primal_schwarz", {}), ("stitching", {"sub_max_it": 30, "step": 0.01, "plad_alpha": 25})],
)
def test_a_stall_on_a_noisy_picture_is_reported(method, options, stop):
    result = stall(method, weight=0.3, stop=stop, rtol=1e-5, **options)
    excess = 1 - optimum(F, 0.3, "isotropic") / energy(result.u, F, 0.3, "isotropic")
    assert 1e-4 < excess <= result.gap and result.iterations <= 150


def test_a_small_change_of_a_converging_method_is_no_stall():
    assert solve("stitching", stop="change", rtol=1e-4).reason == "change"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"overlap": 1}, "ddtv_overlap must be 0"), ({"sub_type": "fista"}, "must be plad")],
)
def test_stitching_refuses_what_it_would_ignore(options, message):
    with pytest.raises(ValueError, match=message):
        solve("stitching", **options)


def test_overrelaxed_stitching_runs_with_a_warning():
    with pytest.warns(RuntimeWarning, match="outside the proven range"):
        assert solve("stitching", relaxation=1.2).converged


def test_the_papers_settings_of_stitching_converge_at_omega_one_and_a_half():
    from skimage.data import camera

    f = camera()[::4, ::4] + np.random.default_rng(0).normal(0, 20, (128, 128))
    settings = {"plad_delta": 0.2, "plad_alpha": 0.3, "sub_rtol": 1e-3, "sub_max_it": 10}
    with pytest.warns(RuntimeWarning, match="outside the proven range"):
        result = solve(
            "stitching", f, 5, subdomains=(4, 4), relaxation=1.5, stop="change", **settings
        )
    assert result.reason == "change" and result.iterations <= 12 and result.gap < 1e-3


def test_inner_sweeps_of_stitching_keep_only_the_neighbours_z_and_p():
    b, alpha, delta, (D,) = picture((8,)), 0.3, 0.2, differences((8,))
    u, z, p = b.copy(), np.zeros(8), np.zeros(8)
    for _ in range(3):
        start = u.copy()
        for own in (slice(0, 4), slice(4, 8)):
            # The second block meets the first one's u as it was when that last set its z and p.
            v = u.copy() if own.start == 0 else np.append(start[:4], u[4:])
            for _ in range(2):
                a, start[own] = D @ v - p / alpha, v[own]
                z[own] = (a - np.clip(a, -0.2 / alpha, 0.2 / alpha))[own]
                p[own] += alpha * (z - D @ v)[own]
                v[own] = ((2 * b + v / delta + D.T @ (p + alpha * (z - D @ v))) / (2 + 1 / delta))[
                    own
                ]
            u[own] = v[own]
    settings = {"plad_delta": delta, "plad_alpha": alpha, "sub_max_it": 2, "subdomains": 2}
    result = solve("stitching", b, 0.1, stop="none", max_it=3, **settings)
    np.testing.assert_allclose(result.u, u, atol=1e-13, rtol=0)


@pytest.mark.parametrize("smoothing", [0, 0.01])
def test_chambolle_takes_a_step_of_a_quarter_and_a_smoothing(smoothing):
    D, p = differences(F.shape), np.zeros((2, F.size))
    for _ in range(9):
        u = F.ravel() - sum(d.T @ flux for d, flux in zip(D, p, strict=True))
        H = np.array([d @ u for d in D])
        p = (p + H / 4) / (1 + np.sqrt(np.square(H).sum(0) + smoothing) / (4 * 0.1))
    options = {"stop": "none", "smoothing": smoothing}
    result = solve("chambolle", step=0.25, max_it=9, **options)
    np.testing.assert_allclose(result.p[0][1:].ravel(), p[0], atol=1e-13, rtol=0)
    if not smoothing:
        local = {"sub_type": "chambolle", "sub_step": 0.25, "sub_max_it": 9, "sub_rtol": 0}
        result = solve("dual_schwarz", subdomains=1, max_it=1, **local, **options)
        np.testing.assert_allclose(result.p[0][1:].ravel(), p[0], atol=1e-13, rtol=0)
