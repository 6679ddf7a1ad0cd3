"""The compiled spaces against `SparseSpace`, and that against CVXPY.

The suite takes variants that between them have every pair of features. With
``FE_DDTV_ALL_VARIANTS=1`` it takes all.
"""

import os
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from support.grids import differences, minimum
from support.max_norm import MaxNorm
from support.models import ShiftedHuber

import fe_ddtv
from fe_ddtv.domain import Grid, Objective
from fe_ddtv.domain.mesh.space import Graph
from fe_ddtv.domain.objective import Mass
from fe_ddtv.domain.sparse import CompiledSpace, SparseSpace
from fe_ddtv.domain.sparse.compiled import Entries
from fe_ddtv.fidelities import term_of
from fe_ddtv.local.chambolle_pock import ChambollePock
from fe_ddtv.options import Options
from fe_ddtv.parallel import ThreadPool
from fe_ddtv.regularisers import Moduli, regulariser_of

SHAPES = [(27,), (5, 16), (4, 3, 21)]
# The total variation, and the number of channels. More than four are not unrolled.
SETS = {
    "box": ("anisotropic", 2),
    "ball": ("isotropic", 1),
    "coupled": ("isotropic", 3),
    "spectral": ("isotropic", 6),
    "moduli": (Moduli(), 4),
    "max": (MaxNorm(), 2),
}
MODES = ["plain", "proximal", "smoothed", "momentum", "momentum proximal"]
FIDELITIES = [None, fe_ddtv.L2, fe_ddtv.L1, fe_ddtv.Poisson, ShiftedHuber]


def variants():
    if os.environ.get("FE_DDTV_ALL_VARIANTS"):
        for shape, kind, mode in product([*SHAPES, None], SETS, MODES):
            if mode != "smoothed" or (shape and isinstance(SETS[kind][0], str)):
                yield from ((shape, kind, mode, f) for f in FIDELITIES[: 1 if "mom" in mode else 5])
        return
    for (i, shape), (j, mode) in product(enumerate(SHAPES), enumerate(MODES)):
        fidelity = None if "momentum" in mode else FIDELITIES[(3 * i + j) % 5]
        yield shape, list(SETS)[(i + j) % 4], mode, fidelity
    yield from [(None, "box", "plain", fe_ddtv.L1), (None, "box", "momentum proximal", None)]
    yield from [(SHAPES[1], "moduli", "proximal", None), (SHAPES[2], "max", "plain", fe_ddtv.L1)]


def spaces(shape, channels, rng):
    """A grid of this shape, or for None a graph, and the same as a sparse operator."""
    if shape:
        spacing = (1.0, 0.7, 1.3)[: len(shape)]
        K, masses = (
            sparse.vstack(differences(shape, spacing)),
            np.full(np.prod(shape), np.prod(spacing)),
        )
        return Grid(shape, spacing, channels), SparseSpace(K, masses, masses, len(shape), channels)
    ends = np.argwhere(np.triu(rng.random((20, 20)) < 0.2, 1))
    volumes, (areas, masses) = rng.uniform(0.5, 2, 20), rng.uniform(0.5, 2, (2, len(ends)))
    K = (np.eye(20)[ends[:, 1]] - np.eye(20)[ends[:, 0]]) * (areas / masses)[:, None]
    reference = SparseSpace(K, volumes, masses, 1, channels)
    return Graph(volumes, ends, areas, masses, reference.norm2, channels), reference


def flat(values, shape):
    """The same values with one axis in place of a grid's."""
    return values.reshape(*values.shape[: -len(shape or [0])], -1).copy()


