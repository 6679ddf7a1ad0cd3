"""General meshes against CVXPY, UFL and closed forms."""

import firedrake as fd
import numpy as np
import pytest
from support.meshes import assert_certified_in_ufl, dg0, everywhere, load, mesh_optimum, noisy
from support.norms import Doubled, DoubledJumps
from support.solving import SUBSTRUCTURING

import fe_ddtv
from fe_ddtv import L1, L2, Poisson, TVProblem, TVSolver


def solver_for(f, weight=0.01, method="auto", tv="anisotropic", **options):
    problem = TVProblem(L2(f), fd.Function(f.function_space()), weight, tv=tv)
    options = {f"ddtv_{key}": value for key, value in ({"rtol": 1e-7} | options).items()}
    return TVSolver(problem, solver_parameters={"ddtv_type": method} | options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["disk", "plate", "bracket"])
def test_methods_reach_the_optimum(name):
    f = noisy(load(name))
    best = mesh_optimum(f, 0.002)
    for method in ["auto", "fista", *SUBSTRUCTURING]:
        result = solver_for(f, 0.002, method, rtol=1e-6).solve()
        assert -1e-9 <= 1 - best / result.energy <= result.gap + 1e-9 <= 1.001e-6
        assert_certified_in_ufl(result, f, 0.002)


def test_the_subdomains_do_not_depend_on_earlier_partitions():
    f = noisy(load("disk"))
    solvers = [solver_for(f, method="primal_substructuring", subdomains=5) for _ in range(3)]
    for solver in solvers[1:]:
        np.testing.assert_array_equal(solver.domain.numbers, solvers[0].domain.numbers)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["plate", "bracket"])
@pytest.mark.parametrize("kind", ["tao", "snes"])
def test_petsc_solvers_reach_the_optimum(name, kind, comm):
    f = noisy(load(name))
    best = mesh_optimum(f, 0.002)
    solvers = [solver_for(f, 0.002, kind, rtol=1e-6)]
    if name == "plate" and comm.size == 1:
        solvers += [solver_for(f, 0.002, m, rtol=1e-6, sub_type=kind) for m in SUBSTRUCTURING]
    for solver in solvers:
        result = solver.solve()
        assert -1e-9 <= 1 - best / result.energy <= result.gap + 1e-9 <= 1.001e-6
        assert_certified_in_ufl(result, f, 0.002)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["auto", "tao", *SUBSTRUCTURING])
def test_a_weight_that_varies(method, comm):
    mesh = load("plate")
    f, weight = noisy(mesh), dg0(mesh, 0.004 * fd.SpatialCoordinate(mesh)[0] ** 2)
    result = solver_for(f, weight, method, rtol=1e-6 if comm.size == 1 else 1e-3).solve()
    assert -1e-9 <= 1 - mesh_optimum(f, weight) / result.energy <= result.gap + 1e-9


def fidelities(f):
    """Each fidelity, with CVXPY's cost per cell, its bounds, and a weight."""
    import cvxpy as cp

    mesh = f.function_space().mesh()
    x = fd.SpatialCoordinate(mesh)[0]
    missing, trust = dg0(mesh, fd.conditional(abs(x - 1) < 0.1, 1, 0)), dg0(mesh, 0.5 + x)
    c = everywhere(trust) * (1 - everywhere(missing))
    weighted = L2(f, missing=missing, data_weight=trust, bounds=(0.25, 0.8))
    return {
        "l1": (L1(f), lambda u, f: cp.abs(u - f), None, 0.04),
        "poisson": (Poisson(f), lambda u, f: cp.kl_div(f, u), None, 0.01),
        "weighted": (weighted, lambda u, f: cp.multiply(c / 2, (u - f) ** 2), (0.25, 0.8), 0.005),
    }


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["l1", "poisson", "weighted"])
@pytest.mark.parametrize("method", ["auto", "primal_dual_substructuring"])
def test_separable_fidelities(name, method, comm):
    f = noisy(load("plate"))
    fidelity, cost, bounds, weight = fidelities(f)[name]
    problem = TVProblem(fidelity, fd.Function(f.function_space()), weight)
    options = {"ddtv_type": method, "ddtv_rtol": 1e-6 if method == "auto" else 1e-4}
    if comm.size > 1:  # thousands of messages would add only time
        options |= {"ddtv_stop": "none", "ddtv_max_it": 24, "ddtv_precision": "single"}
    result = TVSolver(problem, solver_parameters=options).solve()
    assert result.gap < 0.2
    assert -1e-8 <= 1 - mesh_optimum(f, weight, cost, bounds) / result.energy <= result.gap + 1e-8


