"""Drawn combinations of everything that a problem on a mesh can have, against CVXPY.

``FE_DDTV_DRAWN=400 pytest -s tests/fem/test_drawn_elements.py`` runs many more than the suite does,
and prints how each solve ended, its energy, and CVXPY's.
"""

import os
import warnings
from copy import copy
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import firedrake as fd
import numpy as np
import pytest
from support.elements import Statement, nodal, space_of, unit_of

from fe_ddtv import L1, L2, ConvergenceWarning, Poisson, TVProblem, TVSolver

CASES = int(os.environ.get("FE_DDTV_DRAWN", "8"))
# The dimension, the element and the shape of u. Each compiles forms, so they are few.
SPACES = [
    (2, "CR1", ()),
    (1, "CG2", ()),
    (2, "CG1", (2,)),
    (2, "DG0", ()),
    (2, "CG1", ()),
    (2, "DG1", ()),
    (2, "CG2", ()),
]
FEATURES = ["grading", "bcs", "missing", "bounds", "data_weight"]
FEATURES += ["fidelity", "warm", "offset", "outliers"]
PAIRS = list(combinations(FEATURES, 2))


@cache
def graded(dimension, name, shape, power):
    """A space whose cells shrink towards the origin, its statement for CVXPY, and its unit."""
    if dimension == 1:
        mesh = fd.UnitIntervalMesh(16, comm=fd.COMM_SELF)
    else:
        mesh = fd.UnitSquareMesh(5, 4, comm=fd.COMM_SELF)
    mesh.coordinates.dat.data[:] **= power
    V = space_of(mesh, name, shape)
    return V, Statement(V), unit_of(V)


@dataclass
class Case:
    """A problem without its `offset`. An array has a row for each node."""

    space: tuple
    features: set
    fidelity: type
    f: np.ndarray
    weight: float
    offset: float
    bounds: tuple
    sides: dict
    missing: np.ndarray | None = None
    data_weight: np.ndarray | None = None
    initial: np.ndarray | None = None
    earlier: np.ndarray | None = None


def draw(seed):
    """Return a case with the next pair of features, and by chance some more."""
    rng = np.random.default_rng(seed)
    # 11 has no factor in common with the number of pairs, and spreads the first few.
    features = {*PAIRS[11 * seed % len(PAIRS)], *(x for x in FEATURES if rng.random() < 0.25)}
    space = (*SPACES[seed % len(SPACES)], int(rng.integers(2, 5)) if "grading" in features else 1)
    V, stated, _ = graded(*space)
    shape = (len(stated.nodes), V.value_size)
    fidelity = [L1, L1, Poisson][rng.integers(3)] if "fidelity" in features else L2

    def data():
        step = stated.nodes.sum(axis=1, keepdims=True) > rng.uniform(0.1, 0.7, V.value_size)
        f = 0.2 + 0.6 * step + rng.normal(0, 0.1 ** rng.integers(1, 3), shape)
        return rng.poisson(20 * abs(f)) / 20 if fidelity is Poisson else f

    f = data()
    if "outliers" in features:
        sizes = 10 ** rng.uniform(1, 6, 2) * rng.choice([-1, 1], 2)
        f.flat[rng.integers(f.size, size=2)] = abs(sizes) if fidelity is Poisson else sizes
    offset = rng.choice([30, -1e3, 1e6]) if "offset" in features and fidelity is not Poisson else 0
    bounds = (None, None)
    if "bounds" in features:
        low = rng.uniform(0.1, 0.4)
        high = rng.uniform(0.6, 1.2)
        bounds = [(low, None), (None, high), (low, high)][rng.integers(3)]
    markers = [[1], [2], [1, 2]][rng.integers(3)] if "bcs" in features else []
    sides = {k: rng.uniform(bounds[0] or 0.05, bounds[1] or 2.0) for k in markers}
    weight = 10 ** rng.uniform(-2.5, -1) * (1 if fidelity is L2 else 3)
    case = Case(space, features, fidelity, f, weight, float(offset), bounds, sides)

    if "missing" in features:
        case.missing = rng.random(shape) < rng.choice([0.1, 0.6, 0.97])
        case.missing[rng.integers(len(f))] = False
    if "data_weight" in features:
        case.data_weight = 10 ** (rng.choice([0.3, 2]) * rng.uniform(-1, 1, shape))
    if "warm" in features and rng.random() < 0.5:
        case.initial = rng.uniform(0.1, 3, shape)
    elif "warm" in features:
        case.earlier = data()
    return case


