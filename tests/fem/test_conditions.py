"""Dirichlet conditions that choose their own nodes, and conditions beside missing data."""

from functools import cached_property

import firedrake as fd
import numpy as np
import pytest
from support.elements import (
    Statement,
    assert_truthful,
    field,
    nodal,
    nodes_of,
    noisy_step,
    simplices,
    space_of,
)

from fe_ddtv import L1, L2, TVProblem, TVSolver


def in_band(x):
    return abs(x[:, 1] - 0.45) < 0.13


def band_nodes(V):
    """The nodes of a band across the mesh, halo included."""
    marks = field(V.collapse(), in_band).dat.data_ro_with_halos
    return np.flatnonzero(marks.reshape(len(marks), -1)[:, 0])


class BandBC(fd.DirichletBC):
    @cached_property
    def nodes(self):
        return band_nodes(self.function_space())


def assigned_band(V, value, sub_domain):
    bc = fd.DirichletBC(V, value, sub_domain)
    bc.nodes = band_nodes(V)
    return bc


def solved(fidelity, V, weight, bcs=None, rtol=1e-4):
    problem = TVProblem(fidelity, fd.Function(V), weight, bcs=bcs)
    options = {"ddtv_rtol": rtol, "ddtv_max_it": 30_000}
    return TVSolver(problem, solver_parameters=options).solve()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "make"),
    [("CG1", BandBC), ("CR1", assigned_band), ("DG0", BandBC), ("DG0", assigned_band)],
)
def test_a_condition_keeps_the_nodes_that_it_has_chosen(name, make):
    import cvxpy as cp

    stated = Statement(W := space_of(simplices("triangles", fd.COMM_SELF), name))
    energy = stated.distance(noisy_step(W)) + 0.02 * stated.variation()
    fixed = [stated.u[in_band(stated.nodes)] == 2]
    if name != "DG0":
        fixed.append(stated.u[np.isclose(stated.nodes[:, 1], 1)] == -1)
    for face, _, share, trace in stated.boundary:
        if np.allclose(face[:, 1], 1):
            energy += 0.02 * share * cp.abs(trace @ stated.u[:, 0] + 1)
    V = space_of(simplices("triangles"), name)
    bcs = [make(V, 2, 3), fd.DirichletBC(V, -1, 4)]
    assert_truthful(solved(L2(noisy_step(V)), V, 0.02, bcs, 1e-6), stated.minimum(energy, fixed))


def test_chosen_nodes_of_one_component_leave_the_other_free():
    V = space_of(simplices("triangles"), "CG1", (2,))
    u = nodal(solved(L2(fd.Function(V)), V, 1e-6, BandBC(V.sub(1), 2, 3)).u)
    assert np.array_equal(u[:, 1] == 2, in_band(nodes_of(V))) and abs(u[:, 0]).max() < 1e-3


def nodal_minimum(V, costs, c, weight, fixed, value):
    stated = Statement(V)
    energy = (stated.masses * c) @ costs(stated.u[:, 0]) + weight * stated.variation()
    return stated.minimum(energy, [stated.u[fixed] == value])


@pytest.mark.parametrize("noise", [0, 1e-15, 1e-4])
def test_u_travels_from_nearly_constant_data_to_the_boundary_values(noise):
    V = space_of(fd.UnitIntervalMesh(20), "CG1")
    x = nodes_of(V)[:, 0]
    f = -0.37 + noise * np.sin(99 * x)
    known = abs(x - 0.3) < 0.07
    fidelity = L2(fd.Function(V, val=f), missing=fd.Function(V, val=1.0 - known))
    result = solved(fidelity, V, 0.004, fd.DirichletBC(V, 0.9, "on_boundary"))
    best = nodal_minimum(V, lambda u: (u - f) ** 2 / 2, known, 0.004, x % 1 == 0, 0.9)
    assert_truthful(result, best, 1e-4)
    assert result.iterations < 1000


def test_data_at_fixed_nodes_alone_leaves_their_value_everywhere():
    V = space_of(simplices("triangles"), "CG1")
    fidelity = L2(noisy_step(V), missing=field(V, lambda x: x[:, 1] > 0))
    result = solved(fidelity, V, 0.02, fd.DirichletBC(V, 0.4, 3))
    assert result.converged and abs(nodal(result.u) - 0.4).max() < 1e-8


@pytest.mark.parametrize("fidelity", [L2, L1])
def test_a_small_node_with_a_great_data_weight_may_have_a_steep_slope(fidelity):
    import cvxpy as cp

    mesh = fd.UnitIntervalMesh(20)
    mesh.coordinates.dat.data[:] **= 3
    x = nodes_of(V := space_of(mesh, "CG2"))[:, 0]
    f = nodal(noisy_step(V))[:, 0]
    c = np.where(np.sin(300 * np.cbrt(x)) > 0.5, 0, 100 ** np.cos(40 * np.cbrt(x)))
    data = fidelity(fd.Function(V, val=f), data_weight=fd.Function(V, val=c))
    result = solved(data, V, 0.02, fd.DirichletBC(V, 1.0, "on_boundary"))
    cost = cp.abs if fidelity is L1 else lambda r: r**2 / 2
    best = nodal_minimum(V, lambda u: cost(u - f), c, 0.02, x % 1 == 0, 1.0)
    assert_truthful(result, best, 1e-4)


def test_the_smallest_cells_do_not_hold_up_the_gap_of_l1():
    import cvxpy as cp

    mesh = fd.UnitSquareMesh(10, 10)
    mesh.coordinates.dat.data[:] **= 4
    x = nodes_of(V := space_of(mesh, "CR1"))[:, 0]
    f = noisy_step(V)
    hole = abs(x - 0.3) < 0.1
    fidelity = L1(f, missing=fd.Function(V, val=1.0 * hole))
    result = solved(fidelity, V, 0.03, fd.DirichletBC(V, 0.5, 2))
    best = nodal_minimum(V, lambda u: cp.abs(u - nodal(f)[:, 0]), ~hole, 0.03, x > 1 - 1e-9, 0.5)
    assert_truthful(result, best, 1e-4)
