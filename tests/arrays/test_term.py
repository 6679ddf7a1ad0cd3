"""`TotalVariation` on arrays, alone and in other libraries' loops."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
from pyproximal.optimization import bregman, primal, primaldual
from support.grids import energy as denoising_energy
from support.grids import minimum, picture
from support.operators import assert_optimal, statement
from support.solving import TVS

import fe_ddtv

SHAPE = (10, 12)
F = picture(SHAPE)
A = np.random.default_rng(0).normal(size=(80, F.size)) / 20
DATA = A @ F.ravel()


class Container:
    """The part of CIL's DataContainer that a term meets."""

    def __init__(self, values):
        self.values = values

    def as_array(self):
        return self.values

    def fill(self, values):
        np.copyto(self.values, values)

    def copy(self):
        return Container(self.values.copy())


def exact_prox(x, weight, **model):
    return fe_ddtv.denoise(x, weight, rtol=1e-10, **model).u


def variation(x, tv="anisotropic", spacing=None):
    return denoising_energy(x, x, 1.0, tv, spacing) / np.prod(spacing or 1)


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
        (F, Container(F), "one number"),
        (np.ma.masked_greater(F, 0.8), 1, "masked values"),
    ],
)
def test_bad_input_leaves_the_term_usable(x, tau, message):
    term = fe_ddtv.TotalVariation(SHAPE, 0.1)
    expected = term.prox(F)
    with pytest.raises(ValueError, match=message):
        term.prox(x, tau)
    with pytest.raises(ValueError, match=message.replace("not negative", "positive")):
        term.proxdual(x, tau)
    np.testing.assert_allclose(term.prox(F), expected, atol=0.01)


@pytest.mark.parametrize("tv", TVS)
def test_with_a_spacing_prox_minimises_the_sum_of_squares_plus_the_value(tv):
    spacing = (0.5, 3)
    term = fe_ddtv.TotalVariation(SHAPE, 0.05, tv=tv, spacing=spacing)
    y = term.prox(F, 2)
    energy, _, _ = statement(F, None, SHAPE, 0.1, tv, spacing=spacing)
    assert term(F) == pytest.approx(0.05 * variation(F, tv, spacing))
    assert np.sum((y - F) ** 2) / 2 + 2 * term(y) == pytest.approx(minimum(energy) / 1.5, rel=1e-4)


@pytest.mark.parametrize("per_face", [False, True])
def test_the_term_shares_no_array_with_its_caller(per_face):
    arrays = [np.full(shape, 0.1) for shape in ([(11, 12), (10, 13)] if per_face else [SHAPE])]
    term = fe_ddtv.TotalVariation(SHAPE, tuple(arrays) if per_face else arrays[0])
    term.prox(F).fill(np.nan)
    for array in arrays:
        array *= 3
    assert term(F) == pytest.approx(0.1 * variation(F))
    assert (2 * term)(F) == pytest.approx(0.2 * variation(F))
    for tau in (1, 100, 0):
        y = term.prox(F, tau)
        np.testing.assert_allclose(y, exact_prox(F, 0.1 * tau), atol=0.01)
        np.testing.assert_allclose(term.result.weight[0], 0.1 * tau)
        assert not np.shares_memory(y, F)
        y.fill(np.nan)


def test_steps_of_any_size_may_follow_one_another():
    term = fe_ddtv.TotalVariation(SHAPE, 0.1, bounds=(0.2, 0.8))
    for tau in (1, 0, 1, 0, 0, 1e-9, 1, 1e3, 1):
        exact = exact_prox(F, 0.1 * tau, bounds=(0.2, 0.8))
        np.testing.assert_allclose(term.prox(F, tau), exact, atol=0.01 * min(tau, 1))


