"""Every separable model stated once more, for CVXPY, and the cases that the tests solve."""

import math
import warnings
from functools import cache

import numpy as np

import fe_ddtv
from support.grids import TIGHT, differences, minimum, picture

DELTA, SHIFT = 0.05, 0.4


class ShiftedHuber(fe_ddtv.Fidelity):
    """Least at u = f + SHIFT, so that the answer leaves the range of the data."""

    @staticmethod
    def value(u, f):
        r = abs(u - f - SHIFT)
        return r * r / (2 * DELTA) if r < DELTA else r - DELTA / 2

    @staticmethod
    def prox(v, tau, f):
        return v - min(max(tau * (v - f - SHIFT) / (DELTA + tau), -tau), tau)

    @staticmethod
    def conjugate(z, f):
        return z * (f + SHIFT) + DELTA * z * z / 2 if abs(z) <= 1 else math.inf


def _cases():
    rng, shape, volume = np.random.default_rng(3), (14, 11), (6, 7, 5)
    f, missing = picture(shape), rng.random(shape) < 0.6
    holed, c = np.where(missing, np.nan, f), rng.uniform(0.3, 2, shape)
    colour = np.stack([picture(shape, seed) ** (seed + 1) for seed in range(3)], axis=1)
    counts = rng.poisson(4 * picture(shape, sigma=0)).astype(float)
    assert (counts == 0).any()
    return {
        "l1": dict(image=f, weight=0.6, fidelity="l1", spacing=(1.0, 0.7)),
        "poisson": dict(image=counts, weight=0.4, fidelity="poisson", data_weight=c * ~missing),
        "inpainting": dict(image=holed, missing=missing, weight=0.02),
        "weighted": dict(image=f, weight=0.1, data_weight=c, bounds=(0.2, 0.7)),
        "l1 mask bounds": dict(
            image=holed, missing=missing, weight=0.3, fidelity="l1", bounds=(0.1, 0.6)
        ),
        "segmentation": dict(image=f, weight=0.05, means=(0.1, 0.7)),
        "colour segmentation": dict(
            image=colour, weight=0.1, means=(0.1, (0.8, 0.6, 0.5)), channel_axis=1
        ),
        "volume": dict(
            image=picture(volume), weight=rng.uniform(0, 0.2, volume), spacing=(2.0, 1.0, 0.7)
        ),
        "colour": dict(image=colour, weight=0.1 * c, tv="isotropic", channel_axis=1),
        "mosaic": dict(
            image=colour, missing=rng.random(colour.shape) < 0.6, weight=0.02, channel_axis=1
        ),
        "signal": dict(image=picture((40,)), weight=0.2),
        "own": dict(
            image=holed,
            missing=missing,
            weight=0.4,
            fidelity=ShiftedHuber,
            data_weight=c,
            bounds=(0.55, None),
        ),
    }


CASES = _cases()


def solve(name, **keywords):
    case = CASES[name] | keywords
    call = "segment" if "means" in case else "inpaint" if "missing" in case else "denoise"
    return getattr(fe_ddtv, call)(**case)


class Statement:
    """A case as a CVXPY energy in a variable with a row per channel."""

    def __init__(self, case):
        import cvxpy as cp

        self.axis, image = case.get("channel_axis"), case["image"]
        self.shape = tuple(n for a, n in enumerate(image.shape) if a != self.axis)
        self.h = np.broadcast_to(case.get("spacing", 1.0), len(self.shape))
        c = self.rows(case.get("data_weight", 1.0)) * ~self.rows(case.get("missing", False))
        f = np.where(c > 0, self.rows(image), 0)
        self.u = u = cp.Variable((1 if "means" in case else len(f), f.shape[1]))
        self.bounds = (0, 1) if "means" in case else case.get("bounds", (None, None))
        kind = case.get("fidelity", "l2")
        if "means" in case:
            zero, one = (((f.T - mean) ** 2).sum(1)[None] for mean in case["means"])
            cells = cp.multiply(one, u) + cp.multiply(zero, 1 - u)
        elif kind == "poisson":
            cells, self.bounds = cp.kl_div(f, u), (self.bounds[0] or 0, self.bounds[1])
        elif kind is ShiftedHuber:
            cells = cp.huber(u - f - SHIFT, DELTA) / (2 * DELTA)
        else:
            cells = cp.abs(u - f) if kind == "l1" else cp.square(u - f) / 2
        self.weight, matrices = self.rows(case["weight"]), differences(self.shape, self.h)
        if case.get("tv") == "isotropic":
            norms = cp.norm(cp.vstack([u @ d.T for d in matrices]), axis=0)
            variation = norms @ self.weight[0]
        else:
            means = [abs(d) @ self.weight[0] * h / 2 for d, h in zip(matrices, self.h, strict=True)]
            variation = sum(
                cp.sum(cp.abs(u @ d.T) @ mean) for d, mean in zip(matrices, means, strict=True)
            )
        self.total = self.h.prod() * (cp.sum(cp.multiply(c, cells)) + variation)

    def rows(self, values):
        if np.ndim(values) > len(self.shape):
            return np.moveaxis(values, self.axis, 0).reshape(-1, math.prod(self.shape))
        return np.broadcast_to(values, self.shape).reshape(1, -1)

    def energy(self, u):
        low, high = self.bounds
        assert low is None or float(u.min()) >= low
        assert high is None or float(u.max()) <= high
        self.u.value = self.rows(u).astype(float)
        return self.total.value

    def box(self):
        low, high = self.bounds
        return ([] if low is None else [self.u >= low]) + ([] if high is None else [self.u <= high])

    def optimum(self):
        return minimum(self.total, self.box())

    def rival(self):
        """The energy of CVXPY's answer, which is at least the least however badly it is scaled."""
        import cvxpy as cp

        self.u.value = None
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Minimize(self.total), self.box()).solve(cp.CLARABEL, **TIGHT)
        if self.u.value is None:
            raise cp.SolverError
        low, high = self.bounds
        self.u.value = np.clip(self.u.value, -np.inf if low is None else low, high)
        return self.total.value


@cache
def stated(name):
    statement = Statement(CASES[name])
    return statement, statement.optimum()


def assert_truthful(result, name, u=None):
    """The energy is that of u, and no check claimed to be nearer the optimum than it was."""
    statement, best = stated(name)
    assert abs(statement.energy(result.u if u is None else u) - result.energy) <= 1e-9 * best
    for record in [*result.history, result]:
        assert math.isfinite(record.gap)
        # On exponential cones the conic solver's value is up to 1e-7 too high.
        assert record.energy * (1 - record.gap) <= best * (1 + 1e-8) <= record.energy * (1 + 1e-7)
