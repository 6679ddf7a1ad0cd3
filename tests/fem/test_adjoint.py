"""Under firedrake.adjoint every solve replays, and anisotropic ROF in DG0 has a derivative."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from pyadjoint import AdjFloat, continue_annotation, pause_annotation
from support.elements import field, noisy_step, space_of
from support.meshes import dg0, everywhere, noisy

from fe_ddtv import L1, L2, TotalVariation, TVProblem, TVSolver
from fe_ddtv.fem.spaces import dg0_space


def real(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def rough(V, seed, low=0.0):
    """Random values that do not depend on the ranks."""
    return field(
        V, lambda x: low + np.sin(np.outer(x @ [1e3 + seed, 777], 1 + np.arange(V.value_size))) ** 2
    )


# The control, a direction, and the data and the weight that depend on the control.
CONTROLS = {
    "f": lambda f, V: (f, rough(V, 1), lambda m: (m, 0.02)),
    "within f": lambda f, V: (f, rough(V, 1), lambda m: (m + m * fd.inner(m, m), 0.02)),
    "number": lambda f, V: (AdjFloat(0.02), AdjFloat(0.05), lambda m: (f, m)),
    "within the weight": lambda f, V: (
        real(V.mesh(), -4.0),
        real(V.mesh(), 1.0),
        lambda m: (f, fd.exp(m)),
    ),
    "weight per cell": lambda f, V: (
        *(rough(dg0_space(V.mesh()), k, 0.5) for k in (2, 3)),
        lambda m: (f, 0.02 * m),
    ),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("control", "quadrilateral", "shape"),
    [*((name, False, ()) for name in CONTROLS), ("f", True, ()), ("weight per cell", True, (2,))],
)
def test_the_derivative_passes_taylors_test_and_matches_differences(
    control, quadrilateral, shape, tape
):
    V = dg0_space(fd.UnitSquareMesh(6, 5, quadrilateral=quadrilateral), shape)
    m, direction, arguments = CONTROLS[control](noisy_step(V), V)
    target = rough(V, 5)
    continue_annotation()
    f, weight = arguments(m)
    result = TVSolver(TVProblem(L2(f), fd.Function(V), weight)).solve()
    J = fd.assemble(fd.inner(result.u - target, result.u - target) * fd.dx) + 3 * result.energy
    pause_annotation()
    reduced = ReducedFunctional(J, Control(m))
    assert taylor_test(reduced, m, direction._ad_mul(1e-3)) > 1.95
    above, below = (reduced(m._ad_add(direction._ad_mul(h))) for h in (1e-6, -1e-6))
    reduced(m)
    slope = pytest.approx((above - below) / 2e-6, rel=1e-7)
    assert reduced.derivative()._ad_dot(direction) == slope
    assert reduced.tlm(direction) == slope


def answer_of(model, f, m):
    V = f.function_space()
    problem = {
        "l1": lambda: TVProblem(L1(m), fd.Function(V), 0.05),
        "data weight": lambda: TVProblem(L2(f, data_weight=m), fd.Function(V), 0.01),
        "bound": lambda: TVProblem(L2(f, bounds=(0, fd.assemble(m * fd.dx))), fd.Function(V), 0.01),
        "automatic weight": lambda: TVProblem(L2(m), fd.Function(V)),
        "bcs": lambda: TVProblem(L2(f), fd.Function(V), 0.1, bcs=fd.DirichletBC(V, 2 * m, 1)),
        "cg1": lambda: TVProblem(L2(m), fd.Function(space_of(V.mesh(), "CG1")), 0.01),
    }
    if model == "value":
        return TotalVariation(V, 0.01)(m)
    return fd.assemble(TVSolver(problem[model]()).solve().u ** 2 * fd.dx)


@pytest.mark.parametrize(
    "model", ["l1", "data weight", "bound", "automatic weight", "bcs", "cg1", "value"]
)
def test_other_models_replay_and_refuse_a_derivative(model, tape):
    f, m = noisy(mesh := fd.UnitSquareMesh(3, 3)), noisy(mesh, 0.05)
    other = rough(f.function_space(), 1)
    expected, before = answer_of(model, f, other), everywhere(m)
    continue_annotation()
    J = answer_of(model, f, m)
    pause_annotation()
    reduced = ReducedFunctional(J, Control(m))
    assert reduced(other) == pytest.approx(expected, rel=1e-12) != J
    np.testing.assert_array_equal(everywhere(m), before)
    for attempt in (reduced.derivative, lambda: reduced.tlm(f)):
        with pytest.raises(NotImplementedError, match="TVSolver"):
            attempt()


def test_p_the_shape_and_the_hessian_have_no_derivative(tape):
    f = noisy(mesh := fd.UnitSquareMesh(3, 3))
    shift = fd.Function(mesh.coordinates.function_space())
    continue_annotation()
    mesh.coordinates.assign(mesh.coordinates + shift)
    result = TVSolver(TVProblem(L2(f), fd.Function(f.function_space()), 0.01)).solve()
    of_p = fd.assemble(result.p**2 * fd.dx)
    pause_annotation()
    for attempt in (
        ReducedFunctional(result.energy, Control(shift)).derivative,
        ReducedFunctional(of_p, Control(f)).derivative,
        lambda: ReducedFunctional(result.energy, Control(f)).hessian(f),
    ):
        with pytest.raises(NotImplementedError, match="TVSolver"):
            attempt()


def test_a_proximal_step_has_a_derivative_in_its_step_size(tape):
    f, tau = noisy(fd.UnitSquareMesh(3, 3)), AdjFloat(0.5)
    continue_annotation()
    J = fd.assemble(TotalVariation(f.function_space(), 0.04).prox(f, tau) ** 2 * fd.dx)
    pause_annotation()
    assert taylor_test(ReducedFunctional(J, Control(tau)), tau, AdjFloat(1e-3)) > 1.95


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_a_solve_that_no_control_reaches_is_a_constant(quadrilateral, tape):
    mesh = fd.UnitSquareMesh(3, 3, quadrilateral=quadrilateral)
    f, m, other = noisy(mesh), noisy(mesh, 0.3), dg0(mesh, fd.Constant(2))
    u, weight = fd.Function(f.function_space()), fd.Constant(0.01)
    continue_annotation()
    solver, J, answers = TVSolver(TVProblem(L2(2 * f), u, weight)), 0, []
    assert not tape.get_blocks()
    # One u takes two answers, and then a value that depends on the control.
    for _ in range(2):
        blocks = len(tape.get_blocks())
        result = solver.solve()
        assert result.p is not None and len(tape.get_blocks()) == blocks + 1
        answers.append(u.copy(deepcopy=True, annotate=False))
        J += fd.assemble(u * m**2 * fd.dx)
        weight.assign(0.05)
    u.assign(m)
    pause_annotation()
    reduced, total = ReducedFunctional(J, Control(m)), sum(answers)
    assert reduced(other) == pytest.approx(fd.assemble(total * other**2 * fd.dx))
    assert fd.errornorm(2 * total * other, reduced.derivative(apply_riesz=True)) < 1e-8
    assert reduced.tlm(f) == pytest.approx(fd.assemble(2 * total * other * f * fd.dx))
    assert fd.errornorm(2 * total * f, reduced.hessian(f, apply_riesz=True)) < 1e-8


def test_mixed_functions_and_vector_constants_are_followed(tape):
    V = dg0_space(fd.UnitSquareMesh(6, 5))
    z, c, direction = fd.Function(V * V), fd.Constant((1.0, 2.0)), fd.Function(V * V)
    for k in range(2):
        z.sub(k).assign(rough(V, k))
        direction.sub(k).assign(1e-3 * rough(V, k + 2))
    continue_annotation()
    u = TVSolver(TVProblem(L2(c[0] * z[0] + c[1] * z[1]), fd.Function(V), 0.02)).solve().u
    J = fd.assemble(u**2 * fd.dx)
    pause_annotation()
    assert taylor_test(ReducedFunctional(J, Control(z)), z, direction) > 1.95
    assert taylor_test(ReducedFunctional(J, Control(c)), c, fd.Constant((1e-3, 2e-3))) > 1.95
