"""Meshes and elements that are not what they seem are solved as they are, or refused by name."""

import gc

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list
from support.meshes import assert_certified_in_ufl, dg0, everywhere, mesh_optimum

from fe_ddtv import L1, L2, ChanVese, GridDomain, Poisson, TVProblem, TVSolver, to_array

NO_OVERLAP = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}


def rough(mesh):
    x = fd.SpatialCoordinate(mesh)
    return dg0(mesh, 1.5 + fd.sin(17 * x[0] + 29 * x[len(x) - 1] ** 2))


def solver_for(f, weight=0.02, kind=L2, **options):
    parameters = {f"ddtv_{key}": value for key, value in options.items()}
    problem = TVProblem(kind(f), fd.Function(f.function_space()), weight)
    return TVSolver(problem, solver_parameters=parameters)


def from_cells(cells, points):
    points = np.array(points, float).reshape(len(points), -1)
    return fd.Mesh(plex_from_cell_list(points.shape[1], np.array(cells), points, fd.COMM_WORLD))


def part_of(mesh, size):
    """The cells within `size` of the origin in both coordinates."""
    x, y = fd.SpatialCoordinate(mesh)
    marker = dg0(mesh, fd.conditional(fd.max_value(x, y) < fd.Constant(size), 1, 0))
    return fd.Submesh(fd.RelabeledMesh(mesh, [marker], [7]), 2, 7)


def slit():
    """Two by two squares, of which the lower two have each their own corner on the boundary."""
    points = [(i / 2, j / 2) for j in range(3) for i in range(3)] + [(0.5, 0)]
    return from_cells([(0, 1, 4, 3), (9, 2, 5, 4), (3, 4, 7, 6), (4, 5, 8, 7)], points)


def pieces():
    return from_cells([(0, 1), (1, 2), (3, 4), (4, 5)], [0, 0.25, 0.5, 0.5, 0.75, 1])


def trapezoids():
    """Each cell has the centre, and there the Jacobian, of a pixel."""
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    points = mesh.coordinates.dat.data
    points[:, 0] += 0.05 * (-1) ** np.rint(4 * points.sum(axis=1))
    return mesh


def quadratic(bulge):
    """Only the middles of the faces move, so that each cell's centre and slopes stay."""
    x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(4, 4, quadrilateral=True))
    shift = fd.Constant(bulge) * (fd.sin(4 * np.pi * y) * fd.cos(4 * np.pi * x)) ** 2
    space = fd.VectorFunctionSpace(mesh, "Q", 2)
    return fd.Mesh(fd.Function(space).interpolate(fd.as_vector([x + shift, y])))


def columns(bottom, top):
    """Columns from 0 to 3, but on the right half from `bottom` to `top`."""
    base = fd.UnitIntervalMesh(4)
    right = dg0(base, fd.SpatialCoordinate(base)[0]).dat.data_ro_with_halos > 0.5
    with pytest.warns(FutureWarning):
        layers = np.where(right[:, np.newaxis], [bottom, top - bottom], [0, 3])
        return fd.ExtrudedMesh(base, layers, layer_height=0.25)


NO_GRIDS = {
    "slit": slit,
    "pieces": pieces,
    "extruded pieces": lambda: fd.ExtrudedMesh(pieces(), 3),
    "folded": lambda: from_cells([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], [0, 1, 2, 1, 2, 3]),
    "trapezoids": trapezoids,
    "curved": lambda: quadratic(0.03),
    "periodic layers": lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 3, periodic=True),
    "variable layers": lambda: columns(0, 2),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", NO_GRIDS)
def test_what_only_looks_like_a_grid_is_solved_as_it_is(kind):
    mesh = NO_GRIDS[kind]()
    result = solver_for(f := rough(mesh)).solve()
    u, dS = result.u, fd.dS_h + fd.dS_v if mesh.extruded else fd.dS
    energy = fd.assemble((u - f) ** 2 / 2 * fd.dx + fd.Constant(0.02) * abs(fd.jump(u)) * dS)
    assert result.converged and result.energy == pytest.approx(energy, rel=1e-10)
    with pytest.raises(ValueError, match="not a grid"):
        to_array(u)


def test_straight_cells_of_a_higher_degree_are_pixels():
    solver = solver_for(f := rough(quadratic(0.0)))
    assert isinstance(solver.domain, GridDomain)
    assert_certified_in_ufl(solver.solve(), f, 0.02)


@pytest.mark.parallel([1, 2])
def test_meshes_without_usable_faces_are_refused():
    with pytest.raises(ValueError, match="variable layers must all start at 0"):
        solver_for(rough(columns(1, 3)))
    points = fd.VertexOnlyMesh(fd.UnitSquareMesh(2, 2), [(0.2, 0.3), (0.7, 0.6)])
    with pytest.raises(ValueError, match="u is on a VertexOnlyMesh"):
        solver_for(fd.Function(fd.FunctionSpace(points, "DG", 0)))


