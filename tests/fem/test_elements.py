"""CG1, CG2, CR1 and DG1, and Dirichlet conditions, against CVXPY and UFL."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, inner
from support.elements import (
    Statement,
    assert_truthful,
    face_rule,
    field,
    nodal,
    nodes_of,
    noisy_step,
    simplices,
    space_of,
    variation,
)
from support.models import DELTA, SHIFT, ShiftedHuber
from support.norms import Doubled, DoubledJumps

from fe_ddtv import L1, L2, ChanVese, PixelMesh, Poisson, TVProblem, TVSolver, to_function

ELEMENTS = ["CG1", "CG2", "CR1", "DG1"]


def solved(fidelity, V, weight=0.01, rtol=1e-6, options=None, **more):
    problem = TVProblem(fidelity, fd.Function(V), weight, **more)
    return TVSolver(problem, solver_parameters={"ddtv_rtol": rtol} | (options or {})).solve()


@cache
def alone(kind, name, shape=()):
    """The space on this rank alone, its data, and its statement for CVXPY."""
    V = space_of(simplices(kind, fd.COMM_SELF), name, shape)
    return V, noisy_step(V), Statement(V)


def check_plain(kind, name, shape=(), comm=fd.COMM_WORLD):
    _, data, stated = alone(kind, name, shape)
    f = noisy_step(V := space_of(simplices(kind, comm), name, shape))
    result = solved(L2(f), V)
    assert_truthful(result, stated.minimum(stated.distance(data) + 0.01 * stated.variation()))
    u, p = result.u, result.p
    energy = inner(u - f, u - f) / 2 * dx + variation(u, 0.01)
    assert result.energy == pytest.approx(fd.assemble(energy), rel=1e-12)
    # p is a subgradient: it attains the variation, and balances the fidelity.
    cells, *faces = p if name == "DG1" else [p]
    pairing = inner(cells, fd.grad(u)) * (dx(scheme="KMV", degree=1) if name == "CG2" else dx)
    for density in faces:
        pairing += inner(density("+"), fd.jump(u)) * face_rule(fd.dS, u)
    assert fd.assemble(pairing) == pytest.approx(fd.assemble(variation(u, 0.01)), rel=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ELEMENTS)
@pytest.mark.parametrize("kind", ["triangles", "tetrahedra"])
def test_each_element_reaches_the_conic_solvers_energy(kind, name):
    check_plain(kind, name)


@pytest.mark.parallel(4)
@pytest.mark.parametrize("name", ELEMENTS)
@pytest.mark.parametrize("kind", ["triangles", "tetrahedra"])
def test_on_three_ranks(kind, name, three):
    check_plain(kind, name, comm=three)


@pytest.mark.parametrize(
    ("kind", "name", "shape"),
    [
        ("intervals", "DG1", ()),
        ("sphere", "CG1", ()),
        ("triangles", "CG1", (2, 2)),
        ("triangles", "DG1", (2,)),
    ],
)
def test_curves_surfaces_and_tensors(kind, name, shape):
    check_plain(kind, name, shape)


def hole(x):
    return (abs(x[:, 1] - 0.5) < 0.3) & (x[:, 0] > 0.1)


def trust(x):
    return np.where(x[:, 1] > 0.7, 1e-6, 1 + x[:, 1])


def nodal_models(V, f, u):
    """For each model its fidelity and weight, and each node's cost and the constraints in CVXPY."""
    import cvxpy as cp

    x, data = nodes_of(V), nodal(f)
    holed = field(V, lambda x: np.where(hole(x), np.nan, data[:, 0]))
    low, c = field(V, lambda x: x[:, 1] - 0.4), trust(x)[:, None]
    known, missing = 1.0 - hole(x)[:, None], field(V, hole)
    counts = field(V, lambda _: np.floor(3 * data[:, 0]))
    return {
        "l1": lambda: (L1(f), 0.1, cp.abs(u - data), []),
        "mask": lambda: (
            L2(holed, missing=missing),
            0.01,
            cp.multiply(known / 2, (u - data) ** 2),
            [],
        ),
        "l1 mask bound": lambda: (
            L1(holed, missing=missing, bounds=(0.3, None)),
            0.05,
            cp.multiply(known, cp.abs(u - data)),
            [u >= 0.3],
        ),
        "data weight": lambda: (
            L2(f, data_weight=field(V, trust)),
            0.01,
            cp.multiply(c / 2, (u - data) ** 2),
            [],
        ),
        "bounds": lambda: (
            L2(f, bounds=(low, 0.8)),
            0.01,
            (u - data) ** 2 / 2,
            [u >= nodal(low), u <= 0.8],
        ),
        "poisson": lambda: (Poisson(counts), 0.02, cp.kl_div(nodal(counts).round(), u), [u >= 0]),
        "own": lambda: (ShiftedHuber(f), 0.1, cp.huber(u - data - SHIFT, DELTA) / (2 * DELTA), []),
        "segmentation": lambda: (
            ChanVese(f, (0.3, 0.9)),
            0.01,
            cp.multiply((data - 0.9) ** 2, u) + cp.multiply((data - 0.3) ** 2, 1 - u),
            [u >= 0, u <= 1],
        ),
    }


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "model"),
    [
        *((name, "mask") for name in ELEMENTS),
        *(("CR1", model) for model in ("l1", "l1 mask bound", "data weight", "bounds")),
        *(("CG1", model) for model in ("poisson", "own", "segmentation")),
    ],
)
def test_other_fidelities_act_on_the_nodes(name, model):
    import cvxpy as cp

    W, data, stated = alone("triangles", name)
    _, weight, costs, constraints = nodal_models(W, data, stated.u)[model]()
    best = stated.minimum(stated.masses @ costs[:, 0] + weight * stated.variation(), constraints)
    f = noisy_step(V := space_of(simplices("triangles"), name))
    fidelity = nodal_models(V, f, cp.Variable(nodal(f).shape))[model]()[0]
    assert_truthful(solved(fidelity, V, weight), best)


