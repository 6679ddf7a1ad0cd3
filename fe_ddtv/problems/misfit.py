"""Minimise a differentiable misfit plus the total variation, by accelerated proximal gradients."""

import math
import time
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..domain import Domain
from ..local.fista import nesterov_momentum
from ..model import Problem
from ..model.checks import extremes
from ..parallel import Ranks
from ..parallel.errors import require_same
from ..result import MisfitRecord, constant
from ..solver import Solver
from ..solver.listing import view
from ..solver.loop import ask_callbacks
from ..solver.output import require_writable, show
from ..solver.solution import Solution
from .proximal import gap_for
from .restoration import separable_model

# The default tolerance. The energy's relative error has been 0.1 to 1 times the residual.
_RTOL = 1e-5
# The shortenings of one step, and the iterations without progress, that make a stall.
_TRIALS, _PATIENCE = 30, 30
# The share of the energy left to gain that so many iterations must gain, to count as progress.
_CREEP = 1e-4
# An adjoint may miss the slope of J by this share, since UFL integrates a derivative by another
# rule. A step that fails its test by less is judged by the change of the gradient.
_DOUBT = 0.01


class Functional(Protocol):
    """A function J of a cell field.

    Attributes
    ----------
    ranks
        All that evaluate J together, and so must take the same steps. In an ensemble, each member
        has a domain of its own on some of them.
    """

    ranks: Ranks

    def shared(self, u: np.ndarray) -> np.ndarray:
        """Return the field that the first member of an ensemble has in place of `u`."""

    def value(self, u: np.ndarray, must: bool) -> float:
        """Return J(u). If that fails, return infinity, or raise if it `must` succeed."""

    def gradient(self) -> np.ndarray:
        """Return the gradient, with the cells' masses, where J was last evaluated, or NaN."""


class Point(NamedTuple):
    """An iterate, its dual field, the two parts of its energy, and its residual."""

    u: np.ndarray
    p: np.ndarray
    misfit: float
    variation: float
    residual: float = math.inf

    @property
    def energy(self) -> float:
        """The sum of the parts."""
        return self.misfit + self.variation


