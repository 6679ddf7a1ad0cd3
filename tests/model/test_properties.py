"""What holds for every ROF solve, over shapes, types, layouts, methods and decompositions.

The energy is 1-strongly convex, so a truthful gap bounds the distance to the minimiser. That bound
is the only tolerance here, apart from rounding.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fe_ddtv

METHODS = ["auto", "fista", "chambolle_pock", "primal_substructuring", "primal_dual_substructuring"]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@dataclass(frozen=True)
class Case:
    image: np.ndarray
    weight: float
    tv: str
    spacing: tuple
    method: str
    subdomains: tuple

    @property
    def f(self):
        white = np.iinfo(self.image.dtype).max if self.image.dtype.kind in "iu" else 1
        return self.image.astype(float) / white

    def solve(self, rtol=1e-5, **options):
        options |= {"ddtv_type": self.method, "ddtv_subdomains": self.subdomains}
        keywords = {"tv": self.tv, "spacing": self.spacing, "solver_parameters": options}
        return fe_ddtv.denoise(self.image, self.weight, rtol=rtol, **keywords)

    def radius(self, result):
        """The greatest Euclidean distance from result.u to the minimiser."""
        rounding = 1e-12 * np.linalg.norm(self.f)
        return np.sqrt(2 * result.gap * result.energy / np.prod(self.spacing)) + rounding

    def energy(self, u):
        u = u.astype(float)
        steps = [np.diff(u, axis=a, append=u.take([-1], a)) / h for a, h in enumerate(self.spacing)]
        tv = np.linalg.norm(steps, 2 if self.tv == "isotropic" else 1, axis=0).sum()
        return np.prod(self.spacing) * (np.sum((u - self.f) ** 2) / 2 + self.weight * tv)


@st.composite
def cases(draw):
    ndim = draw(st.sampled_from([2, 2, 1, 3]))
    shape = tuple(draw(st.integers(1, 24 // ndim)) for _ in range(ndim))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    image = 0.5 * (rng.random(shape).cumsum(-1) % 4 > 2) + 0.5 * rng.random(shape)
    # Each method and precision compiles kernels of its own, so only planes get them all.
    dtype = np.dtype(draw(st.sampled_from(["f8", ">f8", "u1", "i2"] + ["f4"] * (ndim == 2))))
    image = (image * (np.iinfo(dtype).max if dtype.kind in "iu" else 1)).astype(dtype)
    method = draw(st.sampled_from(METHODS)) if ndim == 2 else "auto"
    coupled = ndim == 2 and method == "auto" and draw(st.booleans())
    return Case(
        draw(st.sampled_from([np.asarray, np.asfortranarray, np.flip]))(image),
        draw(st.sampled_from([0.1, 0.01, 0.6])),
        "isotropic" if coupled else "anisotropic",
        tuple(draw(st.sampled_from([1, 0.5, 3])) for _ in shape),
        method,
        tuple(draw(st.integers(1, min(n, 3))) for n in shape),
    )


@seeded
@given(cases())
def test_the_mean_is_preserved_and_the_range_is_kept(case):
    u, f = case.solve(rtol=1e-3).u, case.f
    rounding = 1e-6
    assert u.mean(dtype=float) == pytest.approx(f.mean(), abs=rounding)
    assert f.min() - rounding <= u.min() <= u.max() <= f.max() + rounding


@seeded
@given(cases(), st.sampled_from([-1, 3, 1e-9, 1e9]), st.sampled_from([0, -7, 1e4]))
def test_shifting_and_scaling_commute_with_the_solve(case, scale, shift):
    other = replace(case, image=scale * (case.f + shift), weight=abs(scale) * case.weight)
    first, second = case.solve(), other.solve()
    distance = np.linalg.norm(second.u / scale - shift - first.u)
    assert distance <= case.radius(first) + other.radius(second) / abs(scale)


@seeded
@given(cases())
def test_transposing_commutes_with_the_solve_whatever_the_decomposition(case):
    whole = (1,) * case.image.ndim
    other = Case(case.image.T, case.weight, case.tv, case.spacing[::-1], "auto", whole)
    first, second = case.solve(), other.solve()
    assert np.linalg.norm(second.u.T - first.u) <= case.radius(first) + other.radius(second)


@seeded
@given(cases(), st.sampled_from([0, 1, 5, 40]))
def test_the_gap_is_truthful_at_any_stage(case, iterations):
    with warnings.catch_warnings(action="ignore", category=fe_ddtv.ConvergenceWarning):
        result = case.solve(ddtv_max_it=iterations)
    energy = case.energy(result.u)
    assert result.energy == pytest.approx(energy, rel=1e-6, abs=1e-14)
    # Any image's energy is at least the least one, so this test needs no trust in the solver.
    rival = replace(case, image=case.f, method="auto").solve(rtol=1e-6).u
    assert (1 - result.gap) * energy <= case.energy(rival) * (1 + 1e-7) + 1e-14