def test_a_minimiser_beyond_the_range_of_the_data_is_found():
    V, _, stated = alone("triangles", "CG2")
    f = field(V, lambda x: x[:, 0] + 0.3 * x[:, 1] > 0.41)
    known = ~hole(nodes_of(V))
    energy = (stated.masses * known) @ (stated.u - nodal(f))[
        :, 0
    ] ** 2 / 2 + 1e-3 * stated.variation()
    clipped, best = stated.minimum(energy, [stated.u >= 0, stated.u <= 1]), stated.minimum(energy)
    assert clipped > 1.0001 * best
    assert_truthful(solved(L2(f, missing=field(V, hole)), V, 1e-3), best)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["DG0", "CG1", "CR1", "DG1"])
def test_dirichlet_conditions(name):
    import cvxpy as cp

    W, data, stated = alone("triangles", name)
    energy, fixed = stated.distance(data) + 0.02 * stated.variation(), []
    for level, value in ((0, lambda x: 2 * x[..., 0]), (1, lambda x: 0 * x[..., 0] - 1)):
        if name.startswith("C"):
            there = np.isclose(stated.nodes[:, 1], level)
            fixed.append(stated.u[there, 0] == value(stated.nodes[there]))
        for face, vertex, share, trace in stated.boundary:
            if np.allclose(face[:, 1], level):
                g = value(vertex if name == "DG1" else face.mean(0))
                energy += 0.02 * share * cp.abs(trace @ stated.u[:, 0] - g)
    f = noisy_step(V := space_of(mesh := simplices("triangles"), name))
    g = 2 * fd.SpatialCoordinate(mesh)[0]
    result = solved(L2(f), V, 0.02, bcs=[fd.DirichletBC(V, g, 3), fd.DirichletBC(V, -1, 4)])
    assert_truthful(result, stated.minimum(energy, fixed))
    if name == "DG0":
        assert fd.errornorm(f + fd.div(result.p), result.u) ** 2 <= 2e-6 * result.energy


