"""Solves that follow one another, each from the answer of the one before."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..fidelities import proximal_points
from ..model import Model, SeparableModel
from ..model.checks import checked_weight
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


def resumed(solver: Solver, model: Model, start: Start, energy: float) -> Solution:
    """Solve from a warm start. `energy` is that of the earlier solve, or infinite if not known."""
    start, aim = _caught_up(model, start, energy, solver.options["rtol"])
    if aim < solver.options["rtol"] and solver.options.stops_on_gap:
        return _beyond(solver, model, start, aim)
    return solver.solve(model, *start)


def _caught_up(model: Model, start: Start, energy: float, rtol: float) -> tuple[Start, float]:
    """Return a start whose u has followed the data, and a gap that resolves the step from there.

    With a small weight, as in a step of a flow, a solve changes the energy by less than `rtol`.
    The last answer would be returned again, and a loop that feeds it back would freeze.
    """
    u, p = start
    if u is None or p is None or not isinstance(model, SeparableModel):
        return start, rtol
    if model.data.traits.polyhedral or not model.div_scale:
        return start, rtol
    units = model.units
    certificate = model.certify(model.start(u), p / units.dual)
    if math.isclose(certificate.energy * units.energy, energy, rel_tol=1e-12):
        return start, rtol
    # For L2 these are ½ |u - f|², and the fidelity's part of the gap, ½ |u - f - div p|².
    fields = (model.bulk, certificate.u, certificate.p)
    fidelity, lag, _ = np.subtract(model.measure(*fields), model.measure_faces(*fields))
    whole = certificate.bulk_energy
    short_step = fidelity < whole / 10
    # Any solve may leave u off by 2 % of its distance from the data.
    lagging = lag > 4 * max(rtol, 1e-4) * fidelity
    # Meeting `rtol` takes u 95 % of the way if it is further off than this.
    unseen = lag < 400 * rtol * whole
    if not (short_step and lagging and unseen):
        return start, rtol
    u = units.outward(_primal_point(model, certificate.u, certificate.p), np.float64)
    return (u, p), max(_SHARE**2 * (fidelity + lag) / whole, LEAST_GAP)


def _beyond(solver: Solver, model: Model, start: Start, aim: float, effort: int = 0) -> Solution:
    """Aim at a gap below ``ddtv_rtol``, for a few times the `effort` of meeting that."""
    options = solver.options
    limit = max(4 * effort, 2000 if solver.kind.cheap else 100)
    most = options["max_it"]
    with options.replaced(rtol=aim, max_it=limit if most is None else min(limit, most)):
        solution = solver.minimise(model, *start)
    if max(solution.gap, solution.bulk_gap) <= options["rtol"]:
        solution.converged = True
        solution.reason = "gap"
    elif (done := solution.iterations) != most:
        with options.replaced(max_it=None if most is None else most - done):
            solution = solver.minimise(model, solution.u, solution.p())
        solution.iterations += done
    solver.report(solution, model.domain)
    return solution


def _primal_point(model: SeparableModel, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return about the minimiser of F - <div p, .> that is nearest to u: for L2, f + div p."""
    objective = model.exact
    mass = objective.mass
    c = objective.data_weight
    u = u.astype(np.float64)
    z = model.domain.space.div(p.astype(np.float64))
    if mass is None:
        tau = 1e3 * objective.softness
        near = proximal_points(objective.term, u + tau * z, tau, objective.g, c, objective.bounds)
        u = near if c is None else np.where(c > 0, near, u)
        model.domain.exchange(u)
        return u
    # Projected Richardson iteration on the mass matrix.
    target = z if c is None else z / c
    for _ in range(math.ceil(6 * mass.greatest / mass.least)):
        u += (target - mass(u - objective.g)) / mass.greatest
        u = np.clip(u, *model.data.bounds)
        model.domain.exchange(u)
    return u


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
        if self.previous is not None:
            start, _ = _caught_up(model, start, self.previous[1].energy, rtol)
        if atol is not None:
            with solver.options.replaced(
                rtol=gap_for(model, start, checked_weight(atol, "atol") ** 2 / 2)
            ):
                solution = solver.solve(model, *start)
        elif (aim := gap_for(model, start, self.distance**2 / 2)) >= rtol:
            solution = solver.solve(model, *start)
            self.effort = max(self.effort, solution.iterations)
        else:
            solution = _beyond(solver, model, start, aim, self.effort)
        self.remember(f, solution)
        return solution

    def remember(self, f: np.ndarray, solution: Solution) -> None:
        """Keep the data and the answer, whose arrays the caller may go on to overwrite."""
        self.previous = f.copy(), replace(solution, u=solution.u.copy())

    def _change(self, model: Model, f: np.ndarray) -> float:
        """Return about how far the change of the data and of the weight can move the answer."""
        if self.previous is None or not self.previous[1].weight:
            return math.inf
        (before, solution), norm = self.previous, model.domain.norm
        growth = abs(model.given_weight / solution.weight - 1)
        return norm(f - before) + growth * norm(solution.u - before)
