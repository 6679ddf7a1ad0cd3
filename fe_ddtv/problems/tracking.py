"""The proximal map of data that changes little between calls, without the cost of a new model."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..driver import Check, Driver, Stepper
from ..local.chambolle_pock import Relaxed
from ..methods.auto import FAR, resuming_tau
from ..methods.run import MethodRun
from ..methods.whole_domain import WholeIteration
from ..model import SeparableModel
from ..model.bounds import rounded_inwards
from ..model.outliers import Range, bulk_of, fences, sorted_sample
from ..model.units import Units
from ..options import Options
from ..result import Record
from ..solver.solution import Solution

# These three let u follow a change of the data that the gap is too coarse to see.
_LEAST_CELL_UPDATES = 200_000
_LEAST_STEPS = 6
_LEAST_TAU = 0.3
# A change below this share of the data is lost in float32.
_RESOLUTION = 3e-6
# The precision was chosen for the first weight, and serves within this factor of that weight.
_REACH = 16


class Following(WholeIteration):
    """Chambolle and Pock's relaxed iteration, whose first step suits the `gap` of its start."""

    kind = Relaxed
    solver: Relaxed

    def setup(self) -> None:
        """Make the solver, and start."""
        super().setup()
        self.take_data()

    def take_data(self) -> None:
        """Start the iteration again."""
        self.solver.first_tau = max(resuming_tau(self.gap), _LEAST_TAU)
        super().take_data()


