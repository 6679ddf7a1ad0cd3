"""Every convergent method of the registry, with every sweep, against CVXPY."""

from functools import cache
from itertools import product

import pytest
from support.grids import BETA, assert_certified, optimum, picture, smoothed_optimum
from support.solving import denoise

from fe_ddtv.domain import GridDomain
from fe_ddtv.methods import METHODS, method_class
from fe_ddtv.methods.constraint_decomposition import ConstraintDecomposition
from fe_ddtv.methods.schwarz import Schwarz
from fe_ddtv.model import Problem, SeparableModel
from fe_ddtv.options import Options
from fe_ddtv.regularisers import regulariser_of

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
    regulariser = regulariser_of(tv, smoothing)
    model = SeparableModel(Problem(GridDomain((8, 8)), picture((1, 8, 8)), 0.1, regulariser))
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


def test_no_convergent_method_is_left_out():
    assert {case.values[-1]["type"] for case in CASES} == set(CONVERGENT)


@pytest.mark.parametrize(("grid", "tv", "smoothing", "options"), CASES)
def test_reaches_the_conic_solvers_energy_with_a_truthful_gap(grid, tv, smoothing, options):
    shape, _, spacing = GRIDS[grid]
    model = {"tv": tv, "spacing": spacing, "smoothing": smoothing}
    result = denoise(f=picture(shape), rtol=5e-6, **model, **options)
    assert result.converged and result.gap <= 5e-6
    assert result.energy == pytest.approx(best(grid, tv, smoothing), rel=1e-5)
    if not smoothing:
        assert_certified(result, picture(shape), 0.1, tv, spacing)
    for record in result.history:
        assert record.gap >= 1 - best(grid, tv, smoothing) / record.energy - 1e-9
