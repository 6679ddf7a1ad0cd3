"""Functions against UFL and against the array interface."""

import firedrake as fd
import numpy as np
import pytest
from support.grids import energy, optimum, picture

import fe_ddtv
from fe_ddtv import L2, PixelMesh, TVProblem, TVSolver, to_array, to_function
from fe_ddtv.fem.version import require_firedrake

MESHES = {
    "pixels": ((13, 10), (0.5, 0.8), PixelMesh),
    "own": ((13, 10), (0.5, 0.8), lambda *_: fd.RectangleMesh(10, 13, 8, 6.5, quadrilateral=True)),
    "volume": ((4, 7, 6), (0.7, 0.5, 0.8), PixelMesh),
    "signal": ((19,), (0.5,), PixelMesh),
}


def solver_for(image, mesh, weight=0.05, **options):
    f = to_function(image, mesh)
    problem = TVProblem(L2(f), fd.Function(f.function_space()), weight=weight)
    return TVSolver(problem, solver_parameters={"ddtv_rtol": 1e-11} | options)


@pytest.mark.parallel([1, 2, 4])
@pytest.mark.parametrize("kind", MESHES)
def test_ufl_agrees_with_the_arrays(kind):
    shape, spacing, make = MESHES[kind]
    image, mesh = picture(shape), make(shape, spacing)
    options = {"ddtv_type": "primal_dual_substructuring", "ddtv_subdomains": 8, "ddtv_rtol": 1e-3}
    solver = solver_for(image, mesh, **options)
    result, f = solver.solve(), solver.problem.fidelity.f
    u, p = result.u, result.p
    assert u is solver.problem.u and np.array_equal(to_array(f), image)
    assert len(shape) == 1 or p.ufl_element().sobolev_space == fd.HDiv

    on_arrays = fe_ddtv.denoise(image, 0.05, spacing=spacing, solver_parameters=options)
    np.testing.assert_allclose(to_array(u), on_arrays.u, atol=1e-10)
    assert (
        fd.assemble((u - f - fd.div(p)) ** 2 * fd.dx) <= 2.01 * result.gap * result.energy + 1e-20
    )
    variation = fd.assemble(abs(fd.jump(u)) * (fd.dS_h + fd.dS_v if mesh.extruded else fd.dS))
    assert variation == pytest.approx(energy(on_arrays.u, on_arrays.u, 1, spacing=spacing))
    total = fd.assemble((u - f) ** 2 / 2 * fd.dx) + 0.05 * variation
    assert total == pytest.approx(result.energy, rel=1e-10)


@pytest.mark.parallel([1, 2, 4])
def test_pixel_mesh_is_partitioned_like_the_dmda(comm):
    shape = (13, 10)
    numbers = np.arange(130.0).reshape(shape)
    solver = solver_for(numbers, PixelMesh(shape))
    (x0, x1), (y0, y1) = solver.domain.create_dm().getRanges()
    assert sorted(solver.problem.fidelity.f.dat.data_ro) == sorted(numbers[y0:y1, x0:x1].ravel())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["auto", "primal_substructuring", "primal_dual_substructuring"])
def test_solving_again_follows_the_data_and_starts_warm(method):
    image, mesh, weight = picture((24, 20)), PixelMesh((24, 20)), fd.Constant(0.1)
    solver = solver_for(image, mesh, weight, ddtv_type=method, ddtv_rtol=1e-6)
    first = solver.solve()
    assert solver.solve().iterations == 0 < first.iterations

    changed = image + 1e-5 * picture(image.shape, seed=1)
    solver.problem.fidelity.f.assign(to_function(changed, mesh))
    warm = solver.solve()
    assert warm.energy == pytest.approx(optimum(changed, 0.1), rel=1.1e-6)
    assert warm.iterations < first.iterations

    weight.assign(0.05)
    assert solver.solve().energy == pytest.approx(optimum(changed, 0.05), rel=1.1e-6)


def test_dg0_has_anisotropic_tv_by_default():
    f = to_function(picture((4, 5)), PixelMesh((4, 5)))
    assert TVProblem(L2(f), fd.Function(f.function_space())).tv == "anisotropic"


@pytest.mark.parallel([1, 2])
def test_bad_functions_are_named():
    mesh = PixelMesh((4, 5))
    f = to_function(picture((4, 5)), mesh)
    with pytest.raises(ValueError, match="u must be in DG0"):
        TVProblem(L2(f), fd.Function(fd.FunctionSpace(mesh, "CG", 2)))
    with pytest.raises(ValueError, match="f must be in DG0"):
        TVProblem(L2(fd.Function(fd.FunctionSpace(mesh, "DG", 1))), f)
    with pytest.raises(ValueError, match="overwrite the data"):
        TVProblem(L2(f), f)
    with pytest.raises(ValueError, match="the image has shape"):
        to_function(np.zeros((5, 4)), mesh)
    image = picture((4, 5))
    image[0, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        solver_for(image, mesh).solve()


def test_a_firedrake_that_is_too_old_is_named(tmp_path, monkeypatch):
    (record := tmp_path / "firedrake-0.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    for version in ["2026.10.0", "2026.5.0.dev0", "2026.10.0rc1", "2027.4.1", "0+untagged.g1"]:
        (record / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
        require_firedrake()
    for version in ["2026.4.2", "2026.4.1.dev0", "2025.10.2", "0.14.dev0"]:
        (record / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
        with pytest.raises(ImportError, match=f"2026.10.0 or later, but this is {version}"):
            require_firedrake()


def test_only_true_grids_pass_for_pixels():
    bent = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    assert to_array(to_function(np.eye(4), bent)).trace() == 4
    bent.coordinates.dat.data[:, 0] **= 2
    for mesh in (
        bent,
        fd.PeriodicUnitSquareMesh(4, 4, quadrilateral=True),
        fd.UnitSquareMesh(2, 2),
    ):
        with pytest.raises(ValueError, match="not a grid"):
            to_function(np.eye(4), mesh)
