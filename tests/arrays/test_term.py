"""`TotalVariation` on arrays, alone and in other libraries' loops."""

import numpy as np
import pylops
import pyproximal
import pytest
from pyproximal.optimization import primal, primaldual
from support.grids import minimum, picture
from support.operators import assert_optimal, statement
from support.solving import TVS

import fe_ddtv

SHAPE = (10, 12)
F = picture(SHAPE)
A = np.random.default_rng(0).normal(size=(80, F.size)) / 20
DATA = A @ F.ravel()


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize("solver", ["fista", "primal-dual", "dual form"])
def test_pyproximal_reaches_the_conic_solvers_optimum(solver, tv):
    term, start = fe_ddtv.TotalVariation(SHAPE, 0.003, tv=tv, bounds=(0, None)), np.zeros(F.size)
    operator, step = pylops.MatrixMult(A), 0.99 / np.linalg.norm(A, 2)
    if solver == "fista":
        misfit = pyproximal.L2(operator, DATA)
        x = primal.ProximalGradient(
            misfit, term, start, tau=step**2, niter=400, acceleration="fista"
        )
    elif solver == "primal-dual":
        misfit = pyproximal.L2(b=DATA)
        x = primaldual.PrimalDual(term, misfit, operator, start, 8 * step, step / 8, niter=400)
    else:
        misfit = pyproximal.L2(operator, DATA, densesolver="factorize")
        x = primaldual.PrimalDual(
            misfit, term, pylops.Identity(F.size), start, 8.0, 0.12, niter=400
        )
    energy, box, _ = statement(DATA, A, SHAPE, 0.003, tv, bounds=(0, None))
    reached = np.sum((A @ x - DATA) ** 2) / 2 + term(x.clip(0))
    assert reached == pytest.approx(minimum(energy, box), rel=1e-6)


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("tv", TVS)
def test_every_answer_of_a_sequence_has_a_true_gap(dtype, tv):
    model = {"tv": tv, "spacing": (1, 2)} | ({} if dtype == "c16" else {"bounds": (0.1, 0.7)})
    term, rng = fe_ddtv.TotalVariation(SHAPE, 0.1, **model), np.random.default_rng(0)
    x, kept = (F * np.exp(1j * F) if dtype == "c16" else F).astype(dtype), []
    for tau, change in [(1, 0), (1, 0.01), (1.07, 0), (0.3, 1e-9), (2, 0.5), (2, 0)]:
        x = x + (change * rng.normal(size=SHAPE)).astype(dtype)
        y = term.prox(x.ravel(), tau)
        assert y.shape == (F.size,) and y.dtype == dtype and term(y) < np.inf
        kept.append((term.result, x, tau))
    for result, x, tau in kept:
        assert_optimal(result, x, None, 0.1 * tau, 1e-4, **model)


def test_a_change_below_the_gap_is_followed():
    f, term = picture((150, 150)), fe_ddtv.TotalVariation((150, 150), 0.1)
    before = [term.prox(f) for _ in range(3)][-1]
    assert np.mean(term.prox(f + 1e-5) - before) == pytest.approx(1e-5, rel=0.05)
    steps = [(term.prox(f), term.result.iterations)[1] for _ in range(10)]
    assert steps[-1] < fe_ddtv.denoise(f, 0.1).iterations / 4


def test_a_tolerance_zero_steps_and_containers():
    class Container:
        def __init__(self, values):
            self.as_array, self.fill = lambda: values, lambda new: np.copyto(values, new)
            self.copy = lambda: Container(values.copy())

    term, exact = fe_ddtv.TotalVariation(SHAPE, 0.1), fe_ddtv.denoise(F, 0.2, rtol=1e-12).u
    assert np.linalg.norm(term.prox(F, 2, atol=1e-4) - exact) < 1e-4
    assert np.array_equal(term.prox(F, 0), F) and not term.prox(0 * F).any()
    out = Container(0 * F)
    assert term.proximal(Container(F), 2, out=out) is out and term(out) == term(out.as_array())
    for y in (
        out.as_array(),
        term.proximal(Container(F), 2).as_array(),
        term.proximal(F, 2, 0 * F),
    ):
        np.testing.assert_allclose(y, exact, atol=0.01)


@pytest.mark.parametrize(
    "x, tau, message",
    [
        (F.T, 1, "x has shape"),
        (F * np.nan, 1, "NaN"),
        (F, -1, "not negative"),
        (F, F, "one number"),
    ],
)
def test_bad_input_leaves_the_term_usable(x, tau, message):
    term = fe_ddtv.TotalVariation(SHAPE, 0.1)
    expected = term.prox(F)
    with pytest.raises(ValueError, match=message):
        term.prox(x, tau)
    np.testing.assert_allclose(term.prox(F), expected, atol=0.01)