@pytest.mark.parametrize(("shape", "kind", "mode", "fidelity"), list(variants()))
def test_a_kernel_computes_what_the_sparse_space_does(shape, kind, mode, fidelity):
    rng, (tv, channels) = np.random.default_rng(0), SETS[kind]
    space, reference = spaces(shape, channels, rng)

    def cells():
        return space.cells(values=rng.uniform(0.2, 1, space.cell_shape))

    def faces():
        p = space.faces(values=rng.normal(0, 0.1, space.face_shape))
        space.close(p)
        o.regulariser.project(p, o.bound)
        return p

    o = Objective(g=cells(), bound=0.1, regulariser=regulariser_of(tv, 0.01 * (mode == "smoothed")))
    if fidelity:
        o.term, o.data_weight, o.parameters = term_of(fidelity), cells(), np.array([0.1, 1.0])
        o.bound = rng.uniform(0.05, 0.2, o.regulariser.bound_shape(space.face_shape))
    if "proximal" in mode:
        o.mu, o.centre = 0.7, faces()
    if fidelity and mode == "plain":
        o.cell_steps, o.lower, o.upper = cells(), cells() - 0.6, cells() + 0.3
        o.face_steps = space.faces(values=rng.uniform(0.5, 1, space.face_shape[2:]))
    arrays = {k: v for k, v in vars(o).items() if np.ndim(v) and k not in ("term", "parameters")}
    plain = replace(o, **{name: flat(values, shape) for name, values in arrays.items()})

    ours = [cells(), cells(), faces(), faces()]
    theirs = [flat(field, shape) for field in ours]
    schedule, pool = rng.uniform(0.1, 0.3, (9, 4)), ThreadPool()
    schedule[:, 3] = o.mu
    if "momentum" in mode:
        schedule[:, 1] = 1
    else:
        ours[3], theirs[3] = ours[2], theirs[2]
    if mode in ("plain", "proximal"):
        schedule = np.column_stack([schedule, rng.uniform(1, 2, (9, 2))])
        schedule[-1, 4:] = 1
    space.sweep(o, tuple(ours), schedule, pool)
    reference.sweep(plain, tuple(theirs), schedule, pool)
    for a, b in zip(ours, theirs, strict=True):
        # The smoothing's entry of p is the root of a difference, which halves the digits.
        np.testing.assert_allclose(
            a.ravel(), b.ravel(), atol=1e-8 if mode == "smoothed" else 1e-13, rtol=0
        )
    np.testing.assert_allclose(
        space.measure(o, ours[0], ours[2], None, pool),
        reference.measure(plain, theirs[0], theirs[2], None, pool),
        atol=1e-7 if mode == "smoothed" else 1e-11,
    )


@pytest.mark.parametrize(
    ("components", "tv", "fidelity"), [(2, "isotropic", fe_ddtv.L2), (4, "anisotropic", fe_ddtv.L1)]
)
def test_the_sparse_kernel_computes_what_the_sparse_space_does(components, tv, fidelity):
    rng, groups, nodes = np.random.default_rng(0), 300, 280
    pattern = sparse.csr_array(
        sparse.random_array((groups, nodes), density=0.01, random_state=rng)
        + sparse.eye_array(groups, nodes, k=-20)
        + sparse.eye_array(groups, nodes)
    )
    values = rng.normal(size=(pattern.nnz, components, 1))
    blocks = sparse.bsr_array(
        (values, pattern.indices, pattern.indptr), (components * groups, nodes)
    )
    masses = rng.uniform(0.5, 2, nodes), rng.uniform(0.5, 2, groups)
    entries = Entries(np.diff(pattern.indptr), pattern.indices, values[..., 0])
    space = CompiledSpace(entries, *masses, 1.0, channels=2)
    K = sparse.vstack([blocks.tocsr()[a::components] for a in range(components)])
    reference = SparseSpace(K, *masses, components, channels=2)
    g, c, lower, upper, steps, u, ubar = rng.uniform(0.2, 1, (7, *space.cell_shape))
    offset, p = rng.normal(0, 0.1, (2, *space.face_shape))
    o = Objective(
        g=g, bound=0.1, regulariser=regulariser_of(tv), term=term_of(fidelity), data_weight=c
    )
    o.parameters, o.lower, o.upper, o.offset = (
        np.array([0.1, 1.0]),
        lower - 0.6,
        upper + 0.3,
        offset,
    )
    o.bound = rng.uniform(0.05, 0.2, o.regulariser.bound_shape(space.face_shape))
    if fidelity is fe_ddtv.L2:
        o.mass = Mass(
            sparse.csr_array(
                sparse.diags_array([0.2, 0.8, 0.2], offsets=[-1, 0, 1], shape=(nodes, nodes))
            ),
            0.4,
            1.2,
        )
    else:
        o.cell_steps, o.face_steps = steps, space.faces(values=rng.uniform(0.5, 1, groups))
    schedule, answers = rng.uniform(0.02, 0.1, (9, 4)), []
    for kind in (space, reference):
        state = u.copy(), ubar.copy(), p.copy()
        kind.sweep(o, (*state, state[2]), schedule, ThreadPool())
        answers.append(np.concatenate([*state, kind.grad(u), kind.div(p)], axis=None))
    np.testing.assert_allclose(*answers, atol=1e-13, rtol=0)
    for clipped, part in [(False, None), (True, (slice(0, 200),))]:
        box = replace(o, clipped=clipped, parameters=np.array([0.3, 0.9]))
        sums = [kind.measure(box, u, p, part, ThreadPool())[:2] for kind in (space, reference)]
        np.testing.assert_allclose(*sums, rtol=1e-12)


