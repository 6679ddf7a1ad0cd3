"""Operators of any shape, and the blurs with counts or a periodic border."""

import numpy as np
import pylops
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.grids import differences, picture
from support.operators import assert_optimal
from support.solving import TVS

import fe_ddtv

SHAPE, N = (9, 8), 72
U, RNG = picture(SHAPE, sigma=0).ravel() + 0.05, np.random.default_rng(0)
WIDE, TALL = RNG.normal(size=(40, N)), 30 * RNG.normal(size=(100, N))
RAYS = sparse.random_array((50, N), density=0.15, rng=RNG).tocsr()
FOURIER = np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in SHAPE))[
    RNG.random(N) * np.arange(N).clip(0, 1) < 0.5
]
JUMPS = sparse.vstack(differences(SHAPE)).tocsr()[::2]
TURNED = U * np.exp(1j * np.linspace(0, 2, N))


def measured(A, u=U, noise=0.02):
    f = A @ u
    return f + noise * np.abs(f).mean() * np.random.default_rng(1).normal(size=f.shape)


COUNTS = np.random.default_rng(2).poisson(RAYS @ (3 * U))
CASES = {
    "wide": (measured(WIDE), WIDE, 0.1, {}),
    "tall": (measured(TALL), TALL, 500, {"spacing": (2, 0.5)}),
    "bounds": (measured(RAYS), RAYS, 0.02, {"bounds": (0.1, 0.7)}),
    "data weight": (measured(RAYS), RAYS, 0.02, {"data_weight": RNG.random(50) * (COUNTS != 2)}),
    "l1": (measured(RAYS) + 5 * (COUNTS == 3), RAYS, 0.3, {"fidelity": "l1"}),
    "poisson": (COUNTS, RAYS, 0.05, {"fidelity": "poisson"}),
    "dark": (
        np.random.default_rng(3).poisson(RAYS @ (9.0 * (U > 0.6))),
        RAYS,
        0.02,
        {"fidelity": "poisson"},
    ),
    "removes constants": (measured(JUMPS), JUMPS, 0.02, {}),
    "and has bounds": (measured(JUMPS), JUMPS, 0.02, {"bounds": (0, 0.5)}),
    "and one bound": (measured(JUMPS), JUMPS, 0.02, {"bounds": (0, None)}),
    "complex": (measured(FOURIER, TURNED), FOURIER, 0.01, {}),
    "complex l1": (measured(FOURIER, TURNED), FOURIER, 0.1, {"fidelity": "l1"}),
    "complex data": (measured(WIDE, TURNED), WIDE, 0.1, {}),
    "real from complex": (measured(FOURIER), FOURIER, 0.01, {"bounds": (0, None)}),
    "one measurement": (np.array([3.0, 1.0]), WIDE[:2], 0.5, {}),
}


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize("name", CASES)
def test_reaches_the_conic_solvers_energy(name, tv):
    f, A, weight, model = CASES[name]
    rtol = 1e-4 if "l1" in name else 1e-6
    result = fe_ddtv.reconstruct(f, A, SHAPE, weight, tv=tv, rtol=rtol, **model)
    assert np.iscomplexobj(result.u) == name.startswith("complex")
    assert_optimal(result, f, A, weight, rtol, tv=tv, **model)
    again = fe_ddtv.reconstruct(f, A, SHAPE, weight, tv=tv, rtol=2 * rtol, initial=result, **model)
    assert again.iterations == 0


@pytest.mark.parametrize("name", CASES)
def test_the_gap_of_an_unfinished_solve_is_truthful(name):
    f, A, weight, model = CASES[name]
    best = fe_ddtv.reconstruct(f, A, SHAPE, weight, **model).energy
    for steps in (0, 3, 25):
        options = {"ddtv_max_it": steps, "ddtv_stop": "none"}
        result = fe_ddtv.reconstruct(f, A, SHAPE, weight, solver_parameters=options, **model)
        assert result.energy * (1 - result.gap) <= best


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("wrap", [np.asarray, sparse.coo_matrix, aslinearoperator, "pylops"])
@pytest.mark.parametrize("name", ["wide", "complex", "complex data"])
def test_every_kind_of_operator(name, wrap, single):
    f, A, weight, _ = CASES[name]
    A = A.astype(np.complex64 if np.iscomplexobj(A) else np.float32) if single else A
    operator = pylops.MatrixMult(A, dtype=A.dtype) if wrap == "pylops" else wrap(A)
    rtol = 1e-4 if single else 1e-6
    assert_optimal(fe_ddtv.reconstruct(f, operator, SHAPE, weight, rtol=rtol), f, A, weight, rtol)


