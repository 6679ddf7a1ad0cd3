"""The first methods against a conic solver, and the truth of the gap."""

from functools import cache

import numpy as np
import pytest
from support.grids import assert_certified, divergence, optimum, picture
from support.solving import SUBSTRUCTURING, denoise

import fe_ddtv

METHODS = ["auto", "fista", "chambolle_pock", *SUBSTRUCTURING]
GRIDS = {
    "1d": ((41,), 3, None),
    "2d": ((23, 17), (3, 2), (1.0, 0.7)),
    "3d": ((7, 9, 8), (2, 3, 2), (1.0, 2.0, 0.8)),
}
CASES = [
    (grid, tv, method)
    for grid in ("1d", "3d")  # test_every_method has 2d
    for tv in ("anisotropic", "isotropic")[: 1 if grid == "1d" else 2]
    for method in ["auto", *SUBSTRUCTURING]
    if (tv, method) != ("isotropic", "primal_substructuring")
]


@cache
def best(grid, tv):
    shape, _, spacing = GRIDS[grid]
    return optimum(picture(shape), 0.1, tv, spacing)


def solve(grid, tv, method, rtol, **options):
    shape, subdomains, spacing = GRIDS[grid]
    return denoise(
        method, picture(shape), tv=tv, spacing=spacing, rtol=rtol, subdomains=subdomains, **options
    )


@pytest.mark.parametrize(("grid", "tv", "method"), CASES)
def test_matches_conic_solver_with_a_truthful_gap_at_every_check(grid, tv, method):
    result = solve(grid, tv, method, 5e-6)
    assert result.converged and result.gap <= 5e-6
    assert result.energy == pytest.approx(best(grid, tv), rel=5e-6)
    assert_certified(result, picture(GRIDS[grid][0]), 0.1, tv, GRIDS[grid][2])
    for record in result.history:
        assert record.gap >= 1 - best(grid, tv) / record.energy - 1e-9


@pytest.mark.parametrize("method", ["auto", *SUBSTRUCTURING])
@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_any_tolerance_is_reached(method, rtol):
    result = solve("2d", "anisotropic", method, rtol)
    assert result.converged and result.gap <= rtol
    assert_certified(result, picture((23, 17)), 0.1, spacing=(1.0, 0.7))


@pytest.mark.parametrize("method", SUBSTRUCTURING)
@pytest.mark.parametrize("subdomains", [(1, 1), (7, 5), (7, 1), (1, 4), (4, 3), 6])
def test_any_subdomain_count_that_fits(method, subdomains):
    f = picture((7, 5))
    options = {"ddtv_type": method, "ddtv_subdomains": subdomains}
    result = fe_ddtv.denoise(f, 0.1, rtol=5e-6, solver_parameters=options)
    assert result.energy == pytest.approx(optimum(f, 0.1), rel=5e-6)


@pytest.mark.parametrize("method", SUBSTRUCTURING)
def test_fista_as_local_solver(method):
    result = solve("2d", "anisotropic", method, 1e-7, sub_type="fista")
    assert result.energy == pytest.approx(best("2d", "anisotropic"), rel=1e-6)


def test_a_step_shrinks_by_the_closed_form():
    f = np.zeros((6, 10))
    f[:, 4:] = 1
    result = fe_ddtv.denoise(f, 0.3, rtol=1e-12)
    np.testing.assert_allclose(result.u, np.where(f, 1 - 0.3 / 6, 0.3 / 4), atol=1e-6)
    np.testing.assert_allclose(result.u, f + divergence(result.p), atol=1e-5)


@pytest.mark.parametrize("tv", ["anisotropic", "isotropic"])
def test_float32_in_gives_a_certified_float32_out(tv):
    f = picture((23, 17)).astype(np.float32)
    result = fe_ddtv.denoise(f, 0.1, tv=tv, rtol=1e-5)
    assert result.converged and result.u.dtype == result.p[0].dtype == np.float32
    assert [part.shape for part in result.p] == [(24, 17), (23, 18)]
    assert_certified(result, f.astype(float), 0.1, tv)


@pytest.mark.parametrize("method", METHODS)
def test_input_is_not_modified(method):
    f = picture((23, 17))
    result = fe_ddtv.denoise(f, 0.1, rtol=1e-7, solver_parameters={"ddtv_type": method})
    assert np.array_equal(f, picture((23, 17))) and not np.shares_memory(f, result.u)


def test_the_coarse_start_saves_iterations_at_a_large_weight():
    f = picture((150, 203))
    coarse, plain = (fe_ddtv.denoise(f, 0.4, solver_parameters={"ddtv_coarse": c}) for c in (1, 0))
    assert coarse.iterations < 0.75 * plain.iterations
    assert_certified(coarse, f, 0.4)


def test_the_primal_dual_step_does_not_outgrow_a_small_gap():
    f = 0.5 * (np.indices((40, 40)).sum(axis=0) > 40) + np.random.default_rng(0).normal(
        0, 0.1, (40, 40)
    )
    options = {"ddtv_type": "primal_dual_substructuring", "ddtv_subdomains": (2, 2)}
    assert fe_ddtv.denoise(f, 0.05, rtol=1e-6, solver_parameters=options).iterations < 250
