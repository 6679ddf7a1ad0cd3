"""The proximal map of data that changes little between calls, without the cost of a new solve."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..local import LocalProblem
from ..local.chambolle_pock import Relaxed
from ..methods.auto import FAR, resuming_tau
from ..model import SeparableModel
from ..model.bounds import rounded_inwards
from ..model.outliers import Range, bulk_of, fences, sorted_sample
from ..model.units import Units
from ..options import Options
from ..result import Record
from ..solver.solution import Solution

# The cell updates that a call spends at least, and the fewest steps. With the least first step,
# they let u follow a change of the data that the gap is too coarse to see.
_WORK, _STEPS, _TAU = 200_000, 6, 0.3
# A change below this share of the data is lost in float32.
_RESOLUTION = 3e-6
# The precision was chosen for the first weight, and serves within this factor of it.
_REACH = 16


class Tracker:
    """Carries Chambolle and Pock's iteration on from a solution of `model`, as the data moves.

    The model must be L2 denoising on a grid in one process, with at most two numbers as bounds.
    """

    def __init__(self, model: SeparableModel, solution: Solution, options: Options) -> None:
        self.model, self.options, self.energy = model, options, solution.energy
        self.factor, self.batch, self.length = 1.0, 0, solution.iterations
        self.exact = replace(model.exact, parameters=None if model.plain else model.data.bounds)
        self.box = None if model.plain else rounded_inwards(model.data.bounds, model.dtype)
        single = model.suits_single_precision() and options["rtol"] >= 1e-5
        self._start(np.float32 if single else np.float64, model.f, solution.u, solution.p())

    @staticmethod
    def suits(model: SeparableModel, solution: Solution) -> bool:
        """Tell whether a solved model is in the caller's units, and has no outliers."""
        plain = model.units == (0, 1, 1) and not model.data.outliers
        return plain and solution.converged and solution.energy > 0 and model.div_scale > 0

    def _start(self, dtype: type, g: np.ndarray, u: np.ndarray, p: np.ndarray) -> None:
        space = self.model.domain.space
        fields = {"g": space.cells(dtype, g), "bound": self.model.bound(dtype)}
        if self.box is not None:
            fields["parameters"] = rounded_inwards(self.box, dtype)
        objective = vars(replace(self.exact, **fields))
        self.problem = LocalProblem(
            **objective, space=space, u=space.cells(dtype, u), p=space.faces(dtype, p)
        )
        self.iteration, self._bound = Relaxed(self.problem, self.options), fields["bound"]
        self._spare = space.cells(dtype)

    def _is_ordinary(self, f: np.ndarray, span: Range, factor: float) -> bool:
        """Tell whether a model of the data `f`, whose range is `span`, would suit as well."""
        model = self.model
        if not (np.isfinite(span).all() and 1 / _REACH < factor < _REACH):
            return False
        bulk = bulk_of(sorted_sample(model.domain, f), span)
        outliers = fences(bulk, span, factor * model.div_scale) != span
        return not outliers and Units.of(*span, shift=model.plain) == Units()

    def _fixed_cost(self, f: np.ndarray, span: Range) -> float:
        """Return the energy of the data beyond the bounds, which must not loosen the tolerance."""
        if self.box is None or (self.box[0] <= span[0] and span[1] <= self.box[1]):
            return 0.0
        return self.model.domain.norm(f - np.clip(f, *self.box)) ** 2 / 2

    def follow(self, f: np.ndarray, factor: float) -> Solution | None:
        """Solve for the data `f` and `factor` times the weight; or give up if that is far off."""
        model, problem, domain, rtol = (
            self.model,
            self.problem,
            self.model.domain,
            self.options["rtol"],
        )
        span = model.extremes(f)
        if not self._is_ordinary(f, span, factor):
            return None
        fixed_cost = self._fixed_cost(f, span)
        change = problem.g
        self._spare[...] = f
        problem.g, self._spare = self._spare, np.subtract(self._spare, change, out=change)
        square, growth = float(np.vdot(change, change)), factor / self.factor
        gap = square * domain.space.cell_masses / (2 * self.energy) + (growth - 1) ** 2 / 2
        # Where solves are long, the coarse grids are worth the cost of a new one.
        if not gap < (FAR if self.length > 80 else math.inf):
            return None
        if f.dtype != problem.u.dtype and square < _RESOLUTION**2 * np.vdot(problem.g, problem.g):
            self._start(np.float64, f, problem.u, problem.p)
            problem = self.problem
        problem.u += change
        if growth != 1:
            problem.p *= growth
        # The margin covers the rounding of this product.
        problem.bound = self._bound * problem.u.dtype.type(
            factor * (1 - 2 * np.finfo(problem.u.dtype).eps * (factor != 1))
        )
        self.factor, self.exact.g, self.exact.bound = factor, f, factor * model.weight
        self.iteration.first_tau = max(resuming_tau(gap), _TAU)
        self.iteration.restart()
        done, steps = 0, max(self.batch, _STEPS, min(_WORK // f.size, 200))
        while done < 4 * self.length + 200:
            self.iteration.advance(steps, domain.team)
            u = problem.u if np.can_cast(problem.u.dtype, f.dtype) else problem.u.astype(f.dtype)
            energy, error, excess = domain.space.measure(
                self.exact, u, problem.p, None, domain.team
            )
            done += steps
            if excess > 0 or not energy > fixed_cost:
                break
            error = max(error, 0.0)
            if (gap := error / (energy - fixed_cost)) <= rtol:
                self.energy = energy - fixed_cost
                self.batch = round(done * min((gap / rtol) ** 0.25 * 1.1, 1))
                return self._solution(u.astype(f.dtype), energy, error / energy, done)
            steps = math.ceil(done * min(max((1.2 * gap / rtol) ** 0.4 - 1, 0.25), 2))
        return None

    def _solution(self, u: np.ndarray, energy: float, gap: float, done: int) -> Solution:
        return Solution(
            u=u,
            p=partial(np.asarray, self.problem.p.copy(), u.dtype),
            weight=self.factor * self.model.given_weight,
            energy=float(energy),
            gap=float(gap),
            iterations=done,
            converged=True,
            reason="gap",
            history=[Record(done, float(energy), float(gap), 0.0)],
        )
