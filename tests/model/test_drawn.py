"""Drawn combinations of everything that a separable model can have, against CVXPY.

``PYTHONPATH=tests python tests/model/test_drawn.py 0 2000`` runs many more than the suite does.
"""

import sys
import warnings

import numpy as np
import pytest
from support.grids import picture
from support.models import Statement

import fe_ddtv

# Cases in a row share what selects the kernels, since each new variant takes seconds to compile.
RUN = 40


def draw(seed):
    """Return the arguments of `inpaint` with the offset taken out, the offset, and a tolerance."""
    kind, rng = np.random.default_rng([0, seed // RUN]), np.random.default_rng([1, seed])
    ndim, channels = kind.choice([1, 2, 3], p=[0.2, 0.6, 0.2]), kind.choice([1, 1, 2])
    fidelity, dtype = kind.choice(["l2", "l2", "l1", "poisson"]), kind.choice(["f8", "f8", "f4"])
    tv = kind.choice(["anisotropic", "isotropic"])
    weights, data_weights, masked, bounded = kind.random(4) < 0.35

    shape = tuple(rng.integers(*{1: (2, 120), 2: (2, 14), 3: (2, 7)}[ndim], ndim))
    scale = 10 ** rng.uniform(-8, 8) if rng.random() < 0.3 else 1.0
    f = np.stack(
        [picture(shape, rng.integers(999), 0.1 ** rng.integers(1, 3)) for _ in range(channels)], -1
    )
    if fidelity == "poisson":
        f = rng.poisson(np.abs(f) * (counts := rng.choice([3, 100]))) / counts
    if rng.random() < 0.6:
        spots = rng.integers(f.size, size=rng.integers(1, 4))
        sizes = 10 ** rng.uniform(1, 7, len(spots)) * rng.choice([-1, 1], len(spots))
        f.flat[spots] = np.abs(sizes) if fidelity == "poisson" else sizes
    offset = 0.0 if fidelity == "poisson" else scale * rng.choice([0, 0, 30, -1e3, 1e6])
    image = (scale * f + offset).astype(dtype)

    def uneven(shape):
        spread = rng.choice([0.3, 3])
        few = np.where(rng.random(shape) < 0.05, 1e6, 1.0)
        return few if rng.random() < 0.3 else 10 ** rng.uniform(-spread, spread, shape)

    weight = 10 ** rng.uniform(-1.5, 0.5) * (0.2 * scale if fidelity == "l2" else 0.6)
    case = {"image": image, "weight": weight * uneven(shape) if weights else weight}
    case |= {"fidelity": str(fidelity), "tv": str(tv), "channel_axis": int(ndim)}
    case["spacing"] = tuple(rng.choice([1, 1, 0.3, 4], ndim))
    case["missing"] = rng.random(f.shape) < rng.choice([0.1, 0.7]) * masked
    case["missing"][(0,) * ndim] = False
    if data_weights:
        case["data_weight"] = uneven(f.shape if rng.random() < 0.5 else shape)
    if bounded:
        ends = offset + scale * np.array([rng.uniform(0, 0.4), rng.uniform(0.6, 1.5)])
        ends = ends.astype(dtype).tolist() if offset else ends.tolist()
        case["bounds"] = [(ends[0], None), (None, ends[1]), tuple(ends)][rng.integers(3)]
    options = {"ddtv_max_it": rng.choice([0, 12, 100, 30_000, 30_000, 30_000])}
    return case, options | {"ddtv_rtol": rng.choice([1e-4, 1e-4, 1e-6])}, offset, scale


def check(seed):
    """Return the result of a case, whose energy and gap have been found true."""
    import cvxpy as cp

    case, options, offset, scale = draw(seed)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        warnings.simplefilter("ignore", fe_ddtv.ConvergenceWarning)
        result = fe_ddtv.inpaint(**case, solver_parameters=options)

    # The conic solver needs values of about 1.
    def plain(values):
        return None if values is None else (np.asarray(values, float) - offset) / scale

    degree = 2 if case["fidelity"] == "l2" else 1
    bounds = tuple(map(plain, case.get("bounds", (None, None))))
    same = {"image": plain(case["image"]), "weight": case["weight"] / scale ** (degree - 1)}
    statement = Statement(case | same | {"bounds": bounds})
    energy = statement.energy(plain(result.u))
    # What the change of units rounds, times the steepest slope.
    slack = 1e-9 * energy + 1e-13 * np.max(same["weight"]) * np.abs(same["image"]).max()
    assert abs(result.energy / scale**degree - energy) <= slack
    try:
        rival = statement.rival()
    except cp.SolverError:  # huge outliers defeat it, but any image's energy is a bound
        tight = {"ddtv_rtol": 1e-9, "ddtv_max_it": 30_000}
        with warnings.catch_warnings(action="ignore"):
            rival = statement.energy(plain(fe_ddtv.inpaint(**case, solver_parameters=tight).u))
    assert energy * (1 - result.gap) <= rival + slack
    assert result.gap <= options["ddtv_rtol"] or not result.converged
    return result


# Between them, these runs have every fidelity, precision, TV and kind of weight, and a volume.
@pytest.mark.parametrize("first", [5 * RUN, 17 * RUN, 48 * RUN])
def test_the_energy_is_that_of_the_answer_and_no_image_beats_the_gap(first):
    results = [check(seed) for seed in range(first, first + 24)]
    assert sum(result.converged for result in results) >= 6


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            result = check(seed)
            print(seed, result.reason, result.iterations, f"{result.gap:.1e}", flush=True)
        except Exception as error:
            print(seed, "FAILED", repr(error)[:100], flush=True)