@pytest.mark.parametrize("change", ["outlier", "offset", "beyond the bounds"])
def test_a_warm_prox_is_as_accurate_as_a_cold_one_on_unusual_data(change):
    shape = (200, 200)
    model = {"bounds": (0, None)} if change == "beyond the bounds" else {}
    x = picture(shape, seed=1)
    if change == "outlier":
        x[5, 5] = 1e7
    elif change == "offset":
        x += 1e6
    else:
        x[:90] -= 300
    term = fe_ddtv.TotalVariation(shape, 0.07, **model)
    cold = copy.copy(term).prox(x)
    term.prox(picture(shape))
    exact = fe_ddtv.denoise(x, 0.07, rtol=1e-7, **model).u
    assert np.std(term.prox(x) - exact) < 3 * np.std(cold - exact)


def test_an_unchanged_input_takes_no_iterations():
    term = fe_ddtv.TotalVariation(SHAPE, 0.1)
    for x in (F, 1.01 * F):
        first = term.prox(x)
        assert term.result.iterations > 0
        assert np.array_equal(term.prox(x), first) and term.result.iterations == 0


def test_threads_get_their_own_answers_and_results():
    blocks = [picture((40, 40), seed) + seed for seed in range(12)]
    term = fe_ddtv.TotalVariation((40, 40), 0.1)
    together = threading.Barrier(4)

    def call(x):
        together.wait(60)
        y = term.prox(x)
        value = term(x)
        together.wait(60)
        return y, value, term.result

    with ThreadPoolExecutor(4) as pool:
        for x, (y, value, result) in zip(blocks, pool.map(call, blocks), strict=True):
            np.testing.assert_allclose(y, fe_ddtv.denoise(x, 0.1).u, atol=0.02)
            assert value == pytest.approx(0.1 * variation(x)) and np.array_equal(result.u, y)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda t: pickle.loads(pickle.dumps(t))]
)
def test_a_copy_of_a_used_term_is_the_same_function_with_its_own_state(clone):
    term = 2 * fe_ddtv.TotalVariation(SHAPE, 0.05, bounds=(0, None)) + 3.0
    y = term.prox(F)
    other = clone(term)
    assert other.result is None and other(y) == pytest.approx(0.1 * variation(y) + 3)
    assert np.array_equal(other.prox(F), y)
    other.prox(F[::-1])
    assert np.array_equal(term.prox(F), y) and term.result.iterations == 0


def test_multiples_and_sums():
    term = fe_ddtv.TotalVariation(SHAPE, 0.1)
    for double in (2 * term, term * 2.0, np.float32(2) * term, term / 0.5, 4 * (term * 0.5)):
        assert double(F) == pytest.approx(0.2 * variation(F))
        np.testing.assert_allclose(double.prox(F), exact_prox(F, 0.2), atol=0.01)
    v = picture(SHAPE, seed=2) / 5
    for tilted in (2 * (v.ravel() + term) - 1, 2 * term - -2 * v + -1):
        assert tilted(F) == pytest.approx(0.2 * variation(F) + 2 * np.vdot(v, F) - 1)
        np.testing.assert_allclose(tilted.prox(F, 0.5), exact_prox(F - v, 0.1), atol=0.01)
    assert term(F) == pytest.approx(0.1 * variation(F))
    with pytest.raises(ValueError, match="factor of a TotalVariation must be finite and not neg"):
        -1 * term
    for refused in (lambda: term + term, lambda: F * term, lambda: term.proximal(F, 1, F > 0)):
        with pytest.raises(TypeError):
            refused()


def test_pyproximal_stacks_it_and_scales_it_in_a_bregman_iteration():
    term = fe_ddtv.TotalVariation(SHAPE, 0.1)
    x = F.ravel()
    stack = pyproximal.VStack([term, pyproximal.L2()], nn=[F.size] * 2)
    exact = exact_prox(F, 0.1).ravel()
    np.testing.assert_allclose(stack.prox(np.r_[x, x], 1.0), np.r_[exact, x / 2], atol=0.01)
    np.testing.assert_allclose(stack.grad(np.r_[x, x]), np.r_[x - exact, x], atol=0.01)
    inner = {"tau": 1.0, "niter": 2}
    y = bregman.Bregman(
        pyproximal.L2(b=x), term, 0 * x, primal.ProximalGradient, alpha=2.0, niterouter=2, **inner
    )
    # The second problem has the residual of the first added to its data.
    np.testing.assert_allclose(y, exact_prox(2 * F - exact_prox(F, 0.2), 0.2).ravel(), atol=0.01)


