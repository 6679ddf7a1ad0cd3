"""Under firedrake.adjoint a solve is a constant if no control reaches it, and else refuses."""

import firedrake as fd
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import AdjFloat, continue_annotation, pause_annotation, set_working_tape
from support.meshes import dg0, noisy

from fe_ddtv import L2, TVProblem, TVSolver


@pytest.fixture
def tape():
    with set_working_tape() as tape:
        yield tape
    pause_annotation()


ROLES = {
    "f": lambda f, u, m: TVProblem(L2(m), u, 0.01),
    "upstream of f": lambda f, u, m: TVProblem(L2(fd.Function(f).assign(2 * m)), u, 0.01),
    "in the weight": lambda f, u, m: TVProblem(L2(f), u, 0.01 * m),
    "data weight": lambda f, u, m: TVProblem(L2(f, data_weight=m), u, 0.01),
    "bound": lambda f, u, m: TVProblem(L2(f, bounds=(0, fd.assemble(m * fd.dx))), u, 0.01),
}


@pytest.mark.parametrize(
    ("role", "output"), [*((role, "u") for role in ROLES), ("f", "p"), ("f", "energy")]
)
def test_a_solve_that_a_control_reaches_refuses(role, output, tape):
    f, m = noisy(mesh := fd.UnitSquareMesh(3, 3)), noisy(mesh, 0.05)
    continue_annotation()
    result = TVSolver(ROLES[role](f, fd.Function(f.function_space()), m)).solve()
    value = getattr(result, output)
    J = fd.assemble(m**2 * fd.dx)
    J += value if output == "energy" else fd.assemble(value**2 * fd.dx)
    pause_annotation()
    reduced = ReducedFunctional(J, Control(m))
    for attempt in (
        reduced.derivative,
        lambda: reduced.tlm(f),
        lambda: reduced.hessian(f),
        lambda: reduced(f),
    ):
        with pytest.raises(NotImplementedError, match="TVSolver"):
            attempt()


def test_the_weight_and_the_shape_are_controls_too(tape):
    f, weight = noisy(mesh := fd.UnitSquareMesh(3, 3)), AdjFloat(0.01)
    shift = fd.Function(mesh.coordinates.function_space())
    continue_annotation()
    mesh.coordinates.assign(mesh.coordinates + shift)
    result = TVSolver(TVProblem(L2(f), fd.Function(f.function_space()), weight)).solve()
    for control in (weight, shift):
        with pytest.raises(NotImplementedError, match="TVSolver"):
            ReducedFunctional(result.energy, Control(control)).derivative()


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
