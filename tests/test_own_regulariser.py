"""A new regulariser needs no edit to the package: the kernels are generated from its class."""

import firedrake as fd
import numpy as np
import pytest
from support.elements import Statement, assert_truthful, noisy_step, simplices, space_of
from support.grids import differences, minimum, picture
from support.max_norm import MaxNorm

import fe_ddtv
from fe_ddtv.regularisers import Isotropic


def slopes(channels, shape):
    """The sum over the cells of the greatest slope, for CVXPY."""
    import cvxpy as cp

    entries = [D @ u for D in differences(shape) for u in channels]
    return cp.sum(cp.max(cp.abs(cp.vstack(entries)), axis=0))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("shape", "channels"), [((21, 18), 1), ((7, 6, 5), 1), ((12, 10), 3)])
def test_denoising(shape, channels, comm):
    import cvxpy as cp

    f = np.stack([picture(shape, seed) for seed in range(channels)])
    u = cp.Variable((channels, f[0].size))
    best = minimum(cp.sum_squares(u - f.reshape(u.shape)) / 2 + 0.1 * slopes(u, shape))
    result = fe_ddtv.denoise(f, 0.1, tv=MaxNorm(), channel_axis=0, rtol=1e-6, comm=comm)
    assert_truthful(result, best)


def test_another_fidelity_with_a_mask_and_bounds():
    import cvxpy as cp

    f = picture((14, 13))
    known = np.random.default_rng(0).random(f.shape) < 0.7
    u = cp.Variable(f.size)
    misfit = cp.sum(cp.abs(u - f.ravel())[known.ravel()])
    best = minimum(misfit + 0.8 * slopes([u], f.shape), [u >= 0.3, u <= 0.7])
    result = fe_ddtv.denoise(
        f, 0.8, tv=MaxNorm(), fidelity="l1", data_weight=known, bounds=(0.3, 0.7), rtol=1e-6
    )
    assert_truthful(result, best)


def test_reconstruction():
    import cvxpy as cp

    A = np.random.default_rng(0).normal(size=(60, 90)) / 8
    data = A @ picture((9, 10)).ravel()
    u = cp.Variable(90)
    best = minimum(cp.sum_squares(A @ u - data) / 2 + 0.05 * slopes([u], (9, 10)))
    assert_truthful(fe_ddtv.reconstruct(data, A, (9, 10), 0.05, tv=MaxNorm(), rtol=1e-6), best)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("kind", "name"), [("triangles", "CG2"), ("tetrahedra", "CR1")])
def test_elements(kind, name):
    alone = space_of(simplices(kind, fd.COMM_SELF), name)
    stated = Statement(alone)
    best = stated.minimum(stated.distance(noisy_step(alone)) + 0.01 * stated.variation(p="inf"))
    V = space_of(simplices(kind), name)
    problem = fe_ddtv.TVProblem(fe_ddtv.L2(noisy_step(V)), fd.Function(V), 0.01, tv=MaxNorm())
    assert_truthful(fe_ddtv.TVSolver(problem, solver_parameters={"ddtv_rtol": 1e-6}).solve(), best)


def test_a_method_for_boxes_refuses_it():
    with pytest.raises(ValueError, match="dual_schwarz"):
        parameters = {"ddtv_type": "dual_schwarz", "ddtv_sub_type": "tao"}
        fe_ddtv.denoise(picture((8, 8)), 0.1, tv=MaxNorm(), solver_parameters=parameters)


class WrongProjection(MaxNorm):
    projection = Isotropic.projection


def test_functions_that_do_not_fit_together_are_refused():
    with pytest.raises(ValueError, match="of WrongProjection do not fit together"):
        fe_ddtv.denoise(picture((8, 8)), 0.1, tv=WrongProjection())