@pytest.mark.parallel(2)
def test_too_little_overlap_is_refused_except_on_pixels():
    bare = fd.UnitSquareMesh(6, 6, distribution_parameters=NO_OVERLAP)
    for mesh in (
        bare,
        part_of(bare, 0.9),
        fd.ExtrudedMesh(bare, 2),
        fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1, distribution_parameters=NO_OVERLAP)[-1],
    ):
        with pytest.raises(ValueError, match="too little overlap"):
            solver_for(fd.Function(fd.FunctionSpace(mesh, "DG", 0)))
    f = rough(fd.UnitSquareMesh(6, 6, quadrilateral=True, distribution_parameters=NO_OVERLAP))
    result = solver_for(f, 10.0, rtol=1e-9).solve()
    np.testing.assert_allclose(everywhere(result.u), everywhere(f).mean(), rtol=1e-6)
    assert fd.norm(result.u - f - fd.div(result.p)) < 1e-4


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_a_submesh_may_leave_ranks_empty(quadrilateral, comm):
    whole = fd.UnitSquareMesh(12, 12, quadrilateral=quadrilateral)
    # Three ranks get too few cells to share.
    size = 0.25 if comm.size == 2 else 1 / 6 if quadrilateral else 1 / 12
    f = rough(mesh := part_of(whole, size))
    assert 0 in comm.allgather(mesh.cell_set.size)
    for options in (
        {"type": "primal_substructuring"},
        {"type": "primal_dual_substructuring"},
        {"subdomains": fd.Function(f.function_space())},
    ):
        result = solver_for(f, 0.005, rtol=1e-3, **options).solve()
        assert result.gap <= 1e-3
        assert_certified_in_ufl(result, f, 0.005)
    for kind in (L2, L1, Poisson, ChanVese):
        assert solver_for(f, 0.005, kind, rtol=1e-2).solve().converged


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_coordinates_are_followed_however_they_move(quadrilateral, comm):
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=quadrilateral)
    points, solver = mesh.coordinates.dat.data, solver_for(f := rough(mesh))
    before, expected = solver_for(f).solve(), solver.solve().p.dat.data_ro
    points[:, 0] *= -3
    np.testing.assert_array_equal(before.p.dat.data_ro, expected)
    assert points[:, 0].max() <= 0
    assert_certified_in_ufl(solver.solve(), f, 0.02)
    if comm.rank == comm.size - 1:
        mesh.coordinates.dat.data[:, 1] += 0.05 * points[:, 1] ** 2
    for fresh in (solver_for(f), solver):
        assert_certified_in_ufl(fresh.solve(), f, 0.02)


def test_elements_whose_dofs_are_not_cell_values_are_refused_in_every_role():
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2)
    V = fd.FunctionSpace(mesh, "DG", 0)
    f, u = fd.Function(V), fd.Function(V)
    roles = {
        "u": lambda g: TVProblem(L2(f), g),
        "f": lambda g: TVProblem(ChanVese(g), u),
        "weight": lambda g: TVProblem(L2(f), u, g),
        "missing": lambda g: TVProblem(L2(f, missing=g), u),
        "data_weight": lambda g: TVProblem(L2(f, data_weight=g), u),
        "initial": lambda g: solver_for(f).solve(g),
        "ddtv_subdomains": lambda g: solver_for(f, subdomains=g),
    }
    for space in (
        fd.FunctionSpace(mesh, "DG L2", 0),
        fd.FunctionSpace(mesh, "DG", 0, variant="alfeld"),
        fd.FunctionSpace(mesh, "DG", 0, vfamily="R", vdegree=0),
        fd.TensorFunctionSpace(mesh, "DG", 0, symmetry=True),
        fd.MixedFunctionSpace([V]),
        V * V,
    ):
        for name, use in roles.items():
            with pytest.raises(ValueError, match=f"^{name} must be in DG0"):
                use(fd.Function(space))
    with pytest.raises(ValueError, match="u must be in DG0"):
        roles["u"](fd.Function(fd.FunctionSpace(mesh, "R", 0)))
    with pytest.raises(TypeError, match="u must hold float64"):
        roles["u"](fd.Function(V, dtype=np.int32))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_variants_and_parts_of_functions_are_solved(quadrilateral):
    f = rough(mesh := fd.UnitSquareMesh(4, 4, quadrilateral=quadrilateral))
    V, best = f.function_space(), mesh_optimum(f, 0.02)
    for data, u in (
        fd.Function(V * fd.FunctionSpace(mesh, "DG", 0, variant="integral")).subfunctions,
        map(fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).sub, (0, 1)),
    ):
        data.dat.data[:] = f.dat.data_ro
        result = TVSolver(TVProblem(L2(data), u, 0.02)).solve()
        assert result.energy == pytest.approx(best, rel=1.1e-4)
        result.u = fd.Function(V)  # Firedrake cannot exchange the halo of one component
        result.u.dat.data[:] = u.dat.data_ro
        assert_certified_in_ufl(result, f, 0.02)


@pytest.mark.parallel(2)
def test_nothing_of_ours_is_left_to_the_garbage_collector(capfd):
    fs = [rough(fd.UnitSquareMesh(4, 4, quadrilateral=q)) for q in (False, True)]
    for f in fs:  # when Firedrake compiles, it leaves its callers' frames in a reference cycle
        solver_for(f, rtol=1e-2).solve()
    gc.collect()
    fd.PETSc.garbage_cleanup(fd.COMM_WORLD)
    gc.disable()
    try:
        for f in fs:
            for method in ("tao", "snes", "primal_substructuring"):
                solver = solver_for(f, type=method, rtol=1e-2)
                solver.solve()
    finally:
        gc.enable()
    gc.collect()
    for comm in (fd.COMM_WORLD, solver.domain.layout.comm):
        fd.PETSc.garbage_view(comm)
    rows = [line.split("|") for line in capfd.readouterr().out.splitlines()]
    # Firedrake gives each Function a Vec, which only it may destroy.
    assert {row[2].strip() for row in rows if len(row) > 2 and row[1].strip().isdigit()} <= {"Vec"}