@pytest.mark.parametrize("side", [0, 1])
def test_bounds_can_push_u_far_from_data_that_is_nearly_constant(side):
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    f = dg0(mesh, 1e-9 * x)
    known = dg0(mesh, fd.conditional(x < 0.3, 1.0, 0.0))
    bounds = [None, None]
    bounds[side] = dg0(mesh, (1 - 2 * side) * fd.conditional(fd.And(x > 0.8, y > 0.5), 1.0, -1.0))
    problem = TVProblem(L2(f, missing=1 - known, bounds=bounds), fd.Function(f), 0.05)
    result = TVSolver(problem, solver_parameters={"ddtv_max_it": 3000}).solve()
    assert result.converged and np.abs(result.u.dat.data_ro).max() == pytest.approx(1)


@pytest.mark.parallel([1, 4])
def test_the_gap_of_an_unfinished_solve_is_truthful():
    f = noisy(load("lshape"))
    best = mesh_optimum(f, 0.005)
    for method in ["chambolle_pock", *SUBSTRUCTURING]:
        result = solver_for(f, 0.005, method, stop="none", max_it=12).solve()
        assert 1e-5 < 1 - best / result.energy <= result.gap < 0.5
        assert_certified_in_ufl(result, f, 0.005)


def graded_rectangle():
    mesh = fd.UnitSquareMesh(9, 7, quadrilateral=True)
    mesh.coordinates.dat.data[:] **= 2
    return mesh


def graded_interval():
    mesh = fd.UnitIntervalMesh(23)
    mesh.coordinates.dat.data[:] **= 2
    return mesh


def sphere():
    mesh = fd.UnitIcosahedralSphereMesh(1)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    return mesh


ODD = {
    "sphere": sphere,
    "prisms": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3), 3),
    "graded rectangle": graded_rectangle,
    "graded interval": graded_interval,
    # Two cells across, so that neighbours meet in two faces.
    "periodic": lambda: fd.PeriodicRectangleMesh(9, 2, 1, 0.5, quadrilateral=True),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ODD)
def test_other_kinds_of_mesh(kind):
    f = noisy(ODD[kind]())
    result = solver_for(f, 0.02).solve()
    assert result.gap <= 1e-7
    assert_certified_in_ufl(result, f, 0.02)


@pytest.mark.parallel([1, 2])
def test_a_mesh_without_rt0_is_solved_and_has_no_p():
    f = noisy(fd.CircleManifoldMesh(12))
    result = solver_for(f).solve()
    assert result.energy == pytest.approx(mesh_optimum(f, 0.01), rel=1.1e-7)
    with pytest.raises(NotImplementedError, match="no RT0 on curves"):
        print(result.p)


@pytest.mark.parallel([1, 2])
def test_the_solver_follows_a_mesh_that_moves():
    mesh = fd.UnitSquareMesh(6, 6)
    solver = solver_for(f := noisy(mesh))
    solver.solve()
    mesh.coordinates.dat.data[:] *= 1
    assert solver.solve().iterations == 0
    mesh.coordinates.dat.data[:] **= 2
    assert_certified_in_ufl(solver.solve(), f, 0.01)


@pytest.mark.parametrize("method", ["auto", *SUBSTRUCTURING])
def test_the_unit_of_length_does_not_matter(method):
    results = []
    for length in (1.0, 1e-2, 1e4):
        mesh = fd.SquareMesh(10, 10, length)
        results.append(solver_for(noisy(mesh), 0.01 * length, method, rtol=1e-5).solve())
        assert results[-1].energy == pytest.approx(results[0].energy * length**2, rel=1e-5)
        assert results[-1].iterations <= 1.5 * results[0].iterations


def test_grading_costs_few_iterations():
    iterations = []
    for ratio in (1.001, 110):
        mesh = fd.UnitSquareMesh(60, 60)
        mesh.coordinates.dat.data[:] = (ratio**mesh.coordinates.dat.data - 1) / (ratio - 1)
        iterations.append(solver_for(noisy(mesh), 0.002, rtol=1e-4).solve().iterations)
    diameters = dg0(mesh, fd.CellDiameter(mesh)).dat.data_ro
    assert diameters.max() > 100 * diameters.min() and iterations[1] <= 5 * iterations[0]


