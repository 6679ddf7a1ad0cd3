"""The elements on simplices stated once more: for CVXPY from coordinates alone, and in UFL."""

from collections import defaultdict
from itertools import combinations, product
from math import factorial, prod

import firedrake as fd
import numpy as np
from scipy import sparse

from support.grids import minimum
from support.meshes import _simplex

VERTICES = {"scheme": "KMV", "degree": 1}


def simplices(kind, comm=fd.COMM_WORLD):
    """A small mesh, sheared so that it has obtuse angles, and graded."""
    if kind == "sphere":
        return fd.UnitIcosahedralSphereMesh(1, comm=comm)
    make, sizes = {
        "intervals": (fd.UnitIntervalMesh, [12]),
        "triangles": (fd.UnitSquareMesh, [5, 4]),
        "tetrahedra": (fd.UnitCubeMesh, [2, 2, 1]),
    }[kind]
    mesh = make(*sizes, comm=comm)
    x = mesh.coordinates.dat.data.reshape(-1, len(sizes))
    x[:, 0] = (x[:, 0] + x[:, 0] ** 2) / 2 - 0.4 * x[:, -1] * (len(sizes) > 1)
    return mesh


def space_of(mesh, name, shape=()):
    if shape:
        return fd.TensorFunctionSpace(mesh, name[:2], int(name[2]), shape=shape)
    return fd.FunctionSpace(mesh, name[:2], int(name[2]))


def unit_of(V):
    """The dofs of the Function 1."""
    ones = fd.Function(V).interpolate(fd.Constant(np.ones(V.value_shape)))
    return V.mesh().comm.allreduce(ones.dat.data_ro.max(initial=0), max)


def nodal(function):
    """A row of values per node."""
    return function.dat.data_ro.reshape(-1, function.dat.cdim) / unit_of(function.function_space())


def nodes_of(V):
    element = V.ufl_element().sub_elements[0] if V.value_shape else V.ufl_element()
    x = fd.Function(fd.VectorFunctionSpace(V.mesh(), element))
    return nodal(x.interpolate(fd.SpatialCoordinate(V.mesh())))


def field(V, function):
    """The Function whose values at the nodes are a NumPy function of their coordinates."""
    result = fd.Function(V)
    values = np.broadcast_to(
        np.array(function(nodes_of(V)), float).T, (V.value_size, V.dof_dset.size)
    )
    result.dat.data[:] = unit_of(V) * values.T.reshape(result.dat.data.shape)
    return result


def noisy_step(V):
    def values(x):
        phases = 1e3 * x @ [1.0, 1.7, 2.3][: x.shape[1]]
        noise = np.sin(np.outer(phases, 1 + np.arange(V.value_size)))
        return 0.3 + 0.6 * (x[:, :1] + 0.3 * x[:, -1:] > 0.41) + 0.14 * noise

    return field(V, values)


def variation(u, weight=1.0):
    """The form that the manual gives."""
    element, weight = u.ufl_element(), fd.Constant(weight) if np.isscalar(weight) else weight
    dx = fd.dx(**VERTICES) if element.embedded_superdegree == 2 else fd.dx
    form = weight * fd.sqrt(fd.inner(fd.grad(u), fd.grad(u))) * dx
    if element.sobolev_space == fd.L2 and element.family() != "Crouzeix-Raviart":
        form += fd.avg(weight) * fd.sqrt(fd.inner(fd.jump(u), fd.jump(u))) * face_rule(fd.dS, u)
    return form


def face_rule(measure, u):
    mesh = u.function_space().mesh()
    exact = mesh.topological_dimension == 1 or not u.ufl_element().embedded_superdegree
    return measure if exact else measure(**VERTICES)


class Statement:
    """The masses and the groups of a space on one rank, from polynomials through its nodes."""

    def __init__(self, V):
        import cvxpy as cp

        mesh, self.nodes = V.mesh(), nodes_of(V)
        d, degree = mesh.topological_dimension, V.ufl_element().embedded_superdegree
        points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        powers = np.array([a for a in product(range(degree + 1), repeat=d) if sum(a) <= degree])
        moments = [
            [prod(map(factorial, a + b)) / factorial(sum(a + b) + d) for a in powers]
            for b in powers
        ]
        self.u, size = cp.Variable((len(self.nodes), V.value_size)), len(self.nodes)
        self.masses, roots, self.groups = np.zeros(size), [], []
        faces = defaultdict(list)
        for dofs, vertices in zip(
            V.cell_node_map().values, mesh.coordinates.cell_node_map().values, strict=True
        ):
            x = points[vertices]
            inverse, volume = np.linalg.pinv(x[1:] - x[0]), _simplex(x)
            basis = np.linalg.inv(
                np.prod(((self.nodes[dofs] - x[0]) @ inverse)[:, None] ** powers, 2)
            )
            mass = factorial(d) * volume * basis.T @ moments @ basis
            self.masses[dofs] += volume * np.diag(mass) / np.trace(mass)
            select = np.eye(size)[dofs]
            roots.append(np.linalg.cholesky(mass).T @ select)
            corners = np.vstack([np.zeros(d), np.eye(d)])
            for at, place in (
                zip(corners, x, strict=True) if degree == 2 else [(corners[0], x.mean(0))] * degree
            ):
                slopes = [
                    powers[:, a] * np.prod(at ** np.maximum(powers - np.eye(d)[a], 0), 1)
                    for a in range(d)
                ]
                share = volume / (d + 1) if degree == 2 else volume
                self.groups.append((place, share * inverse @ slopes @ basis @ select))
            for side in combinations(range(d + 1), d):
                traces = {
                    vertices[k]: np.prod(corners[k] ** powers, 1) @ basis @ select for k in side
                }
                faces[frozenset(traces)].append(traces)
        self.root, self.boundary = sparse.csr_array(np.vstack(roots)), []
        for face, sides in faces.items() if V.ufl_element().family().startswith("Disc") else ():
            share = _simplex(points[list(face)]) / d
            for k in face:
                if len(sides) == 2:
                    self.groups.append((points[k], share * (sides[0][k] - sides[1][k])[None]))
                else:
                    self.boundary.append((points[list(face)], points[k], share, sides[0][k]))

    def variation(self, weight=lambda x: 1.0, p=2):
        import cvxpy as cp

        width = max(len(rows) for _, rows in self.groups)
        K = np.array(
            [weight(x) * np.pad(rows, [(0, width - len(rows)), (0, 0)]) for x, rows in self.groups]
        )
        parts = [sparse.csr_array(K[:, a]) @ self.u for a in range(width)]
        return cp.sum(cp.norm(cp.hstack(parts), p, axis=1))

    def distance(self, f):
        import cvxpy as cp

        return cp.sum_squares(self.root @ (self.u - nodal(f))) / 2

    def minimum(self, energy, constraints=()):
        return self.masses.mean() * minimum(energy / self.masses.mean(), list(constraints))


def assert_truthful(result, best, rtol=1e-6):
    """It is near the optimum, and no check claimed to be nearer than it was."""
    assert result.converged and result.energy <= best * (1 + rtol + 1e-8)
    for record in [*result.history, result]:
        assert record.energy * (1 - record.gap) <= best * (1 + 1e-8) <= record.energy * (1 + 1e-7)
