"""The Schwarz methods on the dual problem: their theorems, their options and their models."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from support import ROOT
from support.grids import assert_certified, differences, minimum, optimum, partition, picture
from support.solving import SWEEPS, TVS, with_defaults

import fe_ddtv
from fe_ddtv.methods import method_class

DUAL = ["dual_schwarz", "fast_block_jacobi", "dual_decomposition"]
F = picture((19, 14))
GRAD = differences(F.shape)
solve = with_defaults(F, subdomains=(3, 2))


def iterates(method, steps, tv="anisotropic", **options):
    """The method's own p after each step, before a certificate could project it."""
    seen = [np.zeros((2, *F.shape))]

    class Watched(method_class(method)):
        def advance(self, steps):
            super().advance(steps)
            seen.append(self.p[:, 0].copy())

    solve(Watched, tv=tv, stop="none", max_it=steps, check_every=1, **options)
    assert len(seen) == steps + 1
    return seen


def div(p):
    return -sum(d.T @ part.ravel() for d, part in zip(GRAD, p, strict=True))


def dual_energy(p):
    return np.square(F.ravel() + div(p)).sum() / 2


def size(p, tv):
    return np.abs(p).max() if tv == "anisotropic" else np.hypot(*p).max()


def minimiser(g, bound, tv="anisotropic"):
    """CVXPY's argmin of |g + div p| within a bound per cell."""
    p, bound = cp.Variable((2, F.size)), np.broadcast_to(bound, F.shape).ravel()
    inside = [cp.norm(p, "inf" if tv == "anisotropic" else 2, axis=0) <= bound]
    minimum(cp.sum_squares(g - GRAD[0].T @ p[0] - GRAD[1].T @ p[1]), inside)
    return p.value.reshape(2, *F.shape)


@cache
def solution(tv):
    return minimiser(F.ravel(), 0.1, tv)


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("overlap", [0, 2])
def test_a_sweep_is_the_papers_with_local_problems_solved_by_cvxpy(sweep, overlap):
    parts = list(partition(F.shape, (3, 2), overlap))
    colours = range(4 if overlap else 3)
    thetas = [sum(theta for c, theta in parts if c == colour) for colour in colours]
    omega = 1 / len(thetas) if sweep == "additive" else 0.8
    options = {"sweep": sweep, "overlap": overlap, "relaxation": omega, "sub_rtol": 1e-12}
    _, start, ours = iterates("dual_schwarz", 2, **options)
    p = start.copy()
    for theta in thetas:
        others = (start if sweep == "additive" else p) - theta * start
        p += omega * (minimiser(F.ravel() + div(others), 0.1 * theta) - theta * start)
    np.testing.assert_allclose(div(ours), div(p), atol=1e-4)


@pytest.mark.parametrize("sweep", SWEEPS)
def test_dual_decomposition_is_dual_schwarz_if_local_solves_are_exact(sweep):
    options = {"sweep": sweep, "sub_rtol": 1e-13, "stop": "none", "max_it": 3}
    a, b = (solve(method, **options) for method in ("dual_schwarz", "dual_decomposition"))
    assert a.gap > 1e-4
    np.testing.assert_allclose(a.u, b.u, atol=1e-5)


class Overshooting(fe_ddtv.LocalSolver):
    """Returns a feasible point that is often worse than its start."""

    def solve(self, tolerance, max_it):
        local = self.problem
        local.p += 5 * local.space.grad(local.u)
        local.space.project(local.p, local.bound, local.isotropic)
        return 1


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("overlap", [0, 2])
@pytest.mark.parametrize("local", [{}, {"sub_max_it": 1}, {"sub_type": Overshooting}])
def test_p_stays_feasible_and_its_energy_never_rises(tv, sweep, overlap, local):
    seen = iterates("dual_schwarz", 25, tv, sweep=sweep, overlap=overlap, **local)
    energies = np.array([dual_energy(p) for p in seen])
    assert np.diff(energies).max() <= 1e-14 * energies[0] and energies[-1] < 0.99 * energies[0]
    assert max(size(p, tv) for p in seen) <= 0.1 * (1 + 1e-14)


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dual_schwarz", {"accelerate": True, "overlap": 2}),
        ("fast_block_jacobi", {}),
        ("dual_decomposition", {"overlap": 2}),
        ("forward_backward", {}),
        ("chambolle", {}),
    ],
)
def test_the_other_dual_iterates_stay_feasible(method, options, tv):
    assert 0.09 < max(size(p, tv) for p in iterates(method, 25, tv, **options)) <= 0.1 + 1e-15