class Tracker(Stepper[Record]):
    """Carries the iteration on from a solution of `model`, as the data moves.

    The model must be L2 denoising on a grid in one process, with at most two numbers as bounds.

    Attributes
    ----------
    factor
        The latest weight over that of the model.
    """

    certifies_start = False

    def __init__(self, model: SeparableModel, solution: Solution, options: Options) -> None:
        self.model = model
        self.factor = 1.0
        self._rtol = options["rtol"]
        self._run = MethodRun(Following, options)
        # The model's box holds only its own data's minimiser, so the bounds take its place.
        self._exact = replace(model.exact, parameters=None if model.plain else model.data.bounds)
        self._box = None if model.plain else rounded_inwards(model.data.bounds, model.dtype)
        self._energy = solution.energy
        self._cold_iterations = solution.iterations
        self._expected_steps = 0
        single = model.suits_single_precision() and self._rtol >= 1e-5
        self._start(np.float32 if single else np.float64, model.f, solution.u, solution.p())

    @staticmethod
    def suits(model: SeparableModel, solution: Solution) -> bool:
        """Tell whether a solved model is in the caller's units, and has no outliers."""
        plain = model.units == Units() and not model.data.outliers
        return plain and solution.converged and solution.energy > 0 and model.div_scale > 0

    def _start(self, dtype: type, f: np.ndarray, u: np.ndarray, p: np.ndarray) -> None:
        space = self.model.domain.space
        self._run.pose(self.model, dtype, u, p)
        self._run.take(space.cells(dtype, f), self.model.bound(dtype))
        if self._box is not None:
            self._run.method.whole.parameters = rounded_inwards(self._box, dtype)
        self._spare = space.cells(dtype)

    def follow(self, f: np.ndarray, factor: float) -> Solution | None:
        """Solve for the data `f` and `factor` times the weight; or give up if that is far off."""
        span = self.model.extremes(f)
        if not (self._is_ordinary(f, span, factor) and self._take(f, factor)):
            return None
        self._fixed_cost = self._cost_beyond_bounds(f, span)
        least = max(_LEAST_STEPS, min(_LEAST_CELL_UPDATES // f.size, 200))
        self._steps = max(self._expected_steps, least)
        driver: Driver[Record] = Driver(4 * self._cold_iterations + 200)
        if driver.run(self) != "gap":
            return None
        last = driver.history[-1]
        self._energy = last.energy - self._fixed_cost
        self._expected_steps = round(last.iteration * min(self._excess**0.25 * 1.1, 1))
        return Solution(
            u=self._u.astype(f.dtype),
            p=partial(np.asarray, self._run.method.p.copy(), f.dtype),
            weight=factor * self.model.given_weight,
            energy=last.energy,
            gap=last.gap,
            iterations=last.iteration,
            converged=True,
            reason="gap",
            history=driver.history,
        )

    def _is_ordinary(self, f: np.ndarray, span: Range, factor: float) -> bool:
        """Tell whether a model of the data `f`, whose range is `span`, would suit as well."""
        model = self.model
        low, high = span
        if not (math.isfinite(low) and math.isfinite(high) and 1 / _REACH < factor < _REACH):
            return False
        bulk = bulk_of(sorted_sample(model.domain, f), span)
        outliers = fences(bulk, span, factor * model.div_scale) != span
        return not outliers and Units.of(low, high, shift=model.plain) == Units()

    def _cost_beyond_bounds(self, f: np.ndarray, span: Range) -> float:
        """Return the energy of the data beyond the bounds, which must not loosen the tolerance."""
        if self._box is None:
            return 0.0
        lower, upper = self._box
        low, high = span
        if lower <= low and high <= upper:
            return 0.0
        return self.model.domain.norm(f - np.clip(f, lower, upper)) ** 2 / 2

    def _take(self, f: np.ndarray, factor: float) -> bool:
        """Move the iterate along with the data and the weight, unless a new solve is cheaper."""
        method = self._run.method
        g = self._spare
        g[...] = f
        change = self._spare = np.subtract(g, method.whole.g, out=method.whole.g)
        square = float(np.vdot(change, change))
        growth = factor / self.factor
        volume = self.model.domain.space.cell_masses
        gap = square * volume / (2 * self._energy) + (growth - 1) ** 2 / 2
        # Where solves are long, the coarse grids are worth the cost of a new solve.
        if not gap < (FAR if self._cold_iterations > 80 else math.inf):
            return False
        if f.dtype != g.dtype and square < _RESOLUTION**2 * np.vdot(g, g):
            self._start(np.float64, f, method.u, method.p)
            method = self._run.method
            g = method.whole.g
        method.u += change
        if growth != 1:
            method.p *= growth
        method.gap = gap
        bound = self.model.bound(g.dtype)
        if factor != 1:
            # The margin covers the rounding of this product.
            bound = bound * g.dtype.type(factor * (1 - 2 * np.finfo(g.dtype).eps))
        self._run.take(g, bound)
        self.factor = factor
        self._exact.g = f
        self._exact.bound = factor * self.model.weight
        return True

    def advance(self, most: int) -> int:
        """Take the steps that the latest gap asks for."""
        steps = min(self._steps, most)
        self._run.advance(steps)
        return steps

    def certify(self, iteration: int, seconds: float) -> Check[Record]:
        """Measure the iterate against the exact data, and choose the next number of steps."""
        method = self._run.method
        domain = self.model.domain
        dtype = self._exact.g.dtype
        self._u = method.u if np.can_cast(method.u.dtype, dtype) else method.u.astype(dtype)
        sums = domain.space.measure(self._exact, self._u, method.p, None, domain.team)
        energy, error, infeasibility = map(float, sums)
        if infeasibility > 0 or not energy > self._fixed_cost:
            return Check(Record(iteration, energy, math.inf, seconds), "stalled")
        error = max(error, 0.0)
        record = Record(iteration, energy, error / energy, seconds)
        # The factor by which the gap exceeds the tolerance.
        self._excess = error / (energy - self._fixed_cost) / max(self._rtol, math.ulp(0))
        if self._excess <= 1:
            return Check(record, "gap")
        growth = min(max((1.2 * self._excess) ** 0.4 - 1, 0.25), 2)
        self._steps = math.ceil(iteration * growth)
        return Check(record, None)
