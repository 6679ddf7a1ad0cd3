"""How a solve ends, changes its precision and restarts."""

import numpy as np
import pytest
from support.grids import assert_certified, picture
from support.solving import with_defaults

import fe_ddtv
from fe_ddtv.methods.auto import Auto
from fe_ddtv.methods.restarts import Average

F = picture((23, 17))
solve = with_defaults(F)


def test_an_infeasible_dual_field_cannot_fake_a_small_gap():
    class Cheat(fe_ddtv.Method):
        def step(self):
            self.p[...] = 50 * self.domain.space.grad(self.u)

    f = picture((23, 17))
    with pytest.warns(fe_ddtv.ConvergenceWarning):
        result = fe_ddtv.denoise(f, 0.1, solver_parameters={"ddtv_type": Cheat, "ddtv_max_it": 1})
    assert_certified(result, f, 0.1)


def test_a_missed_tolerance_warns_or_raises():
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="max_it after 3 iterations"):
        result = solve(rtol=1e-9, max_it=3)
    assert not result.converged and result.reason == "max_it" and result.gap > 1e-9
    with pytest.raises(fe_ddtv.ConvergenceError):
        solve(rtol=1e-9, max_it=3, error_if_not_converged=True)


@pytest.mark.parametrize(
    ("rtol", "precisions"),
    [(1e-2, ["float32"]), (1e-5, ["float32", "float64"]), (1e-8, ["float64"])],
)
def test_a_stall_in_float32_is_continued_in_float64(rtol, precisions):
    starts = []

    class Coarse(Auto):
        """As if float32 rounded far more."""

        def setup(self):
            starts.append((self.u.dtype.name, self.gap))
            super().setup()

        def advance(self, steps):
            super().advance(steps)
            if self.u.dtype == np.float32:
                self.u += 1e-4 * np.random.default_rng(0).normal(size=F.shape)

    result = solve(Coarse, rtol=rtol, flatten=False)
    assert [name for name, _ in starts] == precisions and result.converged
    assert all(gap < 1e-2 for _, gap in starts[1:]), "the float32 iterate was thrown away"
    assert (np.diff([record.iteration for record in result.history]) > 0).all()
    assert_certified(result, F, 0.1)


def test_float32_that_was_asked_for_is_kept_and_stalls():
    with pytest.warns(fe_ddtv.ConvergenceWarning, match="stalled"):
        result = solve(rtol=1e-12, precision="single")
    assert not result.converged and 1e-12 < result.gap < 1e-5


def test_restarts_from_the_average_save_iterations(monkeypatch):
    case = {"f": picture((48, 56)), "weight": 1.5, "fidelity": "l1", "rtol": 1e-5}
    restarted = solve(**case)
    monkeypatch.setattr(Average, "restart", lambda *_: False)
    plain = solve(**case)
    assert restarted.energy == pytest.approx(plain.energy, rel=1e-5)
    assert restarted.iterations < 0.7 * plain.iterations


@pytest.mark.parametrize(("accept", "expected"), [(None, 3), (lambda mean: mean[0] < 2, 6)])
def test_an_average_replaces_the_iterate_unless_it_is_rejected(accept, expected):
    average, u = Average([np.zeros(2)], float), np.zeros(2)
    for u[...] in (1, 2, 6):
        average.add([u])
    assert average.restart([u], accept) == (accept is None) and (u == expected).all()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_iterate_that_is_not_finite_on_one_rank_has_diverged_on_all(comm, value):
    class Broken(fe_ddtv.Method):
        def step(self):
            if comm.rank == 0:
                self.u[0, 0, 0] = value

    with pytest.warns(fe_ddtv.ConvergenceWarning, match="diverged after 1 iterations"):
        result = solve(Broken, comm=comm)
    assert result.reason == "diverged" and not result.converged