def errors(method, steps, tv, **options):
    energies = np.array([dual_energy(p) for p in iterates(method, steps, tv, **options)])
    return energies - dual_energy(solution(tv))


def blockwise_distance(tv):
    """The squared distance from 0 to a solution, in the metric of block Jacobi."""
    return sum(np.square(div(t * solution(tv))).sum() for _, t in partition(F.shape, (3, 2), 0))


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("overlap", [0, 2])
def test_dual_schwarz_converges_like_one_over_n(tv, sweep, overlap):
    # The constant is that of block Jacobi with 3 colours. Chang et al.'s is far larger.
    error = errors("dual_schwarz", 80, tv, sweep=sweep, overlap=overlap)
    constant = 3 * blockwise_distance(tv) / 2 + 2 * error[0]
    assert (np.arange(81) * error <= constant).all() and constant / 80 < error[0] / 5


@pytest.mark.parametrize("tv", TVS)
def test_fast_block_jacobi_converges_like_one_over_n_squared(tv):
    error = errors("fast_block_jacobi", 80, tv)
    assert (np.arange(1, 82) ** 2 * error <= 2 * 3 * blockwise_distance(tv)).all()
    assert error[40] < errors("dual_schwarz", 40, tv, sweep="additive")[40] / 10


@pytest.mark.parametrize("tv", TVS)
def test_forward_backward_and_fista_meet_their_bounds(tv):
    n, distance = np.arange(101), np.square(solution(tv)).sum()
    plain, fast = (errors(method, 100, tv) for method in ("forward_backward", "fista"))
    assert (np.diff(plain) < 0).all() and (n * plain <= 8 * distance / 2).all()
    assert ((n + 1) ** 2 * fast <= 2 * 8 * distance).all() and fast[-1] < plain[-1] / 10


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize("method", ["forward_backward", "chambolle"])
def test_whole_domain_steps_are_the_papers(method, tv):
    p = np.zeros((2, F.size))
    length = np.abs if tv == "anisotropic" else lambda q: np.hypot(*q)
    for ours in iterates(method, 10, tv):
        np.testing.assert_allclose(ours.reshape(2, -1), p, atol=1e-14)
        step = np.array([d @ (F.ravel() + div(p)) for d in GRAD]) / 8
        divisor = 0.1 + length(step) if method == "chambolle" else np.maximum(length(p + step), 0.1)
        p = 0.1 * (p + step) / divisor


@pytest.mark.parametrize("sweep", SWEEPS)
def test_dual_schwarz_solves_the_surveys_counterexample(sweep):
    f = np.ones(F.shape)
    result = solve("dual_schwarz", f=f, weight=100, initial=0 * f, sweep=sweep)
    assert result.converged and result.history[0].energy == f.size / 2
    np.testing.assert_allclose(result.u, 1, atol=1e-12)


@pytest.mark.parametrize("tv", TVS)
def test_acceleration_saves_most_of_the_iterations(tv):
    options = {"f": picture((64, 64)), "subdomains": (4, 4), "overlap": 2, "sweep": "additive"}
    plain, fast = (
        solve("dual_schwarz", tv=tv, rtol=1e-6, accelerate=a, **options) for a in (False, True)
    )
    assert plain.converged and fast.converged and 2.5 * fast.iterations <= plain.iterations


@pytest.mark.parametrize("method", DUAL)
def test_a_tight_tolerance_is_reached_with_the_defaults(method):
    result = solve(method, rtol=1e-10)
    assert result.converged and result.gap <= 1e-10
    assert_certified(result, F, 0.1)


@pytest.mark.parametrize("method", DUAL)
def test_inexact_solves_on_wide_subdomains_with_a_large_weight_do_not_stall(method):
    assert solve(method, rtol=1e-5, f=picture((48, 48)), weight=1, subdomains=(1, 2)).converged


