"""Subdomains, their colours and their interface."""

from itertools import combinations

import numpy as np
import pytest
from support.grids import differences, partition

import fe_ddtv
from fe_ddtv.domain import GridDomain

DECOMPOSITIONS = [
    ((23,), (4,), 2),
    ((19, 14), (4, 3), 0),
    ((5, 4), (5, 4), 0),
    ((20, 15), (4, 3), 2),
    ((19, 14), (2, 1), 9),
    ((6, 7, 8), (3, 4, 3), 0),
    ((9, 10, 9), (3, 3, 3), 1),
]


@pytest.mark.parametrize(("shape", "counts", "overlap"), DECOMPOSITIONS)
def test_the_partition_of_unity_sums_to_one(shape, counts, overlap):
    thetas = np.array([theta for _, theta in partition(shape, counts, overlap)])
    np.testing.assert_allclose(thetas.sum(axis=0), 1, atol=1e-15)
    assert thetas.min() >= 0
    assert (thetas > 0).sum(axis=0).max() == (2 ** sum(n > 1 for n in counts) if overlap else 1)


@pytest.mark.parametrize(("shape", "counts", "overlap"), DECOMPOSITIONS)
def test_subdomains_of_one_colour_change_different_cells(shape, counts, overlap):
    touches = sum(abs(d.T) for d in differences(shape))
    changed = [(c, touches @ theta.ravel() > 0) for c, theta in partition(shape, counts, overlap)]
    assert max(colour for colour, _ in changed) < GridDomain(shape, counts).colours(overlap)
    meeting = [(a, b) for (a, x), (b, y) in combinations(changed, 2) if (x & y).any()]
    assert meeting and all(a != b for a, b in meeting)


@pytest.mark.parallel([1, 2, 4])
def test_jump_operator(comm):
    domain = fe_ddtv.GridDomain((7, 9), (2, 3), channels=2, comm=comm)
    B, rng = fe_ddtv.JumpOperator(domain), np.random.default_rng(comm.rank)
    owned, total = B.interface.owned, domain.layout.sum
    assert total(owned.sum()) == 9 + 2 * 7

    p = domain.space.faces(values=rng.normal(size=domain.space.face_shape))
    domain.exchange_faces(p)
    assert not B(B.tear(p)).any()

    torn = [rng.normal(size=s.space.face_shape) for s in B.subdomains]
    jump = B(torn)
    pairs = zip(torn, B.adjoint(jump), strict=True)
    assert total(sum(np.vdot(a, b) for a, b in pairs)) == pytest.approx(
        total((jump[owned] ** 2).sum())
    )
    np.testing.assert_allclose(B(B.adjoint(jump)), 2 * jump)

    matrix = B.mat()
    x, y = matrix.createVecs()
    x.array = np.concatenate([part.ravel() for part in torn])
    matrix.mult(x, y)
    np.testing.assert_allclose(y.array, jump[owned].ravel())


@pytest.mark.parallel(2)
def test_a_jump_matrix_that_is_dropped_is_freed(comm):
    from petsc4py import PETSc

    B = fe_ddtv.JumpOperator(fe_ddtv.GridDomain((7, 9), (2, 3), comm=comm))
    # A Mat holds a reference to what is composed with it for as long as it lives.
    witness = PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF)
    for sweep in (lambda: B.mat().destroy(), lambda: PETSc.garbage_cleanup(comm)):
        B.mat().compose("witness", witness)
        assert witness.getRefCount() == 2
        sweep()
        assert witness.getRefCount() == 1


@pytest.mark.parallel([1, 2, 4])
def test_the_dmda_of_the_pixels_owns_the_same_box(comm):
    domain = fe_ddtv.GridDomain((13, 21), (3, 4), comm=comm)
    assert domain.create_dm().getRanges()[::-1] == tuple((s.start, s.stop) for s in domain.box)
