"""TAO, SNES and semismooth Newton, as local solvers and on the whole domain."""

import gc
import resource
from functools import cache, partial

import cvxpy as cp
import firedrake as fd
import numpy as np
import pytest
from support.grids import assert_certified, differences, minimum, optimum, picture
from support.meshes import assert_certified_in_ufl, mesh_optimum, noisy
from support.solving import SUBSTRUCTURING, with_defaults

import fe_ddtv
from fe_ddtv import L2, LocalProblem, PixelMesh, TVProblem, TVSolver, to_function
from fe_ddtv.domain import Grid
from fe_ddtv.local import local_solver_class
from fe_ddtv.options import Options

FAMILIES = ["tao", "snes", "semismooth_newton"]
SOLVERS = {
    **{
        kind: {"type": "tao", "tao_type": kind}
        for kind in ["bqnls", "blmvm", "bncg", "tron", "gpcg", "bntr", "bqpip"]
    },
    **{kind: {"type": "snes", "snes_type": kind} for kind in ["vinewtonrsls", "vinewtonssls"]},
    "semismooth_newton": {"type": "semismooth_newton"},
}
F, SPACING = picture((11, 9)), (1.0, 0.7)
solve = partial(with_defaults(F, spacing=SPACING, rtol=1e-6, subdomains=(2, 2)), weight=0.05)


@cache
def best():
    return optimum(F, 0.05, spacing=SPACING)


def assert_optimal(result):
    assert result.converged and result.gap <= 1e-6
    assert -1e-9 <= 1 - best() / result.energy <= result.gap + 1e-9
    assert_certified(result, F, 0.05, spacing=SPACING)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, SUBSTRUCTURING[1]) for name in SOLVERS]
    + [(name, SUBSTRUCTURING[0]) for name in ("gpcg", "vinewtonrsls", "semismooth_newton")],
)
def test_local_solver_matches_cvxpy(name, method):
    assert_optimal(solve(type=method, sub=SOLVERS[name]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", SOLVERS)
def test_whole_domain_solver_matches_cvxpy(comm, name):
    assert_optimal(solve(comm=comm, **SOLVERS[name]))


@pytest.mark.parallel(4)
@pytest.mark.parametrize("name", ["gpcg", "vinewtonrsls", "semismooth_newton"])
def test_whole_domain_solver_on_ranks_that_meet_in_a_corner(comm, name):
    assert_optimal(solve(comm=comm, **SOLVERS[name]))


@pytest.mark.parametrize("method", [*SUBSTRUCTURING, "dual_schwarz"])
def test_the_stripe_takes_another_way_to_the_same_answer(method):
    options = {"type": method, "sub_type": "semismooth_newton"}
    assert_optimal(solve(**options, newton_stripe=500))
    first = [solve(**options, newton_stripe=m, stop="none", max_it=1).u for m in (0.1, 500)]
    assert np.abs(first[0] - first[1]).max() > 1e-5


def test_without_continuation_newton_solves_the_regularised_problem():
    beta, shape = 7.0, (7, 6)
    f, (dx, dy) = picture(shape), differences(shape)
    p, q = cp.Variable(f.size), cp.Variable(f.size)
    u = f.ravel() - dx.T @ p - dy.T @ q
    energy = cp.sum_squares(u) / 2
    for z in (p, q):
        energy += (cp.sum_squares(dx @ z) + cp.sum_squares(dy @ z)) / (2 * beta)
        energy += beta / 2 * cp.sum_squares(cp.pos(cp.abs(z) - 0.1))
    minimum(energy, [p[abs(dx).sum(axis=1) == 0] == 0, q[abs(dy).sum(axis=1) == 0] == 0])
    options = {"type": "semismooth_newton", "newton_beta": beta, "newton_growth": 1}
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="stalled"):
        result = fe_ddtv.denoise(f, 0.1, solver_parameters={"ddtv": options})
    np.testing.assert_allclose(result.u.ravel(), u.value, atol=1e-5)


@pytest.mark.parametrize("shape", [(9,), (5, 6), (4, 3, 5)])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_local_problem_whose_every_part_changes(family, shape):
    rng, space = np.random.default_rng(1), Grid(shape, (0.5, 1.0, 2.0)[: len(shape)], channels=2)
    free = tuple(slice(1, n - 1) for n in shape)
    problem = LocalProblem(
        space=space, g=space.cells(), bound=1.0, free=free, u=space.cells(), p=space.faces()
    )
    solver = local_solver_class(family)(problem, Options({"ddtv_sub_tao_type": "tron"}))
    grad, is_free = space.gradient_matrix(), np.zeros(space.cell_shape)
    is_free[(..., *free)] = 1
    for mu in (0.0, 0.3, 2.0):
        problem.g[...] = rng.normal(size=space.cell_shape)
        problem.bound = np.maximum(rng.uniform(-0.2, 0.5, problem.p[:, 0].shape), 0)
        centre = space.faces(values=rng.normal(0, 0.2, space.face_shape))
        space.close(centre)
        problem.mu, problem.centre = mu, centre if mu else None
        solver.solve(1e-6, 100)

        p = cp.Variable(centre.size)
        z, bound = -grad.T @ p, np.repeat(problem.bound[:, np.newaxis], 2, axis=1).ravel()
        energy = cp.sum_squares(cp.multiply(is_free.ravel(), z)) / 2 + problem.g.ravel() @ z
        energy += mu / 2 * cp.sum_squares(p - centre.ravel())
        least = minimum(energy, [cp.abs(p) <= bound])
        p.value = problem.p.ravel()
        assert (abs(p.value) <= bound).all() and problem.error() <= 1e-6
        assert energy.value == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-5, 1e5])