@pytest.mark.parametrize("tv", TVS)
@pytest.mark.parametrize("bounds", [(None, None), (0.4, None), (None, 0.6), (0.2, 0.7)])
def test_the_conjugate_and_its_prox_meet_the_equality_of_fenchel(bounds, tv):
    term = fe_ddtv.TotalVariation(SHAPE, 0.1, tv=tv, bounds=bounds, spacing=(1, 2)) + 1
    out = Container(F.copy())
    assert term.proximal_conjugate(out, 0.5, out=out) is out
    u = exact_prox(2 * F, 0.2, tv=tv, bounds=bounds, spacing=(1, 2))
    np.testing.assert_allclose(out.values, F - u / 2, atol=0.01)
    y = F - u / 2
    assert term.convex_conjugate(Container(y)) == pytest.approx(np.vdot(y, u) - term(u), abs=5e-3)
    assert term.convex_conjugate(0 * F) == -1


def test_the_conjugate_away_from_its_domain():
    y = F - F.mean()
    for bounds in [(None, None), (0, None), (None, 1)]:
        assert fe_ddtv.TotalVariation(SHAPE, 0.1, bounds=bounds).convex_conjugate(y) == np.inf
    assert fe_ddtv.TotalVariation(SHAPE, 0.1).convex_conjugate(1j * y) == np.inf
    assert fe_ddtv.TotalVariation(SHAPE, 10.0).convex_conjugate(1j * y) == 0
    energy, box, x = statement(F, None, SHAPE, 0.1, bounds=(-1, 2), data_weight=0.0)
    supremum = -minimum(energy - cp.sum(y.ravel() @ x), box)
    term = fe_ddtv.TotalVariation(SHAPE, 0.1, bounds=(-1, 2))
    assert term.convex_conjugate(y) == pytest.approx(supremum, rel=1e-3)


FLOWS = {
    "plain": {},
    "bounds": {"bounds": (0.3, 0.7)},
    "isotropic": {"tv": "isotropic"},
    "data weight": {"data_weight": 1 + F.clip(0)},
    "poisson": {"fidelity": "poisson"},
}


def flow(step, u, source=0.0):
    """Return the change of u in 20 implicit steps."""
    first = u
    for _ in range(20):
        u = step(u + source)
    return u - first


def assert_same_flow(change, exact):
    assert np.linalg.norm(change - exact) < 0.05 * np.linalg.norm(exact)


@pytest.mark.parametrize("offset, name", [(1e3, "plain"), *((0, name) for name in FLOWS)])
def test_a_flow_of_warm_solves_does_not_freeze(offset, name):
    model = FLOWS[name]
    first = offset + F.clip(0.3, 0.7)
    results = [None]

    def warm(f):
        results.append(fe_ddtv.denoise(f, 1e-6, initial=results[-1], **model))
        return results[-1].u

    assert_same_flow(flow(warm, first), flow(lambda f: exact_prox(f, 1e-6, **model), first))
    for earlier in (None, results[-1]):
        result = fe_ddtv.denoise(first, 1e-6, initial=earlier, **model)
        assert fe_ddtv.denoise(first, 1e-6, initial=result, **model).iterations == 0


@pytest.mark.parametrize("options", [None, {"ddtv_max_it": 10_000}])
def test_a_flow_of_tiny_proximal_steps_does_not_freeze(options):
    term = fe_ddtv.TotalVariation(SHAPE, 0.1, solver_parameters=options)
    term.prox(F)
    source = 1e-9 * F
    exact = flow(lambda f: exact_prox(f, 1e-9), F, source)
    assert_same_flow(flow(lambda f: term.prox(f, 1e-8), F, source), exact)