def test_a_condition_on_one_component_leaves_the_other_free():
    V, f, stated = alone("triangles", "CG1", (2, 2))
    there = np.isclose(stated.nodes[:, 1], 0)
    best = stated.minimum(stated.distance(f) + 0.01 * stated.variation(), [stated.u[there, 1] == 2])
    assert_truthful(solved(L2(f), V, bcs=fd.DirichletBC(V.sub(1), 2, 3)), best)


@pytest.mark.parametrize("name", ["CG2", "DG1"])
def test_a_weight_that_varies(name):
    V, f, stated = alone("triangles", name)
    best = stated.minimum(stated.distance(f) + stated.variation(lambda x: 0.03 * x[1]))
    assert_truthful(solved(L2(f), V, 0.03 * fd.SpatialCoordinate(V.mesh())[1]), best)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("shape", "degree"), [((6, 5), None), ((3, 4, 3), 2)])
def test_pixels_in_dg0_are_restored_in_cg1(shape, degree):
    mesh = PixelMesh(shape)
    f = to_function(np.random.default_rng(0).random(shape), mesh)
    result = solved(L2(f), fd.FunctionSpace(mesh, "CG", 1), 0.1, 1e-9, quadrature_degree=degree)
    u, rule = result.u, dx(degree=degree) if degree else dx

    def energy(u):
        return fd.assemble(
            (u - f) ** 2 / 2 * dx + 0.1 * fd.sqrt(inner(fd.grad(u), fd.grad(u))) * rule
        )

    assert result.energy == pytest.approx(energy(u), rel=1e-12)
    # p is feasible, so its dual value is a lower bound that needs nothing of the solver.
    assert mesh.comm.allreduce(np.linalg.norm(result.p.dat.data_ro, axis=1).max(), max) <= 0.1
    v, rule = fd.Function(u.function_space()), dx(degree=result.p.ufl_element().degree())
    lagrangian = (v - f) ** 2 / 2 * dx + inner(result.p, fd.grad(v)) * rule
    fd.solve(fd.derivative(lagrangian, v) == 0, v)
    assert result.energy * (1 - result.gap) <= fd.assemble(lagrangian) * (1 + 1e-12)


def test_the_disk_loses_the_height_that_rof_predicts():
    errors = []
    for n in (32, 128):
        mesh = fd.RectangleMesh(n, n, 1, 1, -1, -1, diagonal="right")
        x, dq = fd.SpatialCoordinate(mesh), dx(degree=6)
        inside = inner(x, x) < 0.25
        u = solved(L2(fd.conditional(inside, 1, 0)), space_of(mesh, "CR1"), 0.1, 1e-4).u
        errors.append(fd.assemble((u - fd.conditional(inside, 0.6, 0.09773)) ** 2 * dq) ** 0.5)
    core = fd.conditional(inner(x, x) < 0.1, 1, 0)
    assert 1 - fd.assemble(core * u * dq) / fd.assemble(core * dq) == pytest.approx(0.4, abs=0.005)
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


def test_grading_costs_few_iterations():
    counts = []
    for ratio in (1.001, 100):
        mesh = fd.UnitSquareMesh(24, 24)
        mesh.coordinates.dat.data[:] = (ratio**mesh.coordinates.dat.data - 1) / (ratio - 1)
        counts.append(solved(L2(noisy_step(V := space_of(mesh, "CG1"))), V, 0.004, 1e-4).iterations)
    assert counts[1] < 4 * counts[0]


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr("fe_ddtv.domain.sparse.compiled._WORK_PER_THREAD", 20)
    V, f, _ = alone("triangles", "CG2")
    one, three = (solved(L2(f), V, options={"ddtv_threads": n}).u for n in (1, 3))
    np.testing.assert_array_equal(one.dat.data_ro, three.dat.data_ro)