@pytest.mark.parametrize("family", FAMILIES)
def test_units_do_not_matter(family, scale):
    result = fe_ddtv.denoise(
        F * scale,
        0.05 * scale * 1e-3,
        spacing=np.multiply(SPACING, 1e-3),
        rtol=1e-6,
        solver_parameters={"ddtv_type": family},
    )
    assert result.energy == pytest.approx(best() * (scale * 1e-3) ** 2, rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_general_mesh(comm):
    mesh = fd.UnitSquareMesh(5, 4)
    mesh.coordinates.dat.data[:] **= 2
    f = noisy(mesh)
    least = mesh_optimum(f, 0.005)
    for options in [
        SOLVERS["bqnls"],
        SOLVERS["vinewtonrsls"],
        {"type": SUBSTRUCTURING[0], "sub": SOLVERS["vinewtonrsls"]},
        {"type": SUBSTRUCTURING[1], "sub": SOLVERS["gpcg"]},
    ]:
        problem = TVProblem(L2(f), fd.Function(f.function_space()), 0.005)
        parameters = {"ddtv": {"rtol": 1e-6, "subdomains": 4, **options}}
        result = TVSolver(problem, solver_parameters=parameters).solve()
        assert -1e-9 <= 1 - least / result.energy <= result.gap + 1e-9 <= 1.001e-6
        assert_certified_in_ufl(result, f, 0.005)


@pytest.mark.parallel([1, 2])
def test_a_failed_local_solve_names_its_subdomain_on_every_rank(comm):
    # Only the last subdomain has anything to solve, and one Richardson step cannot do that.
    f = np.pad(F[:4, :4], (4, 0))
    sub = {"type": "snes", "ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "none"}
    options = {"type": SUBSTRUCTURING[0], "subdomains": (2, 2), "coarse": False, "sub": sub}
    with pytest.raises(fe_ddtv.LocalSolveError, match="subdomain 3 .* DIVERGED_LINEAR_SOLVE"):
        fe_ddtv.denoise(f, 0.1, solver_parameters={"ddtv": options}, comm=comm)


@pytest.mark.parametrize("family", FAMILIES)
def test_isotropic_tv_is_refused_with_the_alternatives(family):
    for options, alternatives in [
        ({"type": family}, "Methods that can: auto"),
        ({"type": SUBSTRUCTURING[1], "sub_type": family}, "sub_type can be chambolle_pock, fista"),
    ]:
        with pytest.raises(ValueError, match=f"isotropic.*{alternatives}"):
            fe_ddtv.denoise(F, 0.1, tv="isotropic", solver_parameters={"ddtv": options})


@pytest.mark.parallel(2)
def test_repeated_solves_reuse_their_objects_and_do_not_grow():
    f = to_function(F, PixelMesh(F.shape))
    options = {"type": SUBSTRUCTURING[1], "subdomains": (2, 1), "sub_type": "tao"}
    options |= {"stop": "none", "max_it": 2}
    problem = TVProblem(L2(f), fd.Function(f.function_space()), 0.05)
    solver, made, resident = TVSolver(problem, solver_parameters={"ddtv": options}), set(), []
    for k in range(200):
        f.dat.data[:] = 1 - f.dat.data_ro
        assert solver.solve().history[-1].local_iterations > 0
        made |= {engine.solver.id for engine in solver._solver.options.petsc.objects.values()}
        if k in (49, 199):
            gc.collect()
            with open("/proc/self/statm") as file:
                resident.append(int(file.read().split()[1]) * resource.getpagesize())
    print(f"resident memory grew by {resident[1] - resident[0]} bytes")
    assert len(made) == 1
    assert resident[1] - resident[0] < 2**20

    (engine,) = solver._solver.options.petsc.objects.values()
    del solver
    assert not engine.solver.handle


def test_a_fixed_beta_within_a_decomposition_says_that_it_is_not_the_papers():
    options = {"type": "dual_schwarz", "sub_type": "semismooth_newton", "newton_growth": 1}
    with pytest.warns(RuntimeWarning, match="does not solve Hintermüller and Langer's"):
        fe_ddtv.denoise(
            np.tri(6), 0.1, solver_parameters={"ddtv": options | {"stop": "none", "max_it": 1}}
        )