def test_the_gap_allows_for_rounding_that_it_cannot_get_below():
    A, options = WIDE.astype("f4"), {"ddtv_max_it": 3000}
    with pytest.warns(fe_ddtv.ConvergenceWarning):
        result = fe_ddtv.reconstruct(
            measured(A), aslinearoperator(A), SHAPE, 0.1, rtol=1e-9, solver_parameters=options
        )
    assert 1e-8 < result.gap < 1e-4


@pytest.mark.parametrize("axis", [0, 2])
def test_channels_are_taken_one_by_one_or_all_at_once(axis):
    images = np.stack([U.reshape(SHAPE), U.reshape(SHAPE)[::-1]], axis)
    f, how = (
        np.array([measured(WIDE, u.ravel()) for u in np.moveaxis(images, axis, 0)]),
        {"rtol": 1e-7},
    )
    apart = sum(fe_ddtv.reconstruct(row, WIDE, SHAPE, 0.1, **how).energy for row in f)
    whole = np.kron(WIDE, np.eye(2)) if axis else np.kron(np.eye(2), WIDE)
    for A in (WIDE, whole):
        result = fe_ddtv.reconstruct(
            f.T if axis else f, A, images.shape, 0.1, channel_axis=axis, **how
        )
        assert result.energy == pytest.approx(apart, rel=1e-6) and result.u.shape == images.shape


KERNEL = np.array([[0.05, 0.1, 0.0, 0.02], [0.1, 0.4, 0.2, 0.0], [0.0, 0.03, 0.1, 0.0]])


@pytest.mark.parallel([1, 2, 4])
@pytest.mark.parametrize(
    "kernel, boundary, fidelity",
    [(KERNEL, "wrap", "l2"), (np.tri(12, 3) / 33, "wrap", "l2"), (KERNEL, "reflect", "poisson")],
)
def test_a_periodic_blur_and_a_blur_of_counts(kernel, boundary, fidelity, comm):
    units = np.eye(N).reshape(-1, *SHAPE)
    A = np.transpose([ndimage.convolve(e, kernel, mode=boundary).ravel() for e in units])
    f = np.random.default_rng(0).poisson(8 * A @ U).reshape(SHAPE).astype(float)
    result = fe_ddtv.deblur(
        f, kernel, 0.1, boundary=boundary, fidelity=fidelity, rtol=1e-6, comm=comm
    )
    assert_optimal(result, f, A, 0.1, fidelity=fidelity)


def products(matvec, rmatvec):
    return LinearOperator(WIDE.shape, matvec, rmatvec, dtype=float)


@pytest.mark.parametrize(
    "operator, keywords, message",
    [
        (WIDE.T, {}, r"has shape \(72, 40\).*must have \(40, 72\)"),
        (products(WIDE.dot, (1.001 * WIDE.T).dot), {}, "not the adjoint"),
        (products(WIDE.dot, None), {}, "needs its adjoint"),
        (products(lambda u: WIDE @ u + 1, WIDE.T.dot), {}, "not linear"),
        (WIDE * np.nan, {}, "NaN"),
        (0 * WIDE, {}, "is zero"),
        (np.ones(N), {}, "dense or sparse matrix"),
        (WIDE, {"weight": None}, "no default weight"),
        (WIDE, {"shape": (9.5, 8)}, "whole numbers"),
        (WIDE, {"data_weight": np.ones(3)}, "data_weight has shape"),
        (WIDE, {"fidelity": "poisson"}, "A 1 > 0"),
        (WIDE * 1j, {"fidelity": "poisson"}, "complex values take"),
    ],
)
def test_bad_input(operator, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fe_ddtv.reconstruct(np.ones(40), operator, **{"shape": SHAPE, "weight": 0.1} | keywords)
