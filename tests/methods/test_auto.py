"""Each addition of `auto` keeps the answer, and saves what it is there to save."""

import numpy as np
import pytest
from support.grids import assert_certified, differences, minimum, picture
from support.solving import TVS, assert_same, denoise

import fe_ddtv
from fe_ddtv.domain import Grid

F, RNG = picture((96, 120)), np.random.default_rng(0)
SIGNALS = {
    "noisy": picture((300,)),
    # On these the scan would take quadratic time.
    "smooth": np.sin(np.arange(3000) / 300),
    "ramp": np.arange(2000) / 2000,
    "ties": RNG.integers(0, 3, 200) * 1.0,
    "outliers": np.where(RNG.random(200) < 0.05, 1e9, picture((200,))),
    "two": np.array([0.0, 1.0]),
}


@pytest.mark.parametrize("weight", [1e-3, 0.5, 40, 1e9])
@pytest.mark.parametrize("name", SIGNALS)
def test_a_signal_is_solved_at_once(name, weight):
    result = fe_ddtv.denoise(f := SIGNALS[name], weight, spacing=0.7, rtol=1e-10)
    assert result.iterations <= 1
    assert_certified(result, f, weight, spacing=0.7)


@pytest.mark.parametrize("piece", [1, 7, 64])
@pytest.mark.parametrize("name", SIGNALS)
def test_a_signal_that_is_scanned_in_pieces_has_the_same_answer(name, piece, monkeypatch):
    f = np.stack([SIGNALS[name], SIGNALS[name][::-1]])
    varying = np.linspace(0, 2, f.shape[1]) * (np.arange(f.shape[1]) % 9 < 7)
    for weight in (1e-3, 0.5, 40, varying):
        whole = fe_ddtv.denoise(f, weight, channel_axis=0)
        with monkeypatch.context() as patch:
            patch.setattr("fe_ddtv.methods.signals._PIECE", piece)
            result = fe_ddtv.denoise(f, weight, channel_axis=0)
        assert result.iterations == whole.iterations <= 1
        np.testing.assert_allclose(result.u, whole.u, rtol=1e-12, atol=1e-11)


def test_a_long_signal_has_its_certificate_on_any_number_of_threads():
    f = picture((300_001,))
    one, two = (denoise("auto", f, 0.5, threads=threads) for threads in (1, 2))
    assert np.array_equal(one.u, two.u) and one.energy == two.energy and one.gap < 1e-14
    energy = np.sum((one.u - f) ** 2) / 2 + 0.5 * np.abs(np.diff(one.u)).sum()
    assert one.energy == pytest.approx(energy, rel=1e-12)
    assert np.abs(np.cumsum(one.u - f)).max() < 0.5 + 1e-9


def test_a_signal_with_channels_and_a_weight_per_face_has_the_conic_solvers_energy():
    import cvxpy as cp

    f, weights = picture((2, 60)), RNG.uniform(0, 0.4, 61) * (RNG.random(61) < 0.9)
    u = cp.Variable(f.shape)
    variation = cp.sum(cp.abs(u @ differences((60,))[0].T) @ weights[1:])
    result = fe_ddtv.denoise(f, (weights,), channel_axis=0)
    assert result.iterations == 1
    assert result.energy == pytest.approx(minimum(cp.sum_squares(u - f) / 2 + variation), rel=1e-7)


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize("name", ["noisy", "smooth", "ties"])
def test_ranks_solve_a_signal_as_one_process_does(name, comm):
    f = np.stack([SIGNALS[name], SIGNALS[name][::-1]])
    for weight in (0.2, 50, np.linspace(0, 3, f.shape[1])):
        ours, theirs = (fe_ddtv.denoise(f, weight, channel_axis=0, comm=c) for c in (comm, None))
        assert_same(ours, theirs)
        assert ours.iterations == 1 and ours.gap < 1e-12


@pytest.mark.parametrize("tv", TVS)
def test_relaxation_saves_steps(tv):
    relaxed, plain = (
        denoise("auto", F, 0.2, tv=tv, rtol=1e-5, overrelax=on) for on in (True, False)
    )
    assert relaxed.iterations < 0.75 * plain.iterations
    assert_certified(relaxed, F, 0.2, tv)


def test_without_relaxation_the_coarse_grids_have_none_either(monkeypatch):
    columns, sweep = set(), Grid.sweep

    def noting(grid, objective, state, schedule, team):
        columns.add((grid.shape, schedule.shape[1]))
        sweep(grid, objective, state, schedule, team)

    monkeypatch.setattr(Grid, "sweep", noting)
    denoise("auto", F, 0.2, overrelax=False)
    assert len(columns) > 1 and {count for _, count in columns} == {4}


def test_region_means_save_steps_even_where_a_region_spans_a_jump():
    from skimage import color, data

    f = color.rgb2gray(data.astronaut()) + np.random.default_rng(0).normal(0, 0.1, (512, 512))
    result = fe_ddtv.denoise(f, 0.1, rtol=1e-6)
    plain = denoise("auto", f, 0.1, rtol=1e-6, flatten=False)
    assert result.converged and result.iterations < plain.iterations / 2


def test_a_tight_gap_takes_a_few_times_the_steps_of_a_usual_one():
    tight, usual = (fe_ddtv.denoise(F, 0.1, rtol=rtol) for rtol in (1e-9, 1e-6))
    assert tight.converged and tight.iterations < 4 * usual.iterations
    assert_certified(tight, F, 0.1)


@pytest.mark.parametrize(
    "given",
    [
        {"call": fe_ddtv.inpaint, "missing": RNG.random(F.shape) < 0.9, "weight": 0.01},
        {"weight": np.linspace(0.1, 0.8, F.shape[1]) + 0 * F},
        {"weight": 0.6, "data_weight": RNG.uniform(0.5, 2, F.shape), "bounds": (0.1, 0.8)},
    ],
    ids=["missing", "varying weight", "data weight"],
)
def test_other_models_start_from_coarser_grids(given):
    coarse, plain = (denoise("auto", F, coarse=on, rtol=1e-2, **given) for on in (True, False))
    assert coarse.history[1].gap < 0.5 * plain.history[1].gap
    assert coarse.energy == pytest.approx(plain.energy, rel=2e-2)


def test_a_segmentation_is_binary_and_optimal():
    import cvxpy as cp

    f, u = picture((24, 30), sigma=0.3), cp.Variable(720, bounds=[0, 1])
    costs = [np.square(f.ravel() - mean) for mean in (0.1, 0.7)]
    variation = sum(cp.norm1(d @ u) for d in differences(f.shape))
    least = minimum(costs[0] @ (1 - u) + costs[1] @ u + 0.1 * variation)
    result = fe_ddtv.segment(f, 0.1, means=(0.1, 0.7))
    assert set(np.unique(result.u)) == {0, 1}
    assert result.energy * (1 - result.gap) - 1e-7 <= least <= result.energy + 1e-7
