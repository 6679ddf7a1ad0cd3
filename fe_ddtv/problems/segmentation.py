"""Convex Chan-Vese segmentation, with the means given or estimated by alternation."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..fidelities import L1, ChanVese
from ..model import Model, Problem
from ..model.checks import finite_range
from ..model.data import cell_weights, filled
from ..model.outliers import bulk_of, fences, sorted_sample, without_dots
from ..result import ConvergenceError, ConvergenceWarning, Record, constant
from ..solver import Solver
from ..solver.history import continued
from ..solver.solution import Solution
from ..solver.solver import callers_level
from .restoration import separable_model
from .scale import robust_range

_ROUNDS = 50
# The means have converged when they move by less than this share of the distance between them.
_MEANS_RTOL = 1e-3


class Segmentation:
    """Minimise ∫ c (u |f - c₁|² + (1 - u) |f - c₀|²) + weight TV(u) over 0 ≤ u ≤ 1.

    Parameters
    ----------
    problem
        Its domain has one channel, and its f any number. Its weight may be None for the default.

    References
    ----------
    Chan, Esedoglu and Nikolova (2006), Algorithms for finding global minimizers of image
    segmentation and denoising models.
    """

    def __init__(self, problem: Problem) -> None:
        self.domain = domain = problem.domain
        f = problem.f
        c = cell_weights(domain, f, problem.missing, problem.data_weight)
        self.f = (f if c is None else filled(domain, f, c)).astype(np.float64, copy=False)
        self.c = np.ones((1,) * f.ndim) if c is None else c
        weight = problem.weight
        if weight is None:
            weight = ChanVese.default_weight * robust_range(domain, self.f, c) ** 2
        self.problem = replace(problem, weight=weight, fidelity=L1, missing=None)
        span = finite_range(domain, self.f, masked=c is not None)
        limits = fences(bulk_of(sorted_sample(domain, self.f, c), span), span)
        # The means are estimated from this, or one hot pixel would be a phase.
        self.winsorised = without_dots(domain, self.f, limits)

    def advantage(self, f: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return how much less each cell pays for phase 1 than for phase 0."""
        zero, one = means
        terms = 2 * f
        terms -= zero
        terms -= one
        terms *= self.c * (one - zero)
        return terms if len(terms) == 1 else terms.sum(0, keepdims=True)

    def model(self, means: np.ndarray) -> Model:
        """Return the model for fixed means.

        A cell pays its lesser cost, and the difference of its costs times the distance of u from
        the cheaper phase. So this is TV-L1 with binary data and a data weight.
        """
        advantage = self.advantage(self.f, means)
        lesser = np.where(advantage > 0, means[1], means[0])
        lesser -= self.f
        lesser *= lesser
        lesser *= self.c
        least = self.domain.volume * self.domain.means(lesser.sum(0, keepdims=True)).item()
        del lesser
        cheaper = (advantage > 0).astype(self.problem.f.dtype)
        preference = np.abs(advantage, out=advantage)
        # If no cell has a preference, any constant is a minimiser.
        data_weight = preference if self.domain.layout.max(preference.any()) else None
        problem = replace(self.problem, f=cheaper, data_weight=data_weight, constant=least)
        return separable_model(problem)

    def phase_means(self, mask: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Return the means of f outside and inside `mask`; an empty phase keeps its `previous`."""
        means = previous.copy()
        for mean, phase in zip(means, (~mask, mask), strict=True):
            c = self.c * phase
            mass = self.domain.means(c)
            np.divide(self.domain.means(c * self.winsorised), mass, out=mean, where=mass > 0)
        return means

    def first_means(self) -> np.ndarray:
        """Split the channel that varies most at its mean, and improve on that as k-means does."""
        f = self.winsorised
        everywhere = np.ones(self.domain.space.cell_shape, bool)
        mean = self.phase_means(everywhere, np.zeros((2, *self.domain.means(f).shape)))[1]
        channel = self.domain.means(self.c * (f - mean) ** 2).argmax()
        means = self.phase_means((f > mean)[[channel]], np.array([mean, mean]))
        for _ in range(5):
            means = self.phase_means(self.advantage(f, means) > 0, means)
        return means

    def solve(
        self,
        solver: Solver,
        means: Sequence[ArrayLike] | np.ndarray | None,
        u: np.ndarray | None,
        vector: bool,
        p: np.ndarray | None = None,
    ) -> Solution:
        """Return a `Solver`'s solution with `means`, which are numbers unless f is a `vector`."""
        if means is None:
            solution, means = self._alternate(solver, u, p)
        else:
            means = self._checked(means)
            solution = solver.solve(self.model(means), u, p)
        solution.means = tuple(mean.ravel() if vector else mean.item() for mean in means)
        return solution

    def _checked(self, given: Sequence[ArrayLike] | np.ndarray) -> np.ndarray:
        channels = len(self.f)
        try:
            zero, one = (np.broadcast_to(np.array(mean, float), channels) for mean in given)
        except TypeError, ValueError:
            each = "numbers" if channels == 1 else f"numbers, or two colours of {channels} channels"
            raise ValueError(f"means must be two {each}, not {given!r}") from None
        if not np.isfinite([zero, one]).all() or np.array_equal(zero, one):
            raise ValueError(f"means must be finite and different, but are {given!r}")
        return np.array([zero, one]).reshape(2, channels, *[1] * (self.f.ndim - 1))

    def _alternate(
        self, solver: Solver, u: np.ndarray | None, p: np.ndarray | None
    ) -> tuple[Solution, np.ndarray]:
        """Alternate solves with new means. The solves share ``ddtv_max_it``."""
        options = solver.options
        max_it = options["max_it"]
        following = self.first_means()
        history: list[Record] = []
        iterations = 0
        for _ in range(_ROUNDS):
            means = following
            with options.replaced(max_it=None if max_it is None else max_it - iterations):
                solution = solver.minimise(self.model(means), u, p)
            iterations += solution.iterations
            history = continued(history, cast(list[Record], solution.history))
            solution.iterations = iterations
            solution.history = history
            u = solution.u
            following = self.phase_means(u > 0.5, means)
            moved = np.abs(following - means).max()
            apart = np.abs(means[1] - means[0]).max()
            if moved <= _MEANS_RTOL * apart or not apart or not solution.converged:
                solver.report(solution, self.domain)
                return solution, means
            p = solution.p()
            solution.p = constant(p)  # or the iterate that it was made of would stay too
        message = f"the means of the two phases still move after {_ROUNDS} solves"
        if options["error_if_not_converged"]:
            raise ConvergenceError(message)
        if solver.warns:
            warnings.warn(message, ConvergenceWarning, stacklevel=callers_level())
        solution.converged = False
        solution.reason = "max_it"
        return solution, means
