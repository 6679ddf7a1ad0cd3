"""A ReducedFunctional plus the total variation."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.adjoint import (
    AdjFloat,
    Control,
    EnsembleReducedFunctional,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    stop_annotating,
)
from support.elements import Statement, field, nodal, noisy_step, simplices, space_of, variation

from fe_ddtv import L2, ConvergenceWarning, Misfit, TVProblem, TVSolver


def reduced(form_of, V, scale=1.0):
    continue_annotation()
    m = fd.Function(V)
    J = ReducedFunctional(scale * fd.assemble(form_of(m)), Control(m))
    pause_annotation()
    return J, m


def solved(J, m, weight, bounds=None, bcs=None, **options):
    options = {f"ddtv_{name}": value for name, value in options.items()}
    problem = TVProblem(Misfit(J, bounds=bounds), m, weight, bcs=bcs)
    return TVSolver(problem, solver_parameters=options).solve()


def conductivity(name, n):
    """The misfit of the fields in two experiments, and the space of the log conductivity."""
    mesh = fd.UnitSquareMesh(n, n)
    V, W = space_of(mesh, name), fd.VectorFunctionSpace(mesh, "CG", 1)

    def fields(m):
        y, v = fd.Function(W), fd.TestFunction(W)
        a, bc = (
            inner(fd.exp(m) * grad(fd.TrialFunction(W)), grad(v)) * dx,
            fd.SpatialCoordinate(mesh),
        )
        fd.solve(a == inner(fd.Constant((0, 0)), v) * dx, y, fd.DirichletBC(W, bc, "on_boundary"))
        return grad(y)

    measured = fields(field(V, lambda x: np.hypot(*(x - 0.45).T) < 0.25))
    return lambda m: (fields(m) - measured) ** 2 / 2 * dx, V


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["DG0", "CG1"])
def test_a_conductivity_is_found_at_any_scale(name, tape):
    form_of, V = conductivity(name, 8)
    tight = solved(*reduced(form_of, V), 1e-3, rtol=1e-8)
    for scale in (1e-6, 1e6):
        tape.clear_tape()
        J, m = reduced(form_of, V, scale)
        result = solved(J, m, 1e-3 * scale)
        assert (result.reason, result.gap) == ("residual", np.inf) and result.residual <= 1e-5
        assert result.energy / scale == pytest.approx(tight.energy, rel=1e-4)
    last = result.history[-1]
    assert last.misfit == pytest.approx(J(m)) and last.misfit + last.variation == result.energy
    form = variation(m) if name == "CG1" else abs(fd.jump(m)) * fd.dS
    assert last.variation == pytest.approx(1e3 * fd.assemble(form))


@pytest.mark.parametrize("name", ["CR1", "DG0"])
def test_a_convex_misfit_reaches_the_conic_solvers_energy_within_its_bounds(name, tape):
    f = noisy_step(V := space_of(simplices("triangles"), name))
    J, m = reduced(lambda m: 5 * (m - f) ** 2 * dx, V)
    low, stated, seen = field(V, lambda x: x[:, 1] / 2), Statement(V), []
    J.eval_cb_pre = lambda m: seen.append((nodal(m) - nodal(low)).min())
    fixed = [stated.u[np.isclose(stated.nodes[:, 1], 1)] == 0.5] if name == "CR1" else []
    result = solved(J, m, 0.1, (low, None), fd.DirichletBC(V, 0.5, 4) if fixed else None, rtol=1e-8)
    energy = 10 * stated.distance(f) + 0.1 * stated.variation()
    assert result.energy == pytest.approx(
        stated.minimum(energy, [stated.u >= nodal(low), *fixed]), rel=1e-6
    )
    assert min(seen) > -1e-15


@pytest.fixture
def denoising(tape):
    f = noisy_step(V := space_of(fd.UnitSquareMesh(6, 6, quadrilateral=True), "DG0"))
    best = TVSolver(TVProblem(L2(f), fd.Function(V), 0.02), solver_parameters={"ddtv_rtol": 1e-9})
    return *reduced(lambda m: (m - f) ** 2 / 2 * dx, V), f, best.solve().energy


@pytest.mark.parametrize("method", ["fista", "primal_dual_substructuring", "dual_schwarz", "tao"])
def test_any_method_takes_the_proximal_steps(method, denoising):
    J, m, _, best = denoising
    assert solved(J, m, 0.02, type=method).energy == pytest.approx(best, rel=1e-4)


def test_a_forward_solve_that_fails_shortens_the_step(denoising, capsys):
    J, m, _, best = denoising
    points, calls = [0 * m.dat.data_ro], []

    def fail_if_far(m):
        calls.append(np.abs(m.dat.data_ro - points[-1]).max() > 0.1)
        if calls[-1]:
            raise fd.ConvergenceError("Newton's method diverged")
        points.append(m.dat.data_ro.copy())

    J.eval_cb_pre, J.derivative_cb_post = fail_if_far, lambda _, d, __: calls.append(False) or d
    result = solved(J, m, 0.02, monitor=True)
    assert any(calls) and result.energy == pytest.approx(best, rel=1e-4)
    last = capsys.readouterr().out.splitlines()[-1].split()
    assert last[4::2] == ["misfit", "variation", "residual", "solves"] and int(last[-1]) == len(
        calls
    )
    with pytest.raises(fd.ConvergenceError, match="first guess"):
        solved(J, m.assign(5), 0.02)


def test_the_gradient_may_vanish_at_the_start_or_at_the_end(denoising):
    J, m, f, best = denoising
    assert solved(J, m.assign(f), 0.02).energy == pytest.approx(best, rel=1e-4)
    assert solved(J, m, 0.0).converged and fd.errornorm(f, m) < 1e-6
    assert solved(J, m, 1e3).converged and np.ptp(m.dat.data_ro) < 1e-9


def test_a_wrong_derivative_and_too_few_iterations_are_reported(denoising):
    J, m, _, _ = denoising
    with pytest.warns(ConvergenceWarning, match="max_it after 1 iterations, with residual"):
        assert not solved(J, m, 0.02, max_it=1).converged
    J.derivative_cb_post = lambda _, derivative, __: [derivative[0]._ad_mul(-1)]
    with pytest.warns(ConvergenceWarning, match="stalled.*taylor_test"):
        assert not solved(J, m.assign(0), 0.02).converged


def test_a_tape_that_still_records_does_no_harm(denoising):
    J, m, _, best = denoising
    continue_annotation()
    for _ in range(2):
        assert solved(J, m, 0.02).energy == pytest.approx(best, rel=1e-4)


def test_what_does_not_fit_is_refused(denoising):
    J, m, f, _ = denoising
    two = ReducedFunctional(J.functional, [Control(m), Control(f)])
    for arguments, message in [
        ((J, m, None), "no automatic weight"),
        ((f**2 * dx, m, 0.1), "takes a ReducedFunctional"),
        ((two, m, 0.1), "one control"),
        ((J, fd.Function(space_of(m.function_space().mesh(), "CG1")), 0.1), "in the space of u"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            solved(*arguments)


def test_a_derivative_that_fails_shortens_the_step_before_it(denoising):
    J, m, _, best = denoising
    calls = []

    def fail_twice(_, derivative, __):
        calls.append(None)
        return [derivative[0]._ad_mul(np.nan if len(calls) in (2, 3) else 1.0)]

    J.derivative_cb_post = fail_twice
    assert solved(J, m, 0.02).energy == pytest.approx(best, rel=1e-4) and len(calls) > 3


def test_bounds_may_come_from_the_control_while_the_tape_records(tape):
    f = noisy_step(V := space_of(simplices("triangles"), "CG1"))
    m = fd.Function(V)
    continue_annotation()
    # As in a continuation, each functional is recorded after the solve before, on the same tape.
    for top in (0.25, 0.5):
        J = ReducedFunctional(fd.assemble((m - f - 1) ** 2 * dx), Control(m))
        before = m.copy(deepcopy=True)
        assert solved(J, m, 0.01, (None, before + 0.25)).converged
        np.testing.assert_allclose(m.dat.data_ro, top)
        with stop_annotating():
            assert J(m) == pytest.approx(fd.assemble((top - f - 1) ** 2 * dx))
        assert solved(J, m, 0.01, (None, top)).converged


def test_a_replay_for_another_control_is_refused(denoising):
    J, m, _, _ = denoising
    continue_annotation()
    weight = AdjFloat(0.02)
    energy = ReducedFunctional(solved(J, m, weight).energy, Control(weight))
    with pytest.raises(NotImplementedError, match="cannot replay"):
        energy(0.03)


@pytest.mark.parametrize("name", ["DG0", "CG1"])
def test_a_masked_derivative_stalls_where_equal_bounds_converge(name, tape):
    f = noisy_step(V := space_of(simplices("triangles"), name))
    J, m = reduced(lambda m: (m - f) ** 2 * dx, V)
    free = field(V, lambda x: x[:, 1] < 0.6)
    assert solved(J, m, 0.02, (-9 * free, 9 * free)).converged

    def masked(_, derivatives, __):
        derivatives[0].dat.data[:] *= free.dat.data_ro
        return derivatives

    J.derivative_cb_post = masked
    with pytest.warns(ConvergenceWarning, match="stalled.*equal bounds"):
        assert solved(J, m.assign(0), 0.02).iterations < 200


@pytest.fixture
def members(tape, comm):
    """An ensemble's misfit of one member a rank, its control, and the minimum at weight 0.02."""
    ensemble = fd.Ensemble(comm, 1)
    f = noisy_step(V := space_of(fd.UnitSquareMesh(8, 8, comm=ensemble.comm), "DG0"))
    best = TVSolver(TVProblem(L2(f), fd.Function(V), 0.02), solver_parameters={"ddtv_rtol": 1e-9})
    energy = best.solve().energy
    m = fd.Function(V)
    continue_annotation()
    share = fd.Constant([0.2, 0.8][comm.rank])
    J = EnsembleReducedFunctional(fd.assemble(share * (m - f) ** 2 / 2 * dx), Control(m), ensemble)
    pause_annotation()
    return J, m, energy


