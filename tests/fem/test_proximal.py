"""`TotalVariation` on a function space."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import firedrake as fd
import numpy as np
import pytest
from support.elements import Statement, field, nodal, noisy_step, simplices, space_of, variation

from fe_ddtv import L2, TotalVariation, TVProblem, TVSolver


@pytest.mark.parallel([1, 2])
def test_the_value_is_what_ufl_assembles_or_infinite():
    f = noisy_step(V := space_of(simplices("triangles"), "CG1"))
    weight = 1 + fd.SpatialCoordinate(V.mesh())[1]
    term = TotalVariation(V, weight, bounds=(0, 2))
    assert term(f) == pytest.approx(fd.assemble(variation(f, weight)), rel=1e-12)
    assert term(3 * f) == np.inf and term(term.prox(3 * f, 1e-3)) < np.inf


@pytest.mark.parametrize("name", ["DG0", "CG1"])
def test_an_outer_loop_reaches_the_conic_solvers_answer(name):
    f = noisy_step(V := space_of(simplices("triangles"), name))
    stated, term, u = Statement(V), TotalVariation(V, 0.02, bounds=(0.35, None)), fd.Function(V)
    stated.minimum(stated.distance(f) + 0.02 * stated.variation(), [stated.u >= 0.35])
    for _ in range(120):
        u = term.prox(fd.Function(V).assign(u - 0.1 * (u - f)), 0.1)
    # With a fixed gap of 1e-4 it would come to rest about 1e-3 away.
    np.testing.assert_allclose(nodal(u), stated.u.value, atol=3e-5)


def test_the_error_is_within_atol_and_small_against_a_change():
    f = noisy_step(V := space_of(simplices("triangles"), "CG1"))
    stated, term = Statement(V), TotalVariation(V, 0.04)

    def error(x, **more):
        stated.minimum(stated.distance(x) + 0.02 * stated.variation())
        return fd.errornorm(fd.Function(V, stated.u.value), term.prox(x, 0.5, **more))

    assert error(f) > 1e-6 and term.result.gap <= 1e-4 and term.result.weight == 0.02
    assert error(f) > 1e-6 and term.result.iterations == 0
    near = fd.Function(V).assign(f + 2e-5 * field(V, lambda x: np.sin(9 * x[:, 0])))
    assert error(near) < fd.errornorm(f, near) / 4
    assert error(f, atol=0.02) < 0.02 and term.result.iterations == 0
    assert error(f, atol=1e-6) < 1e-6


def test_bad_arguments_are_named():
    f = noisy_step(V := space_of(simplices("triangles"), "CG1"))
    for call, message in [
        (lambda: TotalVariation(f, 0.1), "takes a function space"),
        (lambda: TotalVariation(V, "auto"), "no automatic weight"),
        (lambda: TotalVariation(V, 0.1).prox(f, -1), "tau must be finite and not negative"),
        (lambda: TotalVariation(V, 0.1).prox(f, atol=np.nan), "atol must be finite"),
        (lambda: pickle.dumps(TotalVariation(V, 0.1)), "cannot be pickled"),
        (lambda: (fd.Constant(-1) * TotalVariation(V, 0.1))(f), "not negative"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_multiples_and_copies_follow_the_callers_constants():
    f = noisy_step(V := space_of(simplices("triangles"), "CG1"))
    weight = fd.Constant(1.0)
    factor = fd.Constant(1.0)
    term = TotalVariation(V, weight)
    term.prox(f, 0.01)
    doubles = [2 * term, term / 0.5, factor * term, copy.deepcopy(term * 2), copy.copy(term) * 2]
    weight.assign(0.01)
    factor.assign(2.0)
    stated = Statement(V)
    stated.minimum(stated.distance(f) + 0.02 * stated.variation())
    for double in doubles:
        assert double(f) == pytest.approx(fd.assemble(variation(f, 0.02)))
        np.testing.assert_allclose(nodal(double.prox(f)), stated.u.value, atol=5e-3)
    out = fd.Function(V)
    assert doubles[0].proximal_conjugate(f, 1.0, out=out) is out
    np.testing.assert_allclose(nodal(out), nodal(f) - stated.u.value, atol=5e-3)
    assert term.proximal(f, 2.0, out=out) is out
    np.testing.assert_allclose(nodal(out), stated.u.value, atol=5e-3)


def test_threads_get_their_own_answers():
    f = noisy_step(V := space_of(simplices("triangles"), "CG1"))
    term = TotalVariation(V, 0.02)
    exact = nodal(term.prox(f, atol=1e-5))
    inputs = [fd.Function(V).assign(f + shift) for shift in range(6)]
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(term.prox, inputs))
    for shift, answer in enumerate(answers):
        np.testing.assert_allclose(nodal(answer), exact + shift, atol=5e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name, fixed", [("DG0", False), ("CG1", False), ("CG1", True)])
def test_a_flow_of_short_steps_does_not_freeze(name, fixed):
    first = noisy_step(V := space_of(simplices("triangles"), name))
    bcs = fd.DirichletBC(V, first, 1) if fixed else None
    old = fd.Function(V)
    problem = TVProblem(L2(old), fd.Function(V), 1e-7, bcs=bcs)

    def flow(step):
        old.assign(first)
        for _ in range(10):
            old.assign(step())
        return old.copy(deepcopy=True)

    def cold_step():
        return tight.solve(initial=old).u

    tight = TVSolver(problem, solver_parameters={"ddtv_rtol": 1e-11})
    exact = flow(cold_step)
    solver = TVSolver(problem)
    assert fd.errornorm(exact, flow(lambda: solver.solve().u)) < 0.05 * fd.errornorm(exact, first)
    assert solver.solve().converged and solver.solve().iterations == 0
    # With bcs the solver's fidelity has the diagonal mass, and the term's does not.
    term = TotalVariation(V, 1.0, bcs=bcs)
    exact = flow(lambda: term.prox(old, 1e-7, atol=1e-9))
    term = copy.copy(term)
    assert fd.errornorm(exact, flow(lambda: term.prox(old, 1e-7))) < 0.05 * fd.errornorm(
        exact, first
    )


def test_a_multiple_of_a_term_whose_weight_is_a_condition():
    V = space_of(fd.UnitSquareMesh(4, 4), "CG1")
    x, y = fd.SpatialCoordinate(V.mesh())
    term = TotalVariation(V, x < 0.5)
    # The slope of y is 1, and the weight is 1 on half of the square.
    assert (3 * term)(y) == pytest.approx(1.5)