@pytest.mark.parallel(4)
def test_ranks_may_have_no_nodes():
    V = space_of(fd.UnitSquareMesh(1, 1), "CG1")
    f, x = noisy_step(V), fd.SpatialCoordinate(V.mesh())
    for fidelity in (L2(f), L1(f, missing=x[0] + x[1] < 0.5, bounds=(x[0] / 2, None))):
        assert solved(fidelity, V, 10.0).gap <= 1e-6


@pytest.mark.parametrize("fidelity", [L2, L1])
def test_units_and_outliers_change_nothing_else(fidelity):
    f = noisy_step(V := space_of(fd.UnitSquareMesh(12, 12), "CG1"))
    weight = 0.005 if fidelity is L2 else 0.05
    usual = solved(fidelity(f), V, weight)
    for scale, shift in ((1e-30, 0), (1, 1e6)):
        g = fd.Function(V).assign(scale * f + shift)
        result = solved(fidelity(g), V, weight * (scale if fidelity is L2 else 1))
        assert result.energy / scale ** (1 + (fidelity is L2)) == pytest.approx(
            usual.energy, rel=1e-5
        )
    answers = []
    for height in (1e3, 1e7):
        f.dat.data[[40, 100]] = height, -height
        answers.append(np.delete(solved(fidelity(f), V, weight, 1e-4).u.dat.data_ro, [40, 100]))
    assert np.sqrt(np.mean(np.subtract(*answers) ** 2)) < 0.01


def test_a_constant_and_a_huge_weight():
    V, f, _ = alone("triangles", "CG2")
    for data in (fd.Constant(0.3), fd.Function(space_of(V.mesh(), "DG0")).assign(0.3)):
        result = solved(L2(data), V)
        assert result.gap == 0 and np.allclose(result.u.dat.data_ro, 0.3, rtol=1e-14)
    mean = fd.assemble(f * dx) / fd.assemble(1 * dx(V.mesh()))
    np.testing.assert_allclose(solved(L2(f), V, 1e9).u.dat.data_ro, mean, atol=1e-3)


def test_the_automatic_weight_is_near_the_best():
    V = space_of(fd.UnitSquareMesh(48, 48), "CG1")
    clean = field(V, lambda x: np.hypot(*(x - 0.5).T) < 0.3)
    f = fd.Function(V, clean.dat.data_ro + np.random.default_rng(0).normal(0, 0.1, V.dim()))
    result = solved(L2(f), V, None, 1e-4)
    others = [solved(L2(f), V, result.weight * factor, 1e-4).u for factor in (0.5, 0.7, 1.4, 2)]
    assert fd.errornorm(clean, result.u) < 1.05 * min(fd.errornorm(clean, u) for u in others)


def test_a_number_as_data_weight_counts_beside_missing_data():
    V, f, _ = alone("triangles", "CG1")
    missing = field(V, hole)
    weighted = solved(L2(f, missing=missing, data_weight=4.0), V, 0.04)
    plain = solved(L2(f, missing=missing), V, 0.01)
    assert weighted.energy == pytest.approx(4 * plain.energy, rel=3e-6)


@pytest.mark.parametrize("fidelity", [L2, L1])
def test_a_regulariser_of_your_own_with_a_weight_that_varies(fidelity):
    V, f, _ = alone("triangles", "CG1")
    weight = 0.01 * (1 + fd.SpatialCoordinate(V.mesh())[0])
    own = solved(fidelity(f), V, weight, tv=Doubled())
    assert own.energy == pytest.approx(solved(fidelity(f), V, 2 * weight).energy, rel=3e-6)


def test_a_regulariser_of_your_own_with_boundary_values_in_dg0():
    V = space_of(simplices("triangles", fd.COMM_SELF), "DG0")
    f = noisy_step(V)
    bcs = fd.DirichletBC(V, 0, "on_boundary")
    own = solved(L2(f), V, 0.01, tv=DoubledJumps(), bcs=bcs)
    assert own.energy == pytest.approx(solved(L2(f), V, 0.02, bcs=bcs).energy, rel=3e-6)
    with pytest.raises(ValueError, match="DG0 with bcs takes only .* joins_axes is False"):
        solved(L2(f), V, tv=Doubled(), bcs=bcs)


