"""Minimise a differentiable misfit plus the total variation, by accelerated proximal gradients."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..domain import Domain
from ..driver import Check, Driver, Monitors, Patience, Stepper
from ..local.fista import nesterov_momentum
from ..model import Problem
from ..model.checks import extremes
from ..parallel import Ranks
from ..parallel.errors import require_same
from ..result import MisfitRecord, constant
from ..solver import Solver
from ..solver.listing import view
from ..solver.solution import Solution
from .proximal import gap_for
from .restoration import separable_model

# The default tolerance. The energy's relative error has been 0.1 to 1 times the residual.
_RTOL = 1e-5
# The most shortenings of one step.
_TRIALS = 30
# A stall is a residual that is flat by `_PATIENCE`, and an energy that the last `_RECENT`
# iterations have lowered by less than the share `_CREEP` of what is left to gain.
_PATIENCE = Patience(40, 0.9)
_RECENT = 30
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


class ProximalGradients(Stepper[MisfitRecord]):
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
        self.J = J
        self.solver = solver
        self.problem = problem
        self.domain = problem.domain
        self.options = options = solver.options
        stop = options["stop"]
        if stop == "change":
            raise ValueError("a Misfit stops on its residual, and not on ddtv_stop change")
        monitors = Monitors(options, self.domain.layout, J.ranks)
        self.rtol = options.set_default("rtol", _RTOL)
        self.driver: Driver[MisfitRecord] = Driver(options.get("max_it", 2000), monitors)
        stopping = {
            "ddtv_rtol": self.rtol,
            "ddtv_max_it": self.driver.max_it,
            "ddtv_stop": "a function" if callable(stop) else stop,
        }
        require_same(J.ranks.comm, stopping)
        self.solves = 0
        self.local_iterations = 0
        self.effort = 2000 if solver.kind.cheap else 100  # the max_it of a proximal solve
        self.tau = 0.0
        self.longest_tau = 0.0
        self.growth = 4.0  # the most by which tau grows after a step
        self.movement = math.inf  # |x' - y|² / tau² of the last step, with its solve's error
        self.betas = nesterov_momentum()

    def solve(self, u: np.ndarray) -> Solution:
        """Minimise from `u`."""
        self.x = self.previous = self.best = self._start(self.J.shared(u))
        reason = self.driver.run(self)
        return self._finish(self.best if reason == "stalled" else self.x, reason)

    def advance(self, most: int) -> int:
        """Take one step, or none if no step is short enough."""
        y = self._ahead() if self.driver.iterations else self.x
        gradient = self._gradient()
        if np.isfinite(extremes(self.domain, gradient)).all():
            self.y = y
            self.gradient = gradient
        elif not self.driver.iterations:
            raise ValueError("the misfit has no finite derivative at the first guess")
        else:  # take the last step again, but shorter
            self.x = self.y
            self.betas = nesterov_momentum()
            self.tau /= 4
        new = self._step(self.y, self.gradient)
        if new is None:
            return 0
        if new.energy <= self.best.energy:
            self.best = new
        move = new.u - self.x.u
        rose = new.energy > self.x.energy + self.doubt * self.domain.norm(move)
        if rose or self.domain.dot(self.y.u - new.u, move) > 0:
            self.betas = nesterov_momentum()
        self.previous = self.x
        self.x = new
        return 1

    def certify(self, iteration: int, seconds: float) -> Check[MisfitRecord]:
        """Report the iterate, whose residual its step has measured."""
        x = self.x
        record = MisfitRecord(
            iteration=iteration,
            energy=x.energy,
            gap=math.inf,
            time=seconds,
            misfit=x.misfit,
            variation=x.variation,
            residual=x.residual,
            solves=self.solves,
            step=self.tau,
            local_iterations=self.local_iterations,
        )
        self.local_iterations = 0
        if not self.options.stops_on_gap:
            return Check(record, None)
        verdict = "residual" if x.residual <= self.rtol else None
        return Check(record, verdict, errors=(x.residual,), patience=_PATIENCE)

    def is_at_rest(self) -> bool:
        """Confirm a stall by the energy, which the latest iterations must hardly have lowered."""
        earlier = self.driver.history[:-_RECENT]
        recent = self.driver.history[-_RECENT:]
        energy = min(record.energy for record in earlier)
        # With a wrong gradient the energy creeps on, by far less than the residual says is left.
        residual = min(record.residual for record in recent)
        promised = min(residual, 1.0) * self.x.variation
        progress = max(1e-13 * abs(energy), _CREEP * promised)
        return min(record.energy for record in recent) >= energy - progress

    def _value(self, u: np.ndarray, must: bool = False) -> float:
        self.solves += 1
        self.evaluated = u
        return self.J.value(u, must)

    def _start(self, u: np.ndarray) -> Point:
        if not np.isfinite(extremes(self.domain, u)).all():
            raise ValueError("the first guess holds NaN or infinity")
        model = separable_model(replace(self.problem, f=u))
        self.weight = model.given_weight
        self.bounds = model.data.given_bounds
        u = np.clip(u, *self.bounds)
        first = Point(u, self.domain.space.faces(), self._value(u, must=True), model.variation(u))
        self.first_energy = abs(first.misfit) + first.variation
        return first

    def _ahead(self) -> Point:
        """Return the extrapolated point, or the iterate if J fails there.

        J is left evaluated at that point, whose dual field is only a first guess.
        """
        x = self.x
        beta = next(self.betas)
        if not beta:
            return x
        u = np.clip(x.u + beta * (x.u - self.previous.u), *self.bounds)
        misfit = self._value(u)
        if misfit == math.inf:
            self.betas = nesterov_momentum()
            return x._replace(misfit=self._value(x.u, must=True))
        return Point(u, x.p + beta * (x.p - self.previous.p), misfit, x.variation)

    def _gradient(self) -> np.ndarray:
        self.solves += 1
        return self.J.gradient()

    def _step(self, y: Point, gradient: np.ndarray) -> Point | None:
        """Return the proximal-gradient step from `y`, or None if none is short enough."""
        domain = self.domain
        self.doubt = _DOUBT * domain.norm(gradient)
        if not self.tau:
            self.tau = self.longest_tau = first_step(domain, y, gradient)
        for _ in range(_TRIALS):
            tau = self.tau
            u, p, variation, error = self._proximal(y, y.u - tau * gradient)
            misfit = self._value(u)
            move = u - y.u
            square = domain.integral(move, move)
            excess = misfit - y.misfit - domain.integral(gradient, move)
            if square / (2 * tau) < excess < self.doubt * square**0.5 + 1e-13 * abs(y.misfit):
                excess = domain.integral(self._gradient() - gradient, move) / 2
            safe = _longest_step(square, excess)
            if tau <= safe or not square:
                self.tau = min(self.growth * tau, max(tau, 0.9 * safe))
                self.movement = (square + 2 * error) / tau**2
                return Point(u, p, misfit, variation, self._residual(y, gradient, tau))
            self.tau = min(max(0.9 * safe, tau / 10), tau / 2)
            self.growth = 1.2
        return None

    def _proximal(self, y: Point, g: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Return the proximal point of `g`, its dual field, its variation, and its absolute gap."""
        tau = self.tau
        model = separable_model(replace(self.problem, f=g).scaled(tau))
        # A tenth of the energy of a move like the last keeps the momentum useful.
        rtol = min(gap_for(model, y.u, 0.05 * tau**2 * self.movement), 1e-3)
        solution = self.solver.quietly(model, y.u, tau * y.p, rtol, self.effort)
        self.local_iterations += solution.iterations
        if solution.reason == "max_it" and self.local_iterations < 50_000:
            self.effort *= 2
        # Members of an ensemble may differ in their rounding, or in the method of this solve.
        u = self.J.shared(solution.u)
        variation, error = self.J.ranks.max([model.variation(u), solution.gap * solution.energy])
        return u, solution.p() / tau, float(variation) / tau, float(error)

    def _residual(self, y: Point, gradient: np.ndarray, tau: float) -> float:
        # A bound balances the part of the gradient that pushes against it.
        force = self.domain.norm(y.u - np.clip(y.u - tau * gradient, *self.bounds)) / tau
        # The gradient itself tends to 0 if the weight is 0 or u flat, so allow for rounding.
        self.longest_tau = max(self.longest_tau, tau)
        noise = (1e-7 * abs(y.misfit) + 1e-16 * self.first_energy) / self.longest_tau
        return self.movement / max(force**2 + noise, math.ulp(0))

    def _finish(self, x: Point, reason: str) -> Solution:
        if self.evaluated is not x.u:
            self._value(x.u)  # which leaves the tape at the answer
        solution = Solution(
            u=x.u,
            p=constant(x.p),
            weight=self.weight,
            energy=x.energy,
            gap=math.inf,
            iterations=self.driver.iterations,
            converged=reason == "callback" or x.residual <= self.rtol,
            reason=reason,
            history=self.driver.history,
            residual=x.residual,
        )
        if self.options["view"]:
            view(self.options, self.domain)
        advice = "to keep values fixed, give them equal bounds in place of a masked derivative"
        self.solver.report(solution, self.domain, advice)
        return solution


def first_step(domain: Domain, y: Point, gradient: np.ndarray) -> float:
    """Return the step that would about use up the energy, which suits any scale of J and of u."""
    forces = domain.norm(gradient) ** 2
    spread = domain.norm(y.u - domain.means(y.u))
    if spread:
        forces += (y.variation / spread) ** 2
    if not forces:
        return 1.0
    energy = abs(y.misfit) + y.variation
    return (energy or 1.0) / forces


def _longest_step(square: float, excess: float) -> float:
    """Return the longest tau that passes the test of a step.

    `square` is the squared length of the move, and `excess` is how far J lies above its tangent.
    """
    if math.isnan(excess):
        return 0.0
    return square / (2 * excess) if excess > 0 else math.inf