@pytest.mark.parallel(2)
def test_members_with_other_subdomains_and_first_guesses_take_the_same_steps(members, comm):
    J, m, best = members
    options = {"type": "primal_dual_substructuring", "subdomains": 3 + comm.rank}
    result = solved(J, m.assign(comm.rank), 0.02, **options)
    assert result.energy == pytest.approx(best, rel=1e-4)
    np.testing.assert_array_equal(*comm.allgather(m.dat.data_ro))


@pytest.mark.parallel(2)
def test_members_stop_and_fail_together(members, comm):
    J, m, _ = members
    assert solved(J, m, 0.02, stop=lambda record: record.iteration > comm.rank).iterations == 1
    with pytest.raises(ZeroDivisionError):
        solved(J, m, 0.02, monitor=lambda record: 1 / comm.rank)
    with pytest.raises(ValueError, match="the same weight"):
        solved(J, m, 0.02 + comm.rank)
    with pytest.raises(ValueError, match="the same smoothing"):
        TVSolver(TVProblem(Misfit(J), m, 0.02, smoothing=0.01 * comm.rank)).solve()
    with pytest.raises(ValueError, match="the same ddtv_max_it"):
        solved(J, m, 0.02, max_it=1 + comm.rank)
    J.scatter_control = False
    with pytest.raises(ValueError, match="scatter_control=True"):
        solved(J, m, 0.02)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("error", [fd.ConvergenceError("diverged"), fd.PETSc.Error(91)])
def test_a_solve_that_fails_on_one_member_shortens_the_step_of_all(error, members, comm):
    J, m, best = members
    calls = []

    def fail_twice(controls):
        calls.append(None)
        if comm.rank == 1 and len(calls) in (3, 6):
            raise error
        return controls

    own = J.local_reduced_functional
    own.eval_cb_pre = own.derivative_cb_pre = fail_twice
    assert solved(J, m, 0.02).energy == pytest.approx(best, rel=1e-4) and len(calls) > 6
