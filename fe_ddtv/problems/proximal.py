"""Solves that follow one another, each from the answer of the one before."""

import math
from typing import Any

import numpy as np

from ..model import Model, SeparableModel
from ..model.checks import checked_weight, is_field
from ..solver import Solver
from ..solver.solution import Solution

#: No relative gap is aimed at below this, where rounding errors take over.
LEAST_GAP = 1e-14
# The bound on the error of a proximal point, over the change of its input.
_SHARE = 0.25

Start = tuple[Any, Any]


def warm_start(model: Model, previous: Solution | None, weight: Any = None) -> Start:
    """Return u and p to start from after an earlier solve, or None in place of either.

    `weight` is the number that this solve will report, if that is not the model's.
    """
    if previous is None or previous.reason == "diverged":
        return None, None
    # Faces at the old bound are likely to be at the new one.
    weight = weight if isinstance(weight, float) else model.given_weight
    p = previous.p() * (weight / previous.weight if previous.weight else 1.0)
    return previous.u if model.admits(model.units.inward(previous.u)) else None, p


def scaled(arguments: dict[str, Any], tau: float) -> dict[str, Any]:
    """Return the arguments of a model with its weight multiplied by `tau`."""
    weights = {name: arguments[name] for name in ("weight", "group_weights") if name in arguments}
    if not is_field(weights["weight"]):
        weights["weight"] = checked_weight(weights["weight"])
    return arguments | {name: tau * weight for name, weight in weights.items()}


def gap_for(model: Model, start: Start, error: float) -> float:
    """Return a relative gap that leaves at most `error` of the energy, in the caller's units."""
    u, units = model.start(start[0]), model.units
    energy = (
        model.certify(u, np.zeros(model.domain.space.face_shape, u.dtype)).energy * units.energy
    )
    return max(error / energy, LEAST_GAP) if energy else 1.0


def term_at_data(model: SeparableModel) -> float:
    """Return weight TV(f), or infinity if f is beyond the bounds by more than rounding."""
    f, shift = model.f, model.units.offset / model.units.scale
    size = max(abs(end + shift) for end in model.data.bulk)
    beyond = np.abs(f - np.clip(f, *model.data.bounds)) > 8 * np.finfo(f.dtype).eps * size
    if model.domain.layout.max(beyond.any()):
        return math.inf
    return model.variation(model.units.outward(f, np.float64))


class ProximalMap:
    """Solves L2 denoising problems to an accuracy that follows the change of their data.

    An outer loop would come to rest short of its answer if a warm start that meets a fixed gap were
    returned as it is. The energy exceeds its minimum by at least half the squared distance from the
    minimiser, so the gap bounds that distance.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self.distance, self.effort = solver, math.inf, 0
        self.previous: tuple[np.ndarray, Solution] | None = None

    def __call__(self, model: SeparableModel, atol: float | None = None) -> Solution:
        """Return the minimiser, to within `atol` in the L2 norm if that is given."""
        solver, f = self.solver, model.units.outward(model.f, np.float64)
        start, rtol = warm_start(model, self.previous and self.previous[1]), solver.options["rtol"]
        self.distance = _SHARE * self._change(model, f) or self.distance
        if atol is not None:
            with solver.options.replaced(
                rtol=gap_for(model, start, checked_weight(atol, "atol") ** 2 / 2)
            ):
                solution = solver.solve(model, *start)
        elif (aim := gap_for(model, start, self.distance**2 / 2)) >= rtol:
            solution = solver.solve(model, *start)
            self.effort = max(self.effort, solution.iterations)
        else:
            solution = self._beyond(model, start, aim)
        self.previous = f.copy(), solution
        return solution

    def _change(self, model: Model, f: np.ndarray) -> float:
        """Return about how far the change of the data and of the weight can move the answer."""
        if self.previous is None or not self.previous[1].weight:
            return math.inf
        (before, solution), norm = self.previous, model.domain.norm
        growth = abs(model.given_weight / solution.weight - 1)
        return norm(f - before) + growth * norm(solution.u - before)

    def _beyond(self, model: Model, start: Start, aim: float) -> Solution:
        """Aim at a gap below ``ddtv_rtol``, for a few times as long as meeting that has taken."""
        solver, options = self.solver, self.solver.options
        limit = max(4 * self.effort, 2000 if solver.kind.cheap else 100)
        with options.replaced(rtol=aim, max_it=min(limit, options.get("max_it", limit))):
            solution = solver.minimise(model, *start)
        if max(solution.gap, solution.bulk_gap) > options["rtol"]:
            return solver.solve(model, solution.u, solution.p())
        solution.converged, solution.reason = True, "gap"
        solver.report(solution, model.domain)
        return solution