def test_primal_dual_substructuring_copes_with_grading():
    mesh = fd.UnitSquareMesh(60, 60)
    mesh.coordinates.dat.data[:] = (110**mesh.coordinates.dat.data - 1) / 109
    assert solver_for(noisy(mesh), 0.003, SUBSTRUCTURING[1], rtol=1e-4).solve().iterations <= 200


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_the_multipliers_are_a_function_on_the_faces(quadrilateral):
    f = noisy(mesh := fd.SquareMesh(6, 6, 0.01, quadrilateral=quadrilateral))
    left = dg0(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.005, 1, 0))
    cut = (1, 2) if quadrilateral else left
    result = solver_for(f, 2e-4, SUBSTRUCTURING[1], subdomains=cut, rtol=1e-10).solve()
    m, u, border = result.multipliers("+"), result.u, abs(fd.jump(left))
    stray = fd.max_value(abs(m + fd.avg(u)) - abs(fd.jump(u)) / 2, 0)
    assert fd.assemble((border * stray + (1 - border) * abs(m)) * fd.dS) < 1e-4 * 0.01


def circle_fitted(refinements):
    """The disk, refined, with the new vertices moved out to the circles."""
    mesh = fd.MeshHierarchy(load("disk"), refinements)[-1]
    inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1, subset=mesh.cell_subset(1))
    v, points = fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1)), mesh.coordinates.dat.data
    between = fd.assemble(abs(fd.jump(inside)) * fd.avg(v) * fd.dS).dat.data_ro > 1e-10
    if refinements:
        points[between] *= 0.5 / np.linalg.norm(points[between], axis=1, keepdims=True)
    return inside


def test_a_disk_drops_by_twice_the_weight_over_its_radius():
    weight, radius, errors = 0.05, 0.5, []
    for refinements in range(3):
        f = circle_fitted(refinements)
        drops = 1 - solver_for(f, weight, rtol=1e-9).solve().u.dat.data_ro[f.dat.data_ro == 1]
        errors.append(abs(drops - 2 * weight / radius).max())
    assert errors[0] < 2e-3 and errors[1] < errors[0] / 3 and errors[2] < errors[1] / 3, errors


@pytest.mark.parallel([1, 4])
@pytest.mark.parametrize("method", ["chambolle_pock", *SUBSTRUCTURING])
def test_labels_give_the_same_iterates_on_any_number_of_ranks(method):
    energies = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        mesh = fd.UnitSquareMesh(12, 12, comm=comm)
        x, y = fd.SpatialCoordinate(mesh)
        # Rings around the centre, which no partition of the square follows.
        radius = (x - 0.5) ** 2 + (y - 0.5) ** 2
        labels = dg0(mesh, sum(7 * fd.conditional(radius > r, 1, 0) for r in (0.03, 0.1, 0.2)) - 7)
        options = {"stop": "none", "max_it": 20, "precision": "double", "subdomains": labels}
        f = noisy(mesh)
        solver = solver_for(f, 0.01, method, **options)
        result = solver.solve()
        assert solver.domain.subdomain_count == 4
        assert_certified_in_ufl(result, f, 0.01)
        energies.append([record.energy for record in result.history])
    np.testing.assert_allclose(*energies, rtol=1e-9)


@pytest.mark.parallel([1, 4])
@pytest.mark.parametrize("subdomains", ["two labels", 18])
def test_few_labels_and_subdomains_of_one_cell(subdomains):
    mesh = fd.UnitSquareMesh(3, 3)
    f = noisy(mesh)
    if subdomains == "two labels":
        subdomains = dg0(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.5, 1, 0))
    for method in SUBSTRUCTURING:
        result = solver_for(f, 0.02, method, subdomains=subdomains, rtol=1e-4).solve()
        assert result.energy == pytest.approx(mesh_optimum(f, 0.02), rel=1.1e-4)


@pytest.mark.parallel([1, 4])
def test_the_partition_is_balanced_and_its_jump_operator_vanishes_on_rt0(comm):
    solver = solver_for(noisy(load("disk")), method=SUBSTRUCTURING[1], subdomains=8)
    domain, B = solver.domain, solver.jump_operator
    sizes = sum(comm.allgather([part.stop - part.start for (part,) in domain.parts()]), [])
    assert len(sizes) == 8 and max(sizes) < 1.2 * min(sizes)
    assert 0 < comm.allreduce(B.interface.owned.sum()) < 0.12 * domain.size * 1.5
    p = domain.space.faces(values=np.random.default_rng(comm.rank).random(domain.space.face_shape))
    domain.exchange_faces(p)
    assert not B(B.tear(p)).any()
    multipliers = B.interface.read(p)
    np.testing.assert_allclose(B(B.adjoint(multipliers)), 2 * multipliers)
    for colour in range(domain.colours()):
        covered = domain.space.cells()
        for subdomain in B.subdomains:
            covered[0][subdomain.cells] += subdomain.colour == colour
        domain.accumulate(covered)
        assert domain.layout.max(covered.max()) == 1


