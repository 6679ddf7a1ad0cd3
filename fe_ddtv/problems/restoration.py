"""From a caller's arguments to a `Solver` and a `Model`, for arrays and Functions alike."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..domain import Domain, GridDomain
from ..fidelities import L2, Fidelity
from ..model import Model, SeparableModel
from ..model.bounds import CellBounds, checked_bounds, rounded_inwards
from ..model.checks import checked_weight, is_field
from ..model.data import filled
from ..model.storage import EXACT
from ..parallel import collective
from ..parallel.errors import require_same
from ..solver import Solver
from ..solver.solution import Solution
from ..solver.solver import callers_level
from .defaults import choose_weight
from .proximal import resumed, warm_start
from .weight import strength_of

if TYPE_CHECKING:
    from ..model.inverse.model import InverseModel
    from ..model.inverse.operators import Operator

# These change nothing that another rank takes part in.
_EACH_RANKS_OWN = ("threads", "monitor", "converged_reason")


def common_solver(
    comm: Any, parameters: Mapping[str, Any] | None, prefix: str | None, rtol: float | None = None
) -> Solver:
    """Return a `Solver` with the same options on every rank of `comm`, or raise on all."""
    with collective(comm):
        solver = Solver(parameters, prefix, rtol)
    options = solver.options
    ours = {f"ddtv_{k}": value for k, value in options._given.items() if k not in _EACH_RANKS_OWN}
    require_same(comm, ours | options.petsc.parallel_values())
    return solver


def restore(
    solver: Solver,
    domain: Domain,
    f: np.ndarray,
    weight: Any,
    tv: str,
    *,
    start: np.ndarray | None = None,
    previous: Solution | None = None,
    sigma: Any = None,
    masked: np.ndarray | None = None,
    **data: Any,
) -> Solution:
    """Choose the weight if it is None or ``"auto"``, and solve.

    Parameters
    ----------
    start, previous
        A first guess of u, and an earlier solution to start from without one.
    sigma
        The noise, as `denoise` takes it.
    masked
        The values that are no data. What the answer holds there means nothing.
    solver, domain, f, weight, tv, **data
        The rest is as for `restoration_model`.
    """
    noise, chosen_weight = choose_weight(domain, f, weight, tv, sigma, masked, data)
    arguments = data if masked is None else without(domain, f, masked, data)
    arguments = {"domain": domain, "f": f, "weight": chosen_weight, "tv": tv} | arguments
    strength, scales = None, None
    if noise is not None:
        strength = strength_of(domain, f, None if masked is None else ~masked, noise)
        if np.ptp(noise.scales):
            scales = noise.scales.astype(f.dtype).reshape(-1, *[1] * (f.ndim - 1))
            arguments |= _divided(arguments, scales)
            arguments["storage"] = replace(data.get("storage", EXACT), scales=scales)
    if strength is not None:
        arguments["weight"] = chosen_weight * strength
    model = restoration_model(**arguments)
    if strength is not None and noise is not None and solver.objection(model):
        more = {"sigma": replace(noise, exponent=0.0), "masked": masked, **data}
        return restore(solver, domain, f, weight, tv, start=start, previous=previous, **more)
    del arguments
    u, p = (start, None) if start is not None else warm_start(model, previous, chosen_weight)
    if data.get("operator") is not None:
        inverse = cast("InverseModel", model)
        if previous is not None and p is not None:
            inverse.resume(previous.dual, p)
        solution = solver.solve(model, u, p)
        solution.dual = inverse.multipliers()
    elif scales is None and previous is not None:
        solution = resumed(solver, model, (u, p), previous.energy)
    elif scales is None:
        solution = solver.solve(model, u, p)
    else:
        solution = solver.solve(model, *(x if x is None else x / scales for x in (u, p)))
        bounds = data.get("bounds")
        bounds = bounds if isinstance(bounds, CellBounds) else checked_bounds(bounds)
        solution.u = np.clip(solution.u * scales, *rounded_inwards(bounds, f.dtype))
        for name in ("p", "multipliers"):
            field = getattr(solution, name)
            setattr(solution, name, field and partial(_times, field, scales))
    if not is_field(chosen_weight):
        solution.weight = float(chosen_weight)
    solution.noise, solution.strength = noise, strength
    return solution


def _times(field: Callable[[], np.ndarray], scales: np.ndarray) -> np.ndarray:
    """Pickled results refer to this."""
    return field() * scales


def _divided(arguments: dict[str, Any], scales: np.ndarray) -> dict[str, Any]:
    """Return the data and the bounds with each channel in a unit of its own."""
    f, bounds = arguments["f"], arguments.get("bounds")
    bounds = bounds if isinstance(bounds, CellBounds) else checked_bounds(bounds)
    if np.isinf(bounds).all():
        return {"f": f / scales}
    return {"f": f / scales, "bounds": CellBounds(*(side / scales + 0 * f for side in bounds))}


def without(domain: Domain, f: np.ndarray, masked: np.ndarray, data: dict[str, Any]) -> Any:
    """Return the arguments of a model in which the `masked` values take no part.

    A cell without any value is cut off from its neighbours. Any other masked value is missing.
    """
    missing, excluded = data.get("missing"), masked.all(axis=0)
    if data.get("operator") is not None or domain.layout.max((masked != excluded).any()):
        data = data | {"missing": masked if missing is None else np.logical_or(masked, missing)}
    if data.get("operator") is not None:
        return data
    f = filled(domain, f, ~masked) if domain.layout.max(not masked.all()) else np.zeros_like(f)
    np.copyto(f, np.clip(f, *checked_bounds(data.get("bounds"))), where=masked)
    return data | {"f": f, "excluded": excluded}


def restoration_model(
    domain: Domain,
    f: np.ndarray,
    weight: Any,
    tv: str,
    *,
    operator: Operator | None = None,
    fidelity: type[Fidelity] = L2,
    **data: Any,
) -> Model:
    """Return a `SeparableModel`, or with an operator an `InverseModel`, of these arguments."""
    if operator is None:
        return separable_model(domain, f, weight, tv, fidelity=fidelity, **data)
    if not isinstance(domain, GridDomain):
        raise ValueError(
            "deblurring needs a grid of pixels, as PixelMesh makes, and DG0 without bcs"
        )
    if checked_weight(data.pop("smoothing", 0.0), "smoothing"):
        raise ValueError("deblurring does not take a smoothing")
    from ..model.inverse.model import InverseModel

    model = InverseModel(operator, domain, f, weight, tv, fidelity=fidelity, **data)
    if model.quadratic and model.blurred is not model.f:
        warnings.warn(
            "the data has isolated outliers, which L2 deblurring spreads over the image; use the "
            "L1 fidelity, or give them a data_weight of 0",
            stacklevel=callers_level(),
        )
    return model


def separable_model(domain: Domain, *arguments: Any, **more: Any) -> SeparableModel:
    """Return the `SeparableModel` of the kind that the domain needs."""
    if domain.space.monotone:
        return SeparableModel(domain, *arguments, **more)
    from ..model.nodal import NodalModel

    return NodalModel(cast(Any, domain), *arguments, **more)
