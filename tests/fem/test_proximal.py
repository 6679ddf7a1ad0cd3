"""`TotalVariation` on a function space."""

import firedrake as fd
import numpy as np
import pytest
from support.elements import Statement, field, nodal, noisy_step, simplices, space_of, variation

from fe_ddtv import TotalVariation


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
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
