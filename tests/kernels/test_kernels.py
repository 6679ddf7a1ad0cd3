"""The tiled, threaded kernels against the plain iteration in NumPy."""

import numpy as np
import pytest
from scipy import sparse
from support.grids import differences, picture

from fe_ddtv.domain import Grid, GridDomain, Objective, storage
from fe_ddtv.domain.grid.coarsening import Coarsening
from fe_ddtv.domain.sparse import SparseSpace
from fe_ddtv.parallel import ThreadPool


# Wide enough for column tiles, deep enough for line tiles, and large enough for threads.
@pytest.mark.parametrize("shape", [(9000,), (25, 8200), (50, 37, 21)])
@pytest.mark.parametrize("threads", [1, 3])
def test_wavefront_gives_the_plain_iterates(shape, threads):
    spacing, (sigma, tau, theta), steps = (1.0, 0.7, 1.3)[: len(shape)], (0.1, 0.5, 0.9), 43
    f, ones = picture(shape).ravel(), np.ones(np.prod(shape))
    plain = SparseSpace(sparse.vstack(differences(shape, spacing)), ones, ones, len(shape))
    u, ubar, p = plain.cells(values=f), plain.cells(values=f), plain.faces()
    schedule = np.tile([sigma, tau, theta, 0], (steps, 1))
    plain.sweep(Objective(g=f[np.newaxis], bound=0.1), (u, ubar, p, p), schedule, ThreadPool())

    grid, team = Grid(shape, spacing), ThreadPool(threads)
    g, ours, extrapolated = (grid.cells(values=f.reshape(shape)) for _ in range(3))
    flux = grid.faces()
    grid.sweep(Objective(g=g, bound=0.1), (ours, extrapolated, flux, flux), schedule, team)
    team.close()
    np.testing.assert_allclose(ours.ravel(), u.ravel(), atol=1e-13)
    np.testing.assert_allclose(flux.ravel(), p.ravel(), atol=1e-13)


@pytest.mark.parametrize("shape", [(9,), (5, 7), (6, 1), (1, 6), (3, 4, 5)])
def test_div_is_minus_the_adjoint_of_grad(shape):
    grid, rng = Grid(shape, (1.0, 0.7, 1.3)[: len(shape)], channels=2), np.random.default_rng(0)
    u, p = rng.normal(size=grid.cell_shape), rng.normal(size=grid.face_shape)
    grid.close(p)
    matrix = grid.gradient_matrix()
    expected = [[m @ channel.ravel() for channel in u] for m in differences(shape, grid.spacing)]
    np.testing.assert_allclose(grid.grad(u).ravel(), np.ravel(expected), atol=1e-13)
    np.testing.assert_allclose(matrix @ u.ravel(), np.ravel(expected), atol=1e-13)
    np.testing.assert_allclose(grid.div(p).ravel(), -matrix.T @ p.ravel(), atol=1e-13)


@pytest.mark.parametrize("shape", [(32,), (16, 20), (16, 5), (16, 18, 20)])
def test_prolongation_commutes_with_the_divergence_and_keeps_the_bound(shape):
    fine = GridDomain(shape, (1,) * len(shape), channels=2)
    levels, rng = Coarsening.of(fine), np.random.default_rng(0)
    coarse = levels.coarse.space
    flux = coarse.faces(values=rng.uniform(-1, 1, coarse.face_shape))
    coarse.close(flux)
    u, p = fine.space.cells(), fine.space.faces()
    levels.prolong((coarse.div(flux), flux), u, p)
    np.testing.assert_allclose(fine.space.div(p), u, atol=1e-14)
    np.testing.assert_allclose(levels.restrict(u), coarse.div(flux), atol=1e-14)
    assert np.abs(p).max() == np.abs(flux).max()


@pytest.mark.parametrize("shape", [(1024, 512), (32, 128, 128)])
def test_padding_changes_no_iterate(shape, monkeypatch):
    grid, answers = Grid(shape, (1.0,) * len(shape)), []
    for aliasing in (2**28, 2**12):
        monkeypatch.setattr(storage, "_ALIASING", aliasing)
        g, u, ubar = (grid.cells(values=picture(shape)) for _ in range(3))
        p, schedule = grid.faces(), np.tile([0.1, 0.5, 0.9, 0], (9, 1))
        with storage.padded(p) as gap:
            assert bool(gap) == (aliasing == 2**12)
        for _ in range(2):
            grid.sweep(Objective(g=g, bound=0.1), (u, ubar, p, p), schedule, ThreadPool())
        answers.append(np.append(u, p))
    assert np.array_equal(*answers)
