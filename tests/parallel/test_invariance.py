"""Ranks and threads change nothing but the time."""

import numpy as np
import pytest
from support import models
from support.grids import BETA, picture
from support.solving import SUBSTRUCTURING, assert_same, denoise

import fe_ddtv
from fe_ddtv.methods import METHODS, method_class

# Krylov and line-search methods on the whole domain sum over ranks, and magnify that rounding.
ALL = [name for name in METHODS if name not in ("tao", "snes", "semismooth_newton")]
SMOOTH = {"smoothing": BETA, "tv": "isotropic"}
NEEDS = {"lagged_diffusivity": SMOOTH, "two_level": SMOOTH}
VOLUME = {"f": picture((7, 6, 8)), "subdomains": (2, 2, 2), "spacing": (1.3, 1.0, 0.8)}
SIGNAL = {"f": picture((41,)), "subdomains": 12, "spacing": 1.0}
VARIANTS = [
    *((name, NEEDS.get(name, {})) for name in ALL),
    *((name, {"tv": "isotropic"}) for name in ["auto", "split_bregman"]),
    (SUBSTRUCTURING[1], {"tv": "isotropic", "precision": "single"}),
    ("auto", VOLUME | {"precision": "single"}),
    ("auto", SIGNAL | {"bounds": (0.1, 0.8)}),
    *((name, g | {"precision": "single"}) for name in SUBSTRUCTURING for g in (VOLUME, SIGNAL)),
    *((SUBSTRUCTURING[1], {"sub_type": name}) for name in ["tao", "snes", "semismooth_newton"]),
    ("auto", SMOOTH),
    ("dual_schwarz", {"overlap": 2, "sweep": "additive", "tv": "isotropic"}),
    ("dual_schwarz", {"overlap": 2, "accelerate": True}),
    ("dual_schwarz", {"overlap": 1, **VOLUME}),
    ("dual_decomposition", {"overlap": 2, "sweep": "multiplicative"}),
    ("stitching", {"sweep": "additive", "relaxation": 0.8, "sub_max_it": 3}),
    ("primal_schwarz", {"overlap": 2, "sweep": "additive", "tv": "isotropic"}),
    ("bregman", {"overlap": 1, "tv": "isotropic"}),
]


def iterate(method, **given):
    steps = 20 if method_class(method).cheap else 3
    usual = {"f": picture((37, 29)), "subdomains": (4, 3), "spacing": (1.0, 0.7)}
    return denoise(method, **usual | {"stop": "none", "max_it": steps} | given)


@pytest.mark.parallel(4)
@pytest.mark.parametrize(("method", "given"), VARIANTS)
def test_ranks_give_the_iterates_of_one_process(comm, method, given):
    ours, theirs = (iterate(method, **given, comm=ranks) for ranks in (comm, None))
    assert_same(ours, theirs)
    assert ours.gap == pytest.approx(theirs.gap, rel=1e-6, abs=1e-12)


@pytest.mark.parallel(4)
@pytest.mark.parametrize("method", ["auto", *SUBSTRUCTURING, "dual_schwarz"])
def test_so_do_three_ranks_of_a_larger_job(three, method):
    assert_same(*(iterate(method, subdomains=(5, 2), comm=ranks) for ranks in (three, None)))


@pytest.mark.parametrize("method", ALL)
def test_threads_give_the_iterates_of_one_thread(method):
    # Large enough for a whole-domain iteration to use them.
    f = picture((500, 411) if method_class(method).cheap else (60, 50))
    assert_same(*(iterate(method, f=f, threads=n, **NEEDS.get(method, {})) for n in (1, 3)), atol=0)


F = picture((48, 56))
SPOILT = np.where(np.random.default_rng(0).random(F.shape) < 0.005, 1e4, F)
HOLE = np.pad(np.ones((12, 12), bool), [(18, 18), (22, 22)])
WIDE = np.random.default_rng(0).random((19, 22)) / 209  # than a rank
SOLVES = {
    "coarse start": {"f": picture((150, 203)), "subdomains": (4, 2)},
    "coarse start of a volume": {"f": picture((35, 33, 51)), "subdomains": (2, 2, 3)},
    "substructuring": {"method": SUBSTRUCTURING[1], "f": F, "subdomains": (4, 3), "rtol": 1e-3},
    "outliers": {"f": SPOILT},
    "outliers and a hole": {"f": SPOILT, "weight": 0.01, "call": fe_ddtv.inpaint, "missing": HOLE},
    "outliers and a huge weight": {"f": SPOILT, "weight": np.where(HOLE, 1e5, 0.1)},
    "estimated means": {"f": SPOILT, "weight": 0.05, "call": fe_ddtv.segment},
    "blur": {"f": F[:16, :18], "weight": 0.002, "call": fe_ddtv.deblur, "kernel": WIDE}
    | {"stop": "none", "max_it": 16, "flatten": False},
}


@pytest.mark.parallel(4)
@pytest.mark.parametrize("name", SOLVES)
def test_ranks_take_the_same_decisions_in_a_whole_solve(comm, name):
    ours, theirs = (denoise(**SOLVES[name], comm=ranks) for ranks in (comm, None))
    assert_same(ours, theirs, atol=1e-10 * np.abs(ours.u).max())


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {"rtol": 1e-5}) for name in models.CASES if name != "own"]
    + [
        (name, {"type": SUBSTRUCTURING[1], "stop": "none", "max_it": 15, "precision": "single"})
        for name in ["l1 mask bounds", "poisson", "volume", "colour"]
    ],
)
def test_ranks_agree_on_every_model(comm, name, options):
    parameters = {"ddtv": {"subdomains": 4, **options}}
    ours, theirs = (models.solve(name, solver_parameters=parameters, comm=c) for c in (comm, None))
    assert_same(ours, theirs)
    models.assert_truthful(ours, name)
    np.testing.assert_array_equal(ours.mask, theirs.mask)
