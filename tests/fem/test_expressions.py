"""UFL expressions and Constants as the arguments of a `TVProblem`."""

import firedrake as fd
import numpy as np
import pytest
from support.meshes import dg0, everywhere, mesh_optimum, noisy

from fe_ddtv import L2, ChanVese, TVProblem, TVSolver
from fe_ddtv.regularisers import Anisotropic, Isotropic


@pytest.fixture
def square():
    f = noisy(mesh := fd.UnitSquareMesh(5, 5))
    return mesh, f, fd.Function(f.function_space())


def real(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


@pytest.mark.parallel([1, 2])
def test_expressions_are_read_at_the_centres_at_each_solve(square):
    import cvxpy as cp

    mesh, noise, u = square
    (x, y), c, r = fd.SpatialCoordinate(mesh), fd.Constant(1.0), real(mesh, 0.3)
    f, weight, trust = noise + c * y**2, 0.03 * c * fd.CellDiameter(mesh) * (1 + x), r + x
    solver = TVSolver(TVProblem(L2(f, missing=x + y < r, data_weight=trust), u, weight))
    for initial in (x, None):
        result = solver.solve(initial)
        known = everywhere(dg0(mesh, trust * fd.conditional(x + y < r, 0, 1)))
        best = mesh_optimum(
            dg0(mesh, f), dg0(mesh, weight), lambda u, f, c=known: cp.multiply(c / 2, (u - f) ** 2)
        )
        assert result.energy == pytest.approx(best, rel=1.1e-4) and result.weight is weight
        c.assign(2), r.assign(0.7), noise.assign(1 - noise)


@pytest.mark.parallel([1, 2])
def test_expressions_of_constants_are_numbers(square):
    mesh, f, u = square
    c, r = fd.Constant([0.01, 0.7]), real(mesh, 2.0)
    weight = fd.conditional(c[1] > 0.5, r * c[0], 0)
    result = TVSolver(TVProblem(L2(f, data_weight=r, bounds=c), u, weight)).solve()
    assert result.weight == 0.02
    assert result.energy == pytest.approx(2 * mesh_optimum(f, 0.01, bounds=(0.01, 0.7)), rel=1.1e-4)
    TVSolver(TVProblem(L2(r * c[1], missing=fd.Constant(0)), u, 0.1)).solve()
    np.testing.assert_allclose(everywhere(u), 1.4)
    result = TVSolver(TVProblem(ChanVese(f / 2, means=(c[0], c[1] / 2)), u, 1e-6)).solve()
    assert result.means == (0.01, 0.35)
    np.testing.assert_array_equal(everywhere(result.mask), everywhere(f) > 0.36)


def test_a_vector_expression_has_a_channel_per_component(square):
    mesh, f, _ = square
    u = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    result = TVSolver(TVProblem(L2(fd.as_vector([f, 1 - f])), u, 0.01)).solve()
    assert result.energy == pytest.approx(2 * mesh_optimum(f, 0.01), rel=1.1e-4)


def test_expressions_without_a_value_per_cell_are_named(square):
    mesh, f, u = square
    x = fd.SpatialCoordinate(mesh)
    for name, value, message in [
        ("weight", x, "must be on the mesh of u, and a scalar"),
        ("weight", fd.CellVolume(fd.UnitSquareMesh(1, 1)), "must be on the mesh of u"),
        ("weight", 2 * fd.TestFunction(u.function_space()), "must have no test"),
        ("weight", fd.FacetArea(mesh), "has no value at the centre of a cell"),
        ("weight", x[0] - 0.5, "must be finite and not negative"),
        ("smoothing", fd.CellDiameter(mesh), "takes numbers"),
        ("sigma", f, "takes numbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"{name} {message}"):
            TVSolver(TVProblem(L2(f), u, **{name: value})).solve()


@pytest.mark.parallel(2)
def test_what_differs_between_ranks_is_named_on_all(square, comm):
    mesh, f, u = square
    mine, h = 0.1 * (1 + comm.rank), fd.CellDiameter(mesh)
    solver = TVSolver(TVProblem(L2(f), u, 0.1))
    for name, problem in [
        *(
            ("weight", TVProblem(L2(f), u, weight))
            for weight in (mine, mine * h, fd.Constant(mine) * h, real(mesh, mine))
        ),
        ("weight", TVProblem(L2(f), u, f if comm.rank else 0.1)),
        ("sigma", TVProblem(L2(f), u, sigma=mine)),
        ("tv", TVProblem(L2(f), u, 0.1, tv=(Anisotropic(), Isotropic())[comm.rank])),
        ("bounds", TVProblem(L2(f, bounds=(fd.Constant(mine), None)), u)),
        ("missing", TVProblem(L2(f, missing=f if comm.rank else None), u)),
        ("means", TVProblem(ChanVese(f, (0, mine)), u)),
        ("fidelity", TVProblem((L2, ChanVese)[comm.rank](f), u)),
    ]:
        solver.problem = problem
        with pytest.raises(ValueError, match=f"every rank must pass the same {name},"):
            solver.solve()
    with pytest.raises(ValueError, match="the same ddtv_rtol, but rank 0 has 0.1 and rank 1 has"):
        TVSolver(TVProblem(L2(f), u), solver_parameters={"ddtv_rtol": mine})
