"""The model on a general mesh, from vertex coordinates alone and in UFL."""

from collections import defaultdict
from functools import cache
from itertools import combinations
from math import factorial

import firedrake as fd
import numpy as np
import pytest

from support import ROOT
from support.grids import minimum

MESHES = ROOT / "meshes"


@cache
def load(name):
    return fd.Mesh(str(MESHES / f"{name}.msh"))


def dg0(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)


def noisy(mesh, sigma=0.1):
    """A step with noise that depends on the position only, and so not on the partition."""
    space = fd.VectorFunctionSpace(mesh, "DG", 0)
    centres = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    centres = centres.reshape(len(centres), -1)
    size = mesh.comm.allreduce(np.abs(centres).max(), max)
    x = centres / size
    f = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    noise = np.sin(1e4 * x @ [1.0, 1.7, 2.3][: x.shape[1]])
    f.dat.data[:] = 0.3 + 0.6 * (x[:, 0] + 0.3 * x[:, -1] > 0.41) + sigma * 2**0.5 * noise
    return f


def corners(mesh):
    """The vertices of each owned cell, in DG0's order."""
    nodes = mesh.coordinates.cell_node_map().values
    order = np.argsort(fd.FunctionSpace(mesh, "DG", 0).cell_node_map().values[:, 0])
    points = mesh.coordinates.dat.data_ro_with_halos
    return points.reshape(len(points), mesh.geometric_dimension)[nodes[order]]


def everywhere(function):
    mesh = function.function_space().mesh()
    return np.concatenate(mesh.comm.allgather(function.dat.data_ro))


def _simplex(points):
    edges = points[1:] - points[0]
    return np.sqrt(np.linalg.det(edges @ edges.T)) / factorial(len(edges))


@cache
def geometry(mesh):
    """Volumes, the two cells of each face, and areas, in the order of `everywhere`."""
    cells = np.concatenate(mesh.comm.allgather(corners(mesh)))
    n = cells.shape[1]
    if mesh.ufl_cell().is_simplex:
        sides, volumes = list(combinations(range(n), n - 1)), [_simplex(c) for c in cells]
    else:
        sides = [(0, 1), (2, 3), (0, 2), (1, 3)]
        volumes = [abs(np.linalg.det([c[3] - c[0], c[2] - c[1]])) / 2 for c in cells]
    touching = defaultdict(list)
    for k, cell in enumerate(cells):
        for side in sides:
            touching[tuple(sorted(map(tuple, cell[list(side)])))].append(k)
    inner = {face: pair for face, pair in touching.items() if len(pair) == 2}
    areas = [_simplex(np.array(face)) for face in inner]
    return np.array(volumes), np.array(list(inner.values())), np.array(areas)


def mesh_optimum(f, weight, fidelity=None, bounds=None):
    """CVXPY's minimum. `fidelity` maps u and f to the cost of each cell, by default L2."""
    import cvxpy as cp

    volumes, ends, areas = geometry(f.function_space().mesh())
    if isinstance(weight, fd.Function):
        weight = everywhere(weight)[ends].mean(axis=1)
    f = everywhere(f)
    u = cp.Variable(len(f))
    cost = fidelity(u, f) if fidelity else cp.square(u - f) / 2
    total = volumes @ cost + (weight * areas) @ cp.abs(u[ends[:, 0]] - u[ends[:, 1]])
    limits = [u >= bounds[0], u <= bounds[1]] if bounds else []
    return volumes.mean() * minimum(total / volumes.mean(), limits)


def assert_certified_in_ufl(result, f, weight):
    """The reported energy and gap are those of the returned u and a feasible p."""
    u, p, mesh = result.u, result.p, f.function_space().mesh()
    dS, ds, n, weight = fd.dS, fd.ds, fd.FacetNormal(mesh), fd.Constant(weight)
    if mesh.extruded:
        dS, ds = fd.dS_h + fd.dS_v, fd.ds_v + fd.ds_t + fd.ds_b
    # The determinant of a quadrilateral varies, and with it div p: its cell mean is what counts.
    v = fd.TestFunction(f.function_space())
    z, volumes = f.copy(deepcopy=True), fd.assemble(v * fd.dx).dat.data_ro
    z.dat.data[:] = fd.assemble(fd.div(p) * v * fd.dx).dat.data_ro / volumes
    primal = fd.assemble((u - f) ** 2 / 2 * fd.dx + weight * abs(fd.jump(u)) * dS)
    dual = fd.assemble(-z * (f + z / 2) * fd.dx)
    flux = abs(fd.dot(p, n))
    excess = fd.assemble(fd.max_value(flux("+") - weight, 0) * dS + flux * ds)
    assert excess <= 1e-12 * fd.assemble(flux("+") * dS)
    assert result.energy == pytest.approx(primal, rel=1e-10)
    assert result.gap == pytest.approx((primal - dual) / primal, rel=1e-3, abs=1e-11)
    assert fd.assemble((u - f - z) ** 2 * fd.dx) <= 2.01 * (result.gap + 1e-12) * result.energy