@pytest.mark.parametrize(
    ("name", "tv", "weight", "message"),
    [
        ("CG1", DoubledJumps(), 0.01, "CG1 takes only .* joins_axes is True"),
        ("DG1", Doubled(), 0.01, "DG1 takes no regulariser of your own"),
        ("CG1", Doubled(), "auto", "no automatic weight for Doubled"),
    ],
)
def test_a_regulariser_of_your_own_is_refused_where_it_cannot_work(name, tv, weight, message):
    V, f, _ = alone("triangles", name)
    with pytest.raises(ValueError, match=message):
        solved(L2(f), V, weight, tv=tv)


def test_what_is_not_supported_is_refused_with_what_is():
    V, f, _ = alone("triangles", "CG1")
    mesh = V.mesh()
    for space in (
        fd.FunctionSpace(mesh, "CG", 3),
        fd.FunctionSpace(mesh, "RT", 1),
        fd.FunctionSpace(mesh, "CG", 2, variant="integral"),
        fd.FunctionSpace(mesh, "CG", 1, variant="iso"),
        fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True),
        fd.RestrictedFunctionSpace(V, ["on_boundary"]),
        fd.FunctionSpace(PixelMesh((2, 2)), "CG", 2),
    ):
        with pytest.raises(ValueError, match="CG1 on any mesh, or CG2, CR1 or DG1 on intervals"):
            solved(L2(fd.Function(space)), space)
    y = fd.SpatialCoordinate(mesh)[1]
    for fidelity, more, message in [
        (L2(f), {"options": {"ddtv_type": "fista"}}, "Methods that can: auto, chambolle_pock$"),
        (L2(f), {"options": {"ddtv_type": "primal_substructuring"}}, "can: auto, chambolle_pock$"),
        (L2(f), {"tv": "anisotropic"}, "only its exact total variation"),
        (L2(f), {"smoothing": 0.1}, "needs a grid of pixels"),
        (L2(f, kernel=np.ones((3, 3))), {}, "needs a grid of pixels"),
        (L2(f), {"weight": y - 0.1}, "weight must be finite and not negative"),
        (L2(f, bounds=(y, 0.5)), {}, "the bounds are crossed"),
        (L2(f, bounds=(0, 1)), {"bcs": fd.DirichletBC(V, 2, 1)}, "beyond the bounds"),
        (L2(f), {"bcs": fd.DirichletBC(space_of(mesh, "CG2"), 0, 1)}, "on the space of u"),
        (L2(f), {"bcs": 0}, "must be a DirichletBC"),
        (L2(field(V, lambda x: np.nan)), {}, "NaN"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            solved(fidelity, V, **more)


def test_a_periodic_extrusion_has_no_top_and_no_bottom():
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 3, periodic=True)
    V, f = space_of(mesh, "DG0"), fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.5, 1, 0)
    u = solved(L2(f), V, 0.02, 1e-10, bcs=fd.DirichletBC(V, 0, "on_boundary")).u
    np.testing.assert_allclose(np.sort(u.dat.data_ro), np.repeat([0, 0.92], 6), atol=1e-5)


def test_a_condition_is_read_anew_and_may_be_on_a_component_that_is_u():
    V, f, stated = alone("triangles", "CG1", (2,))
    u, there = fd.Function(V).sub(1), np.isclose(stated.nodes[:, 1], 0)
    solver = TVSolver(TVProblem(L2(f[0]), u, 0.01, bcs=(bc := fd.DirichletBC(V.sub(1), 0, 3))))
    bc.function_arg = 1 + fd.SpatialCoordinate(V.mesh())[0]
    np.testing.assert_allclose(solver.solve().u.dat.data_ro[there], 1 + stated.nodes[there, 0])
