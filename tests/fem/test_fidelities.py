"""The separable models on Functions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, assemble, avg, div, dS, dx, errornorm, jump
from support.meshes import dg0, everywhere, mesh_optimum, noisy
from support.models import CASES, assert_truthful, solve

import fe_ddtv
from fe_ddtv import PixelMesh, TVProblem, TVSolver, to_array, to_function

KINDS = {"l2": fe_ddtv.L2, "l1": fe_ddtv.L1, "poisson": fe_ddtv.Poisson}


def posed(name, **changes):
    case = CASES[name] | changes
    axis, image = case.get("channel_axis"), case["image"]
    shape = tuple(n for a, n in enumerate(image.shape) if a != axis)
    mesh = PixelMesh(shape, case.get("spacing"))
    case = {
        key: to_function(value, mesh, axis if value.shape == image.shape else None)
        if isinstance(value, np.ndarray)
        else value
        for key, value in case.items()
    }
    given = {key: case[key] for key in ("missing", "data_weight", "bounds", "means") if key in case}
    kind = fe_ddtv.ChanVese if "means" in case else KINDS[case.get("fidelity", "l2")]
    u = to_function(np.zeros(shape), mesh) if "means" in case else Function(case["image"])
    tv = case.get("tv", "anisotropic")
    return TVProblem(kind(case["image"], **given), u, case["weight"], tv=tv)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "name", ["poisson", "l1 mask bounds", "colour segmentation", "colour", "mosaic", "volume"]
)
def test_reaches_the_conic_solvers_energy(name):
    problem = posed(name)
    result = TVSolver(problem, solver_parameters={"ddtv_rtol": 1e-5}).solve()
    u = to_array(problem.u)
    assert result.converged and result.weight == problem.weight
    assert_truthful(result, name, np.moveaxis(u, -1, 1) if problem.u.ufl_shape else u)


@pytest.mark.parallel([1, 2])
def test_segmentation_gives_the_mask_and_means_of_the_array_call():
    result = TVSolver(posed("segmentation", means=None)).solve()
    expected = solve("segmentation", means=None)
    assert result.means == pytest.approx(expected.means)
    np.testing.assert_array_equal(to_array(result.mask), expected.mask)


def test_the_energy_with_a_varying_weight_is_the_ufl_form():
    problem = posed("l1 mask bounds", image=CASES["l1"]["image"], spacing=(0.5, 0.8))
    f, u, fidelity = problem.fidelity.f, problem.u, problem.fidelity
    problem.weight, fidelity.data_weight = Function(f).interpolate(f**2 + 0.1), Constant(2.0)
    result = TVSolver(problem).solve()
    form = 2 * (1 - fidelity.missing) * abs(u - f) * dx + avg(problem.weight) * abs(jump(u)) * dS
    assert result.energy == pytest.approx(assemble(form), rel=1e-10)


def test_a_vector_answer_is_the_data_plus_the_divergence_of_p():
    problem = posed("colour")
    result = TVSolver(problem, solver_parameters={"ddtv_rtol": 1e-5}).solve()
    assert errornorm(problem.fidelity.f + div(result.p), problem.u) < 3e-2


def test_a_second_solve_copes_with_counts_where_the_first_answer_was_zero():
    problem = posed("poisson", weight=0.01)
    solver, f = TVSolver(problem), problem.fidelity.f
    assert to_array(solver.solve().u).min() == 0
    f.dat.data[...] += f.dat.data_ro == 0
    f.dat.data[f.dat.data_ro.argmax()] = 0
    assert solver.solve().converged


def test_functions_that_do_not_fit_are_refused():
    problem = posed("colour")
    f, u, scalar = problem.fidelity.f, problem.u, problem.weight
    for fidelity, weight, message in [
        (fe_ddtv.L2(f), f, "weight must be on the mesh of u, and a scalar"),
        (fe_ddtv.L2(f), np.ones((14, 11)), "weight must be a Function in DG0"),
        (fe_ddtv.L1(f, missing=posed("l1").u), scalar, "missing must be on the mesh of u"),
        (fe_ddtv.ChanVese(f), scalar, "u must be a scalar"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            TVProblem(fidelity, u, weight)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["auto", "primal_dual_substructuring"])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_bounds_may_vary(quadrilateral, method):
    f = noisy(mesh := fd.UnitSquareMesh(7, 6, quadrilateral=quadrilateral))
    x, y = fd.SpatialCoordinate(mesh)
    low, high = dg0(mesh, 1.3 * y - 0.2), 1.3 * y + x**2
    # Far below its bound, this cell would otherwise have nearly all of the energy.
    f.dat.data[dg0(mesh, x + y).dat.data_ro < 0.2] = -99
    problem = TVProblem(fe_ddtv.L2(f, bounds=(low, high)), fd.Function(f.function_space()), 0.02)
    result = TVSolver(problem, solver_parameters={"ddtv_type": method, "ddtv_rtol": 1e-6}).solve()
    u, limits = everywhere(result.u), [everywhere(dg0(mesh, side)) for side in (low, high)]
    assert np.all(limits[0] <= u) and np.all(u <= limits[1])
    best = mesh_optimum(f, 0.02, bounds=limits)
    assert result.energy * (1 - result.gap) - 1e-7 <= best and result.energy <= best + 1e-6


def test_a_tensor_has_a_channel_per_entry():
    f = noisy(mesh := fd.UnitSquareMesh(4, 4))
    u = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
    data = fd.as_matrix([[f, 1 - f], [0, f + 1]])
    result = TVSolver(TVProblem(fe_ddtv.L2(data), u, 0.01)).solve()
    assert result.energy == pytest.approx(3 * mesh_optimum(f, 0.01), rel=1.1e-4)
    assert errornorm(data + div(result.p), u) ** 2 <= 2e-4 * result.energy
