"""Solves that follow one another, each from the answer of the one before."""

import math
from dataclasses import replace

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

#: A first u and a first p, in the caller's units. None stands for the default.
Start = tuple[np.ndarray | None, np.ndarray | None]


def warm_start(model: Model, previous: Solution | None, weight: object = None) -> Start:
    """Return u and p to start from after an earlier solve, or None in place of either.

    `weight` is the number that this solve will report, if that is not the model's.
    """
    if previous is None or previous.reason == "diverged":
        return None, None
    # Faces at the old bound are likely to be at the new one.
    new_weight = weight if isinstance(weight, float) else model.given_weight
    growth = new_weight / previous.weight if previous.weight else 1.0
    p = previous.p() * growth
    if not model.admits(model.units.inward(previous.u)):
        return None, p
    return previous.u, p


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
    elif solution.iterations != most:
        done = solution.iterations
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


def gap_for(model: Model, u: np.ndarray | None, error: float) -> float:
    """Return the relative gap that is the absolute `error`, judged by the energy of the start `u`.

    Both are in the caller's units.
    """
    u = model.start(u)
    p = np.zeros(model.domain.space.face_shape, u.dtype)
    energy = model.certify(u, p).energy * model.units.energy
    return max(error / energy, LEAST_GAP) if energy else 1.0


def term_at_data(model: SeparableModel) -> float:
    """Return weight TV(f), or infinity if f is beyond the bounds by more than rounding."""
    f = model.f
    shift = model.units.offset / model.units.scale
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

    Attributes
    ----------
    f, solution
        The data and the answer of the latest call. There is no solution before the first.
    distance
        How far the latest answer may be from the minimiser.
    effort
        The most iterations that meeting ``ddtv_rtol`` has taken.
    """

    f: np.ndarray

    def __init__(self, solver: Solver) -> None:
        solver.keeps = True
        self.solver = solver
        self.solution: Solution | None = None
        self.distance = math.inf
        self.effort = 0

    def __call__(self, model: SeparableModel, atol: float | None = None) -> Solution:
        """Return the minimiser, to within `atol` in the L2 norm if that is given."""
        f = model.units.outward(model.f, np.float64)
        change = self._change(model, f)
        if change:
            self.distance = _SHARE * change
        start = warm_start(model, self.solution)
        if self.solution is not None:
            start, _ = _caught_up(model, start, self.solution.energy, self.solver.options["rtol"])
        solution = self._solve(model, start, atol)
        self.remember(f, solution)
        return solution

    def _solve(self, model: SeparableModel, start: Start, atol: float | None) -> Solution:
        solver = self.solver
        u, p = start
        distance = self.distance if atol is None else checked_weight(atol, "atol")
        aim = gap_for(model, u, distance**2 / 2)
        if atol is not None:
            with solver.options.replaced(rtol=aim):
                return solver.solve(model, u, p)
        if aim < solver.options["rtol"]:
            return _beyond(solver, model, start, aim, self.effort)
        solution = solver.solve(model, u, p)
        self.effort = max(self.effort, solution.iterations)
        return solution

    def remember(self, f: np.ndarray, solution: Solution) -> None:
        """Keep the data and the answer, whose arrays the caller may go on to overwrite."""
        self.f = f.copy()
        self.solution = replace(solution, u=solution.u.copy())

    def _change(self, model: Model, f: np.ndarray) -> float:
        """Return about how far the change of the data and of the weight can move the answer."""
        if self.solution is None or not self.solution.weight:
            return math.inf
        norm = model.domain.norm
        growth = abs(model.given_weight / self.solution.weight - 1)
        return norm(f - self.f) + growth * norm(self.solution.u - self.f)
