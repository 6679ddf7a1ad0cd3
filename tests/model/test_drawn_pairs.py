"""Drawn meetings of batches, `out`, operators, complex data, warm starts and blocks, against CVXPY.

Each case has two or three of these, and may have an offset, outliers, holes and bounds.
``PYTHONPATH=tests python tests/model/test_drawn_pairs.py 0 2000`` runs many more than the suite.
"""

import sys
import warnings
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pytest
from scipy import ndimage, sparse
from support.grids import TIGHT, picture
from support.operators import statement

import fe_ddtv

FEATURES = ["batch", "out", "blur", "matrix", "complex", "warm", "blocks"]
# A solve by blocks is plain denoising into `out`, and `reconstruct` has no `axes`.
APART = [{"blocks", name} for name in FEATURES if name not in ("out", "blocks")]
APART += [{"blur", "matrix"}, {"matrix", "batch"}]
MEETINGS = [
    set(names)
    for count in (2, 3)
    for names in combinations(FEATURES, count)
    if not any(pair <= set(names) for pair in APART)
]
MODES = {"reflect": "reflect", "zero": "constant", "wrap": "wrap"}


@dataclass
class Case:
    features: set
    shape: tuple
    call: object = fe_ddtv.denoise
    matrix: object = None
    offsets: np.ndarray = None
    data: np.ndarray = None  # a row for each member of the batch
    counted: np.ndarray = None
    arguments: dict = field(default_factory=dict)
    model: dict = field(default_factory=dict)


