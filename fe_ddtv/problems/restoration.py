"""From a `Problem` to its `Model` and its `Solution`, for arrays and Functions alike."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..model import Model, Problem, SeparableModel
from ..model.bounds import CellBounds, is_unbounded, rounded_inwards
from ..model.data import filled
from ..parallel import collective
from ..parallel.communicator import Communicator
from ..parallel.errors import require_same
from ..result import Noise
from ..solver import Solver
from ..solver.solution import Solution
from ..solver.solver import callers_level
from .defaults import choose_weight
from .frame import Frame
from .proximal import resumed, warm_start
from .weight import strength_of

if TYPE_CHECKING:
    from ..model.inverse.model import InverseModel

# These change nothing that another rank takes part in.
_EACH_RANKS_OWN = ("threads", "monitor", "converged_reason")


def common_solver(
    comm: Communicator,
    parameters: Mapping[str, Any] | None,
    prefix: str | None,
    rtol: float | None = None,
) -> Solver:
    """Return a `Solver` with the same options on every rank of `comm`, or raise on all."""
    if comm is None:
        return Solver(parameters, prefix, rtol)
    with collective(comm):
        solver = Solver(parameters, prefix, rtol)
    options = solver.options
    ours = {f"ddtv_{k}": value for k, value in options._given.items() if k not in _EACH_RANKS_OWN}
    require_same(comm, ours | options.petsc.parallel_values())
    return solver


def restore(
    solver: Solver,
    problem: Problem,
    *,
    start: np.ndarray | None = None,
    previous: Solution | None = None,
    sigma: float | Noise | None = None,
    masked: np.ndarray | None = None,
) -> Solution:
    """Choose the problem's weight if it is None or ``"auto"``, and solve.

    Parameters
    ----------
    solver, problem
        The options, and what to minimise.
    start, previous
        A first guess of u, and an earlier solution to start from without one.
    sigma
        The noise, as `denoise` takes it.
    masked
        The values that are no data. What the answer holds there means nothing.
    """
    if frame := Frame.of(problem):
        solution = restore(
            solver,
            frame.problem(problem if masked is None else _without(problem, masked)),
            start=None if start is None else frame.widened(start),
            previous=None if previous is None else frame.start(previous),
            sigma=sigma,
        )
        return frame.answer(solution)
    if problem.operator is not None:
        solver.give_threads(problem.domain)  # for the trials
    weight, noise, trials = choose_weight(problem, sigma, masked)
    strength = None
    scales = None
    if noise is not None:
        known = None if masked is None else ~masked
        strength = strength_of(problem.domain, problem.f, known, noise)
        del known
        if np.ptp(noise.scales):
            scales = noise.scales.astype(problem.f.dtype).reshape(-1, *[1] * (problem.f.ndim - 1))
    model = model_of(_posed(problem, weight, strength, scales, masked))
    if strength is not None and noise is not None and solver.objection(model):
        # The method takes no weight that varies, so the noise is treated as even.
        del model, strength
        even = replace(noise, exponent=0.0)
        return restore(solver, problem, start=start, previous=previous, sigma=even, masked=masked)

    u, p = (start, None) if start is not None else warm_start(model, previous, weight)
    if problem.operator is not None:
        inverse = cast("InverseModel", model)
        if previous is not None and p is not None:
            inverse.resume(previous.dual, p)
        solution = solver.solve(model, u, p)
        solution.dual = inverse.multipliers()
    elif scales is not None:
        u = None if u is None else u / scales
        p = None if p is None else p / scales
        solution = solver.solve(model, u, p)
        _multiply(solution, scales, problem)
    elif previous is not None:
        solution = resumed(solver, model, (u, p), previous.energy)
    else:
        solution = solver.solve(model, u, p)
    if not isinstance(weight, np.ndarray):
        solution.weight = float(weight)
    solution.noise = noise
    solution.strength = strength
    solution.trials = trials
    return solution


def _posed(
    problem: Problem,
    weight: float | np.ndarray,
    strength: np.ndarray | None,
    scales: np.ndarray | None,
    masked: np.ndarray | None,
) -> Problem:
    """Return the problem that is solved: with the chosen weight, and following the noise."""
    if strength is not None:
        weight = weight * strength
    if weight is not problem.weight:
        problem = replace(problem, weight=weight)
    if masked is not None:
        problem = _without(problem, masked)
    return problem if scales is None else _divided(problem, scales)


def _without(problem: Problem, masked: np.ndarray) -> Problem:
    """Return a problem in which the `masked` values take no part.

    A cell without any value is cut off from its neighbours. Any other masked value is missing.
    """
    domain = problem.domain
    missing = masked if problem.missing is None else np.logical_or(masked, problem.missing)
    if problem.operator is not None:
        return replace(problem, missing=missing)
    excluded = np.asarray(masked.all(axis=0))
    if domain.layout.max((masked != excluded).any()):
        problem = replace(problem, missing=missing)
    if domain.layout.max(not masked.all()):
        f = filled(domain, problem.f, ~masked)
    else:
        f = np.zeros_like(problem.f)
    if not is_unbounded(problem.bounds):
        np.copyto(f, np.clip(f, *problem.bounds), where=masked)
    return replace(problem, f=f, excluded=excluded)


def _divided(problem: Problem, scales: np.ndarray) -> Problem:
    """Return the problem with each channel in a unit of its own."""
    bounds = problem.bounds
    if not np.isinf(bounds).all():
        lower, upper = (np.broadcast_to(side / scales, problem.f.shape) for side in bounds)
        bounds = CellBounds(lower, upper)
    storage = replace(problem.storage, scales=scales)
    return replace(problem, f=problem.f / scales, bounds=bounds, storage=storage)


def _multiply(solution: Solution, scales: np.ndarray, problem: Problem) -> None:
    """Turn the solution of the `_divided` problem into that of `problem`."""
    u = solution.u * scales
    solution.u = np.clip(u, *rounded_inwards(problem.bounds, problem.f.dtype), out=u)
    solution.p = partial(_times, solution.p, scales)
    if solution.multipliers is not None:
        solution.multipliers = partial(_times, solution.multipliers, scales)


def _times(field: Callable[[], np.ndarray], scales: np.ndarray) -> np.ndarray:
    """Return a face field times the channels' scales. Pickled results refer to this function."""
    return field() * scales


def model_of(problem: Problem) -> Model:
    """Return the `SeparableModel` of a problem, or if it has an operator the `InverseModel`."""
    if problem.operator is None:
        return separable_model(problem)
    from ..model.inverse.model import InverseModel

    model = InverseModel(problem)
    if model.quadratic and model.estimates.blurred is not model.f:
        warnings.warn(
            "the data has isolated outliers, which L2 deblurring spreads over the image; use the "
            "L1 fidelity, or give them a data_weight of 0",
            stacklevel=callers_level(),
        )
    return model


def separable_model(problem: Problem) -> SeparableModel:
    """Return the `SeparableModel` of the kind that the problem's domain needs."""
    if problem.domain.space.monotone:
        return SeparableModel(problem)
    from ..model.nodal import NodalModel

    return NodalModel(problem)
