"""The figures are those of the answer, and a solve ends for the reason that it gives."""

import warnings

import numpy as np
import pytest
from scipy import ndimage
from support.grids import energy, picture

import fe_ddtv

F, BOX = picture((12, 14)), np.ones((3, 3)) / 9


def quietly(call, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=fe_ddtv.ConvergenceWarning):
        return call(*arguments, **keywords)


@pytest.mark.parametrize("offset", [30, 1e4, 1e6])
@pytest.mark.parametrize("weight", [0.1, 20])
def test_the_energy_is_that_of_the_rounded_answer(offset, weight):
    f = (offset + F).astype(np.float32)
    result, g = quietly(fe_ddtv.denoise, f, weight), f.astype(float) - offset
    found = energy(result.u.astype(float) - offset, g, weight)
    assert result.energy == pytest.approx(found, rel=1e-12)
    assert found * (1 - result.gap) <= fe_ddtv.denoise(g, weight, rtol=1e-8).energy
    assert result.converged == (result.gap <= 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_deblurring_computes_the_energy_of_a_constant_answer(dtype):
    f = (1e6 + F / 2).astype(dtype)
    result = quietly(fe_ddtv.deblur, f, BOX, 3.0, solver_parameters={"ddtv_max_it": 300})
    u, g = result.u.astype(float) - 1e6, f.astype(float) - 1e6
    found = energy(ndimage.convolve(u, BOX), g, 0) + energy(u, u, 3.0)
    assert result.energy == pytest.approx(found, rel=1e-6) and found > 0.5


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
def test_multipliers_that_are_not_feasible_prove_nothing(fidelity):
    class Cheat(fe_ddtv.Method):
        handles = frozenset({"operator"})

        def step(self):
            model = self.model
            residual, gradient = model.A(self.u) - model.target, self.domain.space.grad(self.u)
            q = residual if fidelity == "l2" else np.sign(residual)
            model.dual = model.dual._replace(q=q, p=model.weight * np.sign(gradient))

    keywords = {"fidelity": fidelity, "data_weight": 1.0 * (F < 0.9)}
    options = {"ddtv_type": Cheat, "ddtv_max_it": 1}
    result = quietly(fe_ddtv.deblur, F, BOX, 0.2, solver_parameters=options, **keywords)
    best = fe_ddtv.deblur(F, BOX, 0.2, **keywords).energy
    assert result.energy * (1 - result.gap) <= best < 0.9 * result.energy


def test_both_kinds_of_variation_deblur_a_signal_alike():
    f, kernel = picture((40,)), [0.2, 0.6, 0.2]
    a, b = (fe_ddtv.deblur(f, kernel, 0.05, tv=tv) for tv in ("anisotropic", "isotropic"))
    assert a.energy == pytest.approx(b.energy, rel=1e-4)


@pytest.mark.parametrize(("f", "weight"), [(F, 0), (0 * F + 0.3, 0.1), (F > 0.5, 0 * F)])
def test_a_first_guess_does_not_hide_a_least_energy_of_zero(f, weight):
    result = fe_ddtv.denoise(f, weight, initial=F[::-1])
    assert (result.iterations, result.gap) == (0, 0) and np.array_equal(result.u, f)


def test_a_flat_gap_is_no_stall_while_u_moves():
    x = np.arange(12_000)
    f = np.cos(x / 700) + np.random.default_rng(0).normal(0, 0.02, x.shape)
    result = fe_ddtv.inpaint(
        f, np.abs(x - 4400) < 2000, solver_parameters={"ddtv_precision": "double"}
    )
    gaps = [record.gap for record in result.history if 200 < record.iteration < 3000]
    assert result.converged and gaps[-1] > 0.5 * gaps[-3]


def test_rounding_still_ends_a_solve():
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="stalled.*float32"):
        result = fe_ddtv.denoise((1e5 + F).astype(np.float32), 0.1)
    assert result.iterations < 30_000
