"""Every convergent method of the registry, with every sweep, against CVXPY and across ranks."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from reference import assert_certified, optimum, picture
from test_smoothing import BETA
from test_smoothing import optimum as smoothed_optimum

import fe_ddtv
from fe_ddtv.domain import GridDomain
from fe_ddtv.methods import METHODS, method_class
from fe_ddtv.methods.constraint_decomposition import ConstraintDecomposition
from fe_ddtv.methods.schwarz import Schwarz
from fe_ddtv.model import SeparableModel
from fe_ddtv.options import Options

# Shape, subdomains and spacing.
GRIDS = {"2d": ((19, 14), (3, 2), (1.0, 0.7)), "3d": ((7, 6, 8), (2, 2, 2), (1.3, 1.0, 0.8))}
CONVERGENT = [name for name in METHODS if not method_class(name).may_stall]


def variants(name):
    if not issubclass(method_class(name), Schwarz):
        return [{}]
    sweeps = product(["additive", "multiplicative"], [0, 2])
    found = [{"sweep": sweep, "overlap": overlap} for sweep, overlap in sweeps]
    return found + [{"accelerate": True, "overlap": k} for k in (0, 2) if name == "dual_schwarz"]


def accepts(options, tv, smoothing):
    model = SeparableModel(GridDomain((8, 8)), picture((1, 8, 8)), 0.1, tv, smoothing=smoothing)
    return not method_class(options["type"]).objection(model, Options({"ddtv": options}))


def cases():
    for name, grid, tv in product(CONVERGENT, GRIDS, ["anisotropic", "isotropic"]):
        if grid == "3d" and not issubclass(method_class(name), ConstraintDecomposition):
            continue
        for variant in variants(name):
            options = {"type": name, "subdomains": GRIDS[grid][1], **variant}
            # Smoothing is only for the methods that need it.
            for smoothing in [beta for beta in (0, BETA) if accepts(options, tv, beta)][:1]:
                label = "-".join(map(str, [name, grid, tv, *variant.values()]))
                yield pytest.param(grid, tv, smoothing, options, id=label)


CASES = list(cases())


@cache
def best(grid, tv, smoothing):
    shape, _, spacing = GRIDS[grid]
    if smoothing:
        return smoothed_optimum([picture(shape)], tv, 0.1, spacing)
    return optimum(picture(shape), 0.1, tv, spacing)


def solve(grid, tv, smoothing, options, **keywords):
    shape, _, spacing = GRIDS[grid]
    keywords |= {"tv": tv, "spacing": spacing, "smoothing": smoothing}
    return fe_ddtv.denoise(picture(shape), 0.1, solver_parameters={"ddtv": options}, **keywords)


def test_no_convergent_method_is_left_out():
    assert {case.values[-1]["type"] for case in CASES} == set(CONVERGENT)


@pytest.mark.parametrize(("grid", "tv", "smoothing", "options"), CASES)
def test_reaches_the_conic_solvers_energy_with_a_truthful_gap(grid, tv, smoothing, options):
    result, (shape, _, spacing) = solve(grid, tv, smoothing, options, rtol=5e-6), GRIDS[grid]
    assert result.converged and result.gap <= 5e-6
    assert result.energy == pytest.approx(best(grid, tv, smoothing), rel=1e-5)
    if not smoothing:
        assert_certified(result, picture(shape), 0.1, tv, spacing)
    for record in result.history:
        assert record.gap >= 1 - best(grid, tv, smoothing) / record.energy - 1e-9


@pytest.mark.parallel(4)
@pytest.mark.parametrize(
    ("grid", "tv", "smoothing", "options"),
    # Krylov and line-search methods sum over ranks, and magnify the rounding of that.
    [case for case in CASES if case.values[-1]["type"] not in ("tao", "snes", "semismooth_newton")],
)
def test_ranks_give_the_iterates_of_one_process(comm, grid, tv, smoothing, options):
    steps = 20 if method_class(options["type"]).cheap else 4
    options = options | {"stop": "none", "max_it": steps}
    ours, theirs = (solve(grid, tv, smoothing, options, comm=ranks) for ranks in (comm, None))
    assert ours.gap == pytest.approx(theirs.gap, rel=1e-6, abs=1e-12)
    for a, b in zip((ours.u, *ours.p), (theirs.u, *theirs.p), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10, rtol=0)