def draw_operator(case, rng):
    size = np.prod(case.shape)
    if "blur" in case.features:
        kernel = rng.random(rng.integers(1, 4, 2)) ** 2 - rng.choice([0, 0.02])
        kernel.flat[0] += 0.5
        boundary = str(rng.choice(list(MODES)))
        units = np.eye(size).reshape(-1, *case.shape)
        columns = [ndimage.convolve(e, kernel, mode=MODES[boundary]).ravel() for e in units]
        case.call = fe_ddtv.deblur
        case.matrix = np.transpose(columns)
        case.arguments |= {"kernel": kernel, "boundary": boundary}
    elif "matrix" in case.features:
        matrix = rng.normal(size=(rng.integers(size // 2, 2 * size), size)) / np.sqrt(size)
        if rng.random() < 0.4:
            matrix = np.abs(matrix) * (rng.random(matrix.shape) < 0.5) + np.eye(*matrix.shape)
        elif "complex" in case.features and rng.random() < 0.5:
            matrix = matrix * np.exp(6j * rng.random(matrix.shape))
        case.call = fe_ddtv.reconstruct
        case.matrix = matrix
        case.arguments |= {"operator": matrix, "shape": case.shape}
    else:
        case.matrix = sparse.eye_array(size)


def draw_data(case, rng):
    members = rng.integers(2, 5) if "batch" in case.features else 1
    case.offsets = rng.choice([0, 0, 30, -1e3, 1e6], members if rng.random() < 0.5 else 1)
    case.offsets = np.resize(case.offsets, members)
    images = np.array([picture(case.shape, rng.integers(999)).ravel() for _ in range(members)])
    if "complex" in case.features:
        images = images * np.exp(1j * (rng.uniform(0, 6) + images[:, ::-1]))
    data = (case.matrix @ (images + case.offsets[:, None]).T).T
    data += rng.normal(0, 0.02, data.shape)
    if rng.random() < 0.4:
        spots = rng.integers(data.size, size=2)
        data.flat[spots] += 10 ** rng.uniform(1, 5, 2) * rng.choice([-1, 1], 2)
    case.data = data
    case.counted = np.ones(data.shape)
    if "blocks" not in case.features and rng.random() < 0.35:
        case.counted[:, 1:] = rng.random(data[:, 1:].shape) > 0.3


def draw(seed):
    rng = np.random.default_rng([2, seed])
    features = MEETINGS[seed % len(MEETINGS)]
    sides = (40, 70) if "blocks" in features else (3, 10)
    case = Case(features, tuple(rng.integers(*sides, 2).tolist()))
    draw_operator(case, rng)
    draw_data(case, rng)
    has_operator = case.call is not fe_ddtv.denoise
    l1 = "blocks" not in features and (has_operator or "complex" not in features)
    case.model["fidelity"] = "l1" if l1 and rng.random() < 0.3 else "l2"
    case.model["tv"] = str(rng.choice(["anisotropic", "isotropic"]))
    case.model["weight"] = 10 ** rng.uniform(-1.7, -0.3)
    if "complex" not in features and not np.ptp(case.offsets) and rng.random() < 0.3:
        case.model["bounds"] = (case.offsets[0] + 0.125, case.offsets[0] + 0.75)
    options = {"ddtv_max_it": int(rng.choice([0, 12, 100, 20_000, 20_000, 20_000]))}
    if "blocks" in features:
        options = {"ddtv_max_it": min(options["ddtv_max_it"], 60), "ddtv_memory": "260K"}
    case.arguments |= case.model | {"solver_parameters": options}
    return case, rng


def solve(case, rng):
    stacked = (-1, *case.shape) if "batch" in case.features else case.shape
    data_shape = -1 if "matrix" in case.features else stacked
    data = case.data.reshape(data_shape)
    arguments = dict(case.arguments)
    if not case.counted.all():
        arguments["data_weight"] = case.counted.reshape(data_shape)
    if "batch" in case.features:
        arguments["axes"] = (1, 2)
    if "warm" in case.features:
        earlier = {"weight": arguments["weight"] * rng.choice([1, 0.5, 3])}
        moved = data + rng.choice([0, 0.01]) * rng.normal(size=data.shape)
        arguments["initial"] = case.call(moved, **arguments | earlier)
    if case.features & {"out", "blocks"}:
        dtype = rng.choice(["c8", "c16"] if "complex" in case.features else ["f4", "f8"])
        shape = case.shape if "matrix" in case.features else data.shape
        arguments["out"] = np.zeros(shape, dtype)
    return case.call(data, **arguments)


def energies(case, k, u):
    """Return the energy of a member's answer, and that of CVXPY's. Both have the offset removed."""
    import cvxpy as cp

    offset = case.offsets[k]
    f = case.data[k] - case.matrix @ np.full(u.size, offset)
    model = case.model | {"data_weight": case.counted[k], "is_complex": np.iscomplexobj(u)}
    low, high = np.subtract(model.pop("bounds", (-np.inf, np.inf)), offset)
    if np.isfinite(low):
        model["bounds"] = (low, high)
    energy, box, x = statement(f, case.matrix, case.shape, **model)
    u = u.astype(complex) - offset
    assert low <= u.real.min() and u.real.max() <= high
    x.value = np.transpose([u.real, u.imag][: x.shape[1]])
    ours = energy.value
    try:
        cp.Problem(cp.Minimize(energy), box).solve(cp.CLARABEL, **TIGHT)
    except cp.SolverError:
        x.value = None
    if x.value is None:  # huge outliers defeat it, but any image's energy is a bound
        x.value = np.full(x.shape, np.median(f.real))
    x.value = np.clip(x.value, low, high)
    return ours, energy.value


def check(seed):
    """Return the result of a case, whose energy and gap have been found true."""
    case, rng = draw(seed)
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", fe_ddtv.ConvergenceWarning)
        result = solve(case, rng)
        answers = np.reshape(result.u, (len(case.data), -1))
        ours, rivals = np.transpose([energies(case, k, u) for k, u in enumerate(answers)])
    # Removing an offset rounds the data.
    slack = 1e-9 * ours + 1e-13 * np.abs(case.offsets) * np.sqrt(ours) * answers.shape[1]
    assert abs(result.energy - ours.sum()) <= slack.sum()
    assert np.all(ours * (1 - result.gap) <= rivals + slack)
    assert result.gap <= 1e-4 or not result.converged
    assert result.iterations <= max(case.arguments["solver_parameters"]["ddtv_max_it"], 1)
    return result


@pytest.mark.parametrize("seed", range(len(MEETINGS)), ids=["+".join(sorted(m)) for m in MEETINGS])
def test_the_energy_is_that_of_the_answer_and_no_image_beats_the_gap(seed):
    check(seed)


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        names = "+".join(sorted(MEETINGS[seed % len(MEETINGS)]))
        try:
            result = check(seed)
            print(seed, names, result.reason, result.iterations, f"{result.gap:.1e}", flush=True)
        except Exception as error:
            print(seed, names, "FAILED", repr(error)[:100], flush=True)