class ProximalGradients:
    """FISTA with backtracking, which drops its momentum when that does not descend.

    ::

        x' = argmin |x - (y - tau J'(y))|² / 2 + tau weight TV(x),  with x within the bounds
        shorten tau and try again, unless J(x') <= J(y) + J'(y) (x' - y) + |x' - y|² / (2 tau)
        y = x' + beta (x' - x),  clipped to the bounds

    The residual is |x' - y|² over |tau J'(y)|²: the square of the share of the gradient that the
    total variation does not yet balance. It counts the error of the proximal solve too.

    Parameters
    ----------
    J, solver
        The misfit, and the solver of the proximal steps. Its options for stopping and monitoring
        apply to this loop.
    problem
        The total variation and the bounds. Its f is replaced at each step.

    References
    ----------
    Beck and Teboulle (2009), A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems. doi:10.1137/080716542

    O'Donoghue and Candès (2015), Adaptive restart for accelerated gradient schemes.
    doi:10.1007/s10208-013-9150-3
    """

    def __init__(self, J: Functional, solver: Solver, problem: Problem) -> None:
        self.J, self.solver, self.problem = J, solver, problem
        self.domain, self.options, self.began = (
            problem.domain,
            solver.options,
            time.perf_counter(),
        )
        if self.options["stop"] == "change":
            raise ValueError("a Misfit stops on its residual, and not on ddtv_stop change")
        require_writable(self.options, self.domain.layout)
        self.rtol = self.options.set_default("rtol", _RTOL)
        self.max_it = self.options.get("max_it", 2000)
        stop = self.options["stop"]
        require_same(
            J.ranks.comm,
            {
                "ddtv_rtol": self.rtol,
                "ddtv_max_it": self.max_it,
                "ddtv_stop": "a function" if callable(stop) else stop,
            },
        )
        self.history: list[MisfitRecord] = []
        self.solves = self.local_iterations = 0
        self.effort = 2000 if solver.kind.cheap else 100
        self.tau = self.longest = 0.0
        self.growth, self.movement = 4.0, math.inf

    def solve(self, u: np.ndarray) -> Solution:
        """Minimise from `u`."""
        x = y = best = self._start(self.J.shared(u))
        betas, reason = nesterov_momentum(), self._check(x)
        while not reason:
            if np.isfinite(extremes(self.domain, gradient := self._gradient())).all():
                base = y, gradient
            elif len(self.history) == 1:
                raise ValueError("the misfit has no finite derivative at the first guess")
            else:  # take the last step again, but shorter
                x, betas, self.tau = base[0], nesterov_momentum(), self.tau / 4
            y, new = base[0], self._step(*base)
            if new is None:
                reason = "stalled"
                break
            best = min(new, best, key=lambda point: point.energy)
            rose = new.energy > x.energy + self.doubt * self.domain.norm(new.u - x.u)
            if rose or self.domain.dot(y.u - new.u, new.u - x.u) > 0:
                betas = nesterov_momentum()
            x, previous, reason = new, x, self._check(new)
            y = x if reason else self._ahead(x, previous, next(betas))
            if y.misfit == math.inf:
                y, betas = x._replace(misfit=self._value(x.u, must=True)), nesterov_momentum()
        return self._finish(best if reason == "stalled" else x, reason)

    def _value(self, u: np.ndarray, must: bool = False) -> float:
        self.solves, self.evaluated = self.solves + 1, u
        return self.J.value(u, must)

    def _start(self, u: np.ndarray) -> Point:
        if not np.isfinite(extremes(self.domain, u)).all():
            raise ValueError("the first guess holds NaN or infinity")
        model = separable_model(replace(self.problem, f=u))
        self.weight, self.bounds = model.given_weight, model.data.given_bounds
        u = np.clip(u, *self.bounds)
        first = Point(u, self.domain.space.faces(), self._value(u, must=True), model.variation(u))
        self.first_energy = abs(first.misfit) + first.variation
        return first

    def _ahead(self, x: Point, previous: Point, beta: float) -> Point:
        """Return the extrapolated point. Its dual field is only a first guess."""
        if not beta:
            return x
        u = np.clip(x.u + beta * (x.u - previous.u), *self.bounds)
        return Point(u, x.p + beta * (x.p - previous.p), self._value(u), x.variation)

    def _gradient(self) -> np.ndarray:
        self.solves += 1
        return self.J.gradient()

    def _step(self, y: Point, gradient: np.ndarray) -> Point | None:
        """Return the proximal-gradient step from `y`, or None if none is short enough."""
        domain = self.domain
        self.doubt = _DOUBT * domain.norm(gradient)
        if not self.tau:
            self.tau = self.longest = first_step(domain, y, gradient)
        for _ in range(_TRIALS):
            tau = self.tau
            u, p, variation, error = self._proximal(y, y.u - tau * gradient)
            misfit, move = self._value(u), u - y.u
            square = domain.integral(move, move)
            excess = misfit - y.misfit - domain.integral(gradient, move)
            if square / (2 * tau) < excess < self.doubt * square**0.5 + 1e-13 * abs(y.misfit):
                excess = domain.integral(self._gradient() - gradient, move) / 2
            safe = square / (2 * excess) if excess > 0 else math.inf if excess <= 0 else 0.0
            if tau <= safe or not square:
                self.tau = min(self.growth * tau, max(tau, 0.9 * safe))
                self.movement = (square + 2 * error) / tau**2
                return Point(u, p, misfit, variation, self._residual(y, gradient, tau))
            self.tau, self.growth = min(max(0.9 * safe, tau / 10), tau / 2), 1.2
        return None

    def _proximal(self, y: Point, g: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Return the proximal point of `g`, its dual field, its variation, and its absolute gap."""
        tau = self.tau
        model = separable_model(replace(self.problem, f=g).scaled(tau))
        start = (y.u, tau * y.p)
        # A tenth of the energy of a move like the last keeps the momentum useful.
        rtol = min(gap_for(model, start, 0.05 * tau**2 * self.movement), 1e-3)
        solution = self.solver.quietly(model, *start, rtol=rtol, max_it=self.effort)
        self.local_iterations += solution.iterations
        if solution.reason == "max_it" and self.local_iterations < 50_000:
            self.effort *= 2
        # Members of an ensemble may differ in their rounding, or in the method of this solve.
        u = self.J.shared(solution.u)
        variation, error = self.J.ranks.max([model.variation(u), solution.gap * solution.energy])
        return u, solution.p() / tau, float(variation) / tau, float(error)

    def _residual(self, y: Point, gradient: np.ndarray, tau: float) -> float:
        # What pushes against a bound is balanced by that.
        force = self.domain.norm(y.u - np.clip(y.u - tau * gradient, *self.bounds)) / tau
        # The gradient itself tends to 0 if the weight is 0 or u flat, so allow for rounding.
        self.longest = max(self.longest, tau)
        noise = (1e-7 * abs(y.misfit) + 1e-16 * self.first_energy) / self.longest
        return self.movement and self.movement / (force**2 + noise or math.ulp(0))

    def _check(self, x: Point) -> str:
        """Record and show an iterate, and return the reason to stop, if there is one."""
        options, layout, history = self.options, self.domain.layout, self.history
        record = MisfitRecord(
            iteration=len(history),
            energy=x.energy,
            gap=math.inf,
            time=time.perf_counter() - self.began,
            misfit=x.misfit,
            variation=x.variation,
            residual=x.residual,
            solves=self.solves,
            step=self.tau,
            local_iterations=self.local_iterations,
        )
        history.append(record)
        self.local_iterations, stop = 0, options["stop"]
        if options["monitor"] and layout.rank == 0:
            show(options["monitor"], _monitor_line(record, options.prefix))
        if ask_callbacks(options, record, self.J.ranks):
            return "callback"
        if stop == "gap" and x.residual <= self.rtol:
            return "residual"
        if record.iteration >= self.max_it:
            return "max_it"
        return "stalled" if stop == "gap" and _is_flat(history) else ""

    def _finish(self, x: Point, reason: str) -> Solution:
        if self.evaluated is not x.u:
            self._value(x.u)  # which leaves the tape at the answer
        solution = Solution(
            u=x.u,
            p=constant(x.p),
            weight=self.weight,
            energy=x.energy,
            gap=math.inf,
            iterations=len(self.history) - 1,
            converged=reason == "callback" or x.residual <= self.rtol,
            reason=reason,
            history=self.history,
            residual=x.residual,
        )
        if self.options["view"]:
            view(self.options, self.domain)
        advice = "to keep values fixed, give them equal bounds in place of a masked derivative"
        self.solver.report(solution, self.domain, advice)
        return solution


def first_step(domain: Domain, y: Point, gradient: np.ndarray) -> float:
    """Return the step that would about use up the energy, which suits any scale of J and of u."""
    spread = domain.norm(y.u - domain.means(y.u))
    forces = domain.norm(gradient) ** 2 + (y.variation / spread if spread else 0.0) ** 2
    return (abs(y.misfit) + y.variation or 1.0) / forces if forces else 1.0


def _is_flat(history: list[MisfitRecord]) -> bool:
    """Tell whether the latest iterations have lowered neither the energy nor the residual."""
    if len(history) <= _PATIENCE:
        return False
    values = np.array([(record.energy, record.residual) for record in history])
    energy, residual = values[:-_PATIENCE].min(axis=0)
    latest_energy, latest_residual = values[-_PATIENCE:].min(axis=0)
    # With a wrong gradient the energy creeps on, by far less than the residual says is left.
    promised = min(latest_residual, 1.0) * history[-1].variation
    progress = max(1e-13 * abs(energy), _CREEP * promised)
    return latest_energy >= energy - progress and latest_residual >= 0.9 * residual


def _monitor_line(record: MisfitRecord, prefix: str) -> str:
    return (
        f"{record.iteration:5d} {prefix}ddtv energy {record.energy:.12e} "
        f"misfit {record.misfit:.6e} variation {record.variation:.6e} "
        f"residual {record.residual:.3e} solves {record.solves}"
    )