@pytest.mark.parametrize(
    ("method", "local", "options"),
    [
        ("dual_schwarz", "tao", {}),
        ("dual_schwarz", "tao", {"overlap": 2, "sweep": "additive"}),
        ("fast_block_jacobi", "tao", {}),
        ("dual_decomposition", "tao", {}),
        ("dual_schwarz", "forward_backward", {"overlap": 2}),
        ("dual_schwarz", "chambolle", {"overlap": 2}),
        ("primal_dual_substructuring", "chambolle", {}),
    ],
)
def test_other_local_solvers(method, local, options):
    f = picture((8, 6))
    result = solve(method, rtol=5e-6, f=f, subdomains=(2, 2), sub_type=local, **options)
    assert result.converged and result.energy == pytest.approx(optimum(f, 0.1), rel=1e-5)
    assert_certified(result, f, 0.1)


@pytest.mark.parametrize("method", [*DUAL, "chambolle"])
@pytest.mark.parametrize(
    ("shape", "subdomains"), [((41,), 5), ((7, 5), (7, 5)), ((7, 5), (1, 1)), ((9, 1), (3, 1))]
)
def test_signals_and_extreme_decompositions(method, shape, subdomains):
    f = picture(shape)
    result = solve(method, rtol=5e-6, f=f, subdomains=subdomains)
    assert result.energy == pytest.approx(optimum(f, 0.1), rel=1e-5)


@pytest.mark.parametrize("tv", TVS)
def test_channels_and_a_varying_weight(tv):
    f = np.array([F, picture(F.shape, seed=1)])
    weight = np.random.default_rng(2).uniform(0, 0.2, F.shape) * (np.arange(14) > 2)
    u, w = cp.Variable((2, F.size)), weight.ravel()
    if tv == "isotropic":
        variation = w @ cp.norm(cp.vstack([u @ d.T for d in GRAD]), axis=0)
    else:
        variation = sum(cp.sum(cp.abs(u @ d.T) @ (w + d @ w / 2)) for d in GRAD)
    best = minimum(cp.sum_squares(u - f.reshape(2, -1)) / 2 + variation)
    runs = [(method, {}) for method in [*DUAL, "chambolle"]]
    for method, options in [*runs, ("dual_schwarz", {"overlap": 2, "accelerate": True})]:
        result = solve(method, f, weight, tv=tv, rtol=5e-6, channel_axis=0, **options)
        assert result.converged and result.energy == pytest.approx(best, rel=1e-5), method


@pytest.mark.parametrize("method", DUAL)
def test_an_unproven_relaxation_runs_with_a_warning(method):
    with pytest.warns(RuntimeWarning, match=r"0.4 is outside the proven range \(0, 0.3333\]"):
        result = solve(method, sweep="additive", relaxation=0.4)
    assert result.converged and result.iterations < solve(method, sweep="additive").iterations


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("dual_schwarz", {"overlap": 3}, "overlap 3 does not fit 3x2 subdomains.*the limit is 2"),
        ("dual_schwarz", {"accelerate": True, "sweep": "multiplicative"}, "needs ddtv_sweep add"),
        ("fast_block_jacobi", {"overlap": 1}, "without overlap"),
        ("fast_block_jacobi", {"sweep": "multiplicative"}, "only the additive sweep"),
    ],
)
def test_options_that_do_not_fit_are_refused(method, options, message):
    with pytest.raises(ValueError, match=message):
        solve(method, **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", DUAL)
def test_firedrake_gives_the_iterates_of_arrays(method):
    import firedrake

    overlap = 0 if method == "fast_block_jacobi" else 2
    options = {"subdomains": (3, 2), "overlap": overlap, "stop": "none", "max_it": 3}
    f = fe_ddtv.to_function(F, fe_ddtv.PixelMesh(F.shape))
    u = firedrake.Function(f.function_space())
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(f), u, 0.1)
    fe_ddtv.TVSolver(problem, solver_parameters={"ddtv": options | {"type": method}}).solve()
    np.testing.assert_allclose(fe_ddtv.to_array(u), solve(method, **options).u, atol=1e-10)


def test_the_papers_script_shows_that_overlap_saves_iterations(run):
    done = run(ROOT / "benchmarks" / "papers.py", "--size", 128, "--only", "overlap")
    (row,) = [line for line in done.stdout.splitlines() if line.startswith("| iterations")]
    counts = [int(cell) for cell in row.split("|")[2:-1]]
    assert counts[0] > counts[1] > counts[2] >= max(counts[3:])