def test_the_operators_are_adjoint_and_their_norm_bound_is_sharp():
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import svds

    space = solver_for(noisy(load("lshape"))).domain.space
    rng, (volumes, masses) = np.random.default_rng(0), space.masses()
    u, p = rng.normal(size=space.cell_shape), rng.normal(size=space.face_shape)
    G = space.gradient_matrix()
    np.testing.assert_allclose(G @ u.ravel(), space.grad(u).ravel(), atol=1e-9)
    assert (masses * space.grad(u) * p).sum() == pytest.approx(-(volumes * u * space.div(p)).sum())
    scaled = diags_array(masses**0.5) @ G @ diags_array(volumes**-0.5)
    norm = svds(scaled, 1, return_singular_vectors=False, v0=u.ravel(), tol=1e-4)[0]
    assert 0.9 * space.norm2 < norm**2 <= space.norm2


@pytest.mark.parallel([1, 2])
def test_channels_are_solved_apart():
    mesh = load("disk")
    parts = [noisy(mesh), noisy(mesh, 0.3)]
    f = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2)).interpolate(fd.as_vector(parts))
    best = sum(mesh_optimum(part, 0.005) for part in parts)
    for method in ["auto", *SUBSTRUCTURING]:
        result = solver_for(f, 0.005, method, rtol=1e-5).solve()
        assert result.energy == pytest.approx(best, rel=1.1e-5)
        residual = result.u - f - fd.div(result.p)
        assert fd.assemble(residual**2 * fd.dx) <= 2.01 * result.gap * result.energy


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr("fe_ddtv.domain.sparse.compiled._WORK_PER_THREAD", 200)
    f = noisy(load("disk"))
    one, three = (solver_for(f, threads=n, rtol=1e-4).solve() for n in (1, 3))
    assert np.array_equal(one.u.dat.data_ro, three.u.dat.data_ro) and one.gap == three.gap


@pytest.mark.parallel([1, 2])
def test_a_huge_weight_gives_the_mean_by_volume_and_a_second_solve_starts_warm():
    f = noisy(load("lshape"))
    solver = solver_for(f, 100.0, rtol=1e-6)
    np.testing.assert_allclose(everywhere(solver.solve().u), fd.assemble(f * fd.dx) / 3, rtol=1e-6)
    assert solver.solve().iterations == 0


@pytest.mark.parallel([1, 2])
def test_a_regulariser_of_your_own_must_keep_the_faces_apart():
    f = noisy(load("disk"))
    own = solver_for(f, 0.01, tv=DoubledJumps()).solve()
    assert own.energy == pytest.approx(solver_for(f, 0.02).solve().energy, rel=3e-7)
    with pytest.raises(ValueError, match="Doubled joins the axes .* not a pixel grid"):
        solver_for(f, tv=Doubled()).solve()


@pytest.mark.parallel([1, 2])
def test_refusals_give_the_reason():
    mesh = fd.UnitSquareMesh(4, 4)
    f = noisy(mesh)
    with pytest.raises(ValueError, match="isotropic .* not a pixel grid: it pairs the faces"):
        solver_for(f, tv="isotropic").solve()
    with pytest.raises(ValueError, match="not a pixel grid. Methods that can: auto, .*tao"):
        solver_for(f, method="dual_schwarz").solve()
    with pytest.raises(ValueError, match="give a total, or a DG0 Function"):
        solver_for(f, subdomains=(2, 2))
    with pytest.raises(ValueError, match=r"more subdomains \(33\) than cells \(32\)"):
        solver_for(f, subdomains=33)
    with pytest.raises(ValueError, match="must be whole numbers"):
        solver_for(f, subdomains=f)
    with pytest.raises(ValueError, match="on the mesh of u"):
        solver_for(f, subdomains=noisy(load("disk")))
    with pytest.raises(TypeError, match="only in a TVSolver"):
        fe_ddtv.denoise(np.eye(4), solver_parameters={"ddtv_subdomains": f})
    mesh.coordinates.dat.data[:, 0] = np.minimum(mesh.coordinates.dat.data[:, 0], 0.75)
    with pytest.raises(ValueError, match="a cell without volume"):
        solver_for(f)