def solve(case):
    """Return the result of a case, and its u without the offset."""
    V, _, unit = graded(*case.space)

    def function(values, offset=0.0):
        return None if values is None else fd.Function(V, val=unit * (values + offset))

    def shifted(value):
        return None if value is None else value + case.offset

    f = function(case.f if case.earlier is None else case.earlier, case.offset)
    fidelity = case.fidelity(
        f,
        missing=function(case.missing),
        data_weight=function(case.data_weight),
        bounds=tuple(map(shifted, case.bounds)),
    )
    bcs = [
        fd.DirichletBC(V, fd.Constant(np.full(V.value_shape, shifted(value))), marker)
        for marker, value in case.sides.items()
    ]
    problem = TVProblem(fidelity, fd.Function(V), case.weight, bcs=bcs)
    solver = TVSolver(problem, solver_parameters={"ddtv_max_it": 100_000})
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        warnings.simplefilter("ignore", ConvergenceWarning)
        if case.earlier is not None:
            solver.solve()
            f.assign(function(case.f, case.offset))
        result = solver.solve(function(case.initial, case.offset))
    return result, nodal(result.u) - case.offset


def stated_energy(case, centre):
    """Return for CVXPY a move from `centre`, the energy after it, and the bounds on the move.

    The squares are expanded about `centre`, since those of outliers would drown the rest.
    """
    import cvxpy as cp

    stated = copy(graded(*case.space)[1])
    move = cp.Variable(centre.shape)
    u = stated.u = centre + move
    c = np.ones(u.shape) if case.data_weight is None else case.data_weight
    c = c if case.missing is None else c * ~case.missing
    known = np.nonzero(c)
    weights = (stated.masses[:, np.newaxis] * c)[known]
    if case.fidelity is L1:
        energy = weights @ cp.abs(u[known] - case.f[known])
    elif case.fidelity is Poisson:
        energy = weights @ cp.kl_div(case.f[known], u[known])
    else:
        if case.features & {"missing", "bounds", "data_weight"}:
            step = cp.multiply(np.sqrt(weights), move[known])
            rest = np.sqrt(weights) * (centre - case.f)[known]
        else:
            step = stated.root @ move
            rest = stated.root @ (centre - case.f)
        energy = cp.sum_squares(step) / 2 + cp.sum(cp.multiply(rest, step)) + np.sum(rest**2) / 2
    energy += case.weight * stated.variation()

    lower = np.full(u.shape, case.bounds[0] or (0.0 if case.fidelity is Poisson else -np.inf))
    upper = np.full(u.shape, case.bounds[1] or np.inf)
    for marker, value in case.sides.items():
        if not stated.boundary:
            there = abs(stated.nodes[:, 0] - (marker - 1)) < 1e-12
            lower[there] = upper[there] = value
        for face, _, share, trace in stated.boundary:
            if np.all(face[:, 0] == marker - 1):
                energy += case.weight * share * cp.norm(trace @ u - value)
    return move, energy, lower - centre, upper - centre


def rival_energy(move, energy, lower, upper):
    """Return the energy of CVXPY's answer made feasible, which bounds the minimum from above."""
    import cvxpy as cp

    # A move of 10 spans the bulk, and by convexity shows a share of what a longer one would gain.
    lower = np.maximum(lower, -10)
    upper = np.minimum(upper, 10)
    problem = cp.Problem(cp.Minimize(energy), [move >= lower, move <= upper])
    with warnings.catch_warnings(action="ignore"):
        # The problem is feasible, but jumps to outliers make the solver doubt that.
        problem.solve(cp.CLARABEL, accept_unknown=True, tol_infeas_abs=0.0, tol_infeas_rel=0.0)
    move.value = np.clip(move.value, lower, upper)
    return energy.value


@pytest.mark.parametrize("seed", range(CASES))
def test_the_energy_is_that_of_the_answer_and_no_function_beats_a_gap(seed):
    case = draw(seed)
    result, answer = solve(case)
    move, energy, lower, upper = stated_energy(case, answer)
    move.value = np.clip(0.0, lower, upper)
    rounding = 1e-15 * (abs(case.offset) + abs(answer).max())
    assert abs(move.value).max() <= rounding
    slack = 1e-9 * energy.value + 100 * rounding
    assert abs(result.energy - energy.value) <= slack
    assert result.converged or seed >= 8
    assert result.gap <= 1e-4 or not result.converged
    rival = rival_energy(move, energy, lower, upper)
    print(seed, *case.space, case.fidelity.__name__, *sorted(case.features), end=": ")
    print(result.reason, result.iterations, f"{result.gap:.1e} {result.energy:.9g} {rival:.9g}")
    for record in [*result.history, result]:
        assert record.energy * (1 - record.gap) <= rival + slack + 1e-13 * record.energy