@pytest.mark.parametrize("shape", [(200,), (31, 45), (9, 12, 11), None])
def test_region_means_are_those_of_the_sparse_space(shape):
    rng = np.random.default_rng(0)
    space, reference = spaces(shape, 2, rng)
    u, p = rng.uniform(size=space.cell_shape), rng.uniform(-1, 1, space.face_shape)
    ours, theirs = space.cells(), reference.cells()
    space.flatten(0.55, u, p, 0.6, tuple(slice(0, n) for n in u.shape[1:]), ours)
    reference.flatten(0.55, flat(u, shape), flat(p, shape), 0.6, (slice(None),), theirs)
    np.testing.assert_allclose(ours.ravel(), theirs.ravel(), atol=1e-13)
    assert 1 < len(np.unique(theirs)) < 0.7 * u.size


@pytest.mark.parametrize("axis", range(4))
def test_the_terms_of_two_boxes_add_up_with_four_axes(axis):
    rng = np.random.default_rng(0)
    grid = Grid((3, 4, 5, 6), (1.0,) * 4)
    g, u = rng.random((2, *grid.cell_shape))
    p = rng.uniform(-0.1, 0.1, grid.face_shape)
    grid.close(p)
    sides = [slice(0, 2), slice(2, grid.shape[axis])]
    boxes = [(*grid.whole[:axis], side, *grid.whole[axis + 1 :]) for side in sides]
    whole, *parts = (
        grid.measure(Objective(g=g, bound=0.1), u, p, box, ThreadPool()) for box in [None, *boxes]
    )
    np.testing.assert_allclose(sum(parts), whole, rtol=1e-13)


def test_the_sparse_space_solves_a_problem_with_four_axes():
    import cvxpy as cp

    D, f = differences((3, 4, 3, 2)), np.random.default_rng(0).random(72)
    space = SparseSpace(sparse.vstack(D), np.ones(72), np.ones(72), components=4)
    fields = {"g": space.cells(values=f), "u": space.cells(), "p": space.faces()}
    problem = fe_ddtv.LocalProblem(space=space, bound=0.1, isotropic=True, **fields)
    ChambollePock(problem, Options(prefix=None)).solve(1e-7, 5000)
    u = cp.Variable(72)
    minimum(
        cp.sum_squares(u - f) / 2 + 0.1 * cp.sum(cp.norm(cp.vstack([d @ u for d in D]), axis=0))
    )
    assert np.sum((problem.u - u.value) ** 2) / 2 <= problem.error() <= 1e-7
