"""The adapter between `TotalVariation` and arrays."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..fidelities import L2
from ..model import SeparableModel
from ..model.bounds import GivenBounds, checked_bounds
from ..model.checks import checked_weight
from ..parallel.threads import default_threads
from ..problems.proximal import ProximalMap, term_at_data
from ..problems.restoration import separable_model
from ..problems.tracking import Tracker
from ..regularisers import Regulariser
from ..result import Record, Result
from ..solver import Solver
from ..solver.solution import Solution
from .blocks import precision
from .call import require_complex_model
from .checks import require_real, sliceable
from .memory import loaded
from .request import Request
from .types import Weight, has_shape, is_array


@dataclass(eq=False)
class ArrayTerm:
    """What `TotalVariation` is on arrays: weight TV(x) + <slope, x> + constant, within bounds.

    The other arguments are as for `TotalVariation`. The term copies each, and never changes them.
    All that a call changes is in a `Workspace`, which no other call uses meanwhile.

    Other libraries' inner product is a plain sum. So the total variation is divided by the volume
    of a cell, as the fidelity of `denoise` would be.
    """

    shape: tuple[int, ...]
    weight: Weight
    tv: str | Regulariser
    bounds: GivenBounds
    spacing: ArrayLike | None
    channel_axis: int | None
    solver_parameters: Mapping[str, object] | None
    options_prefix: str | None
    slope: np.ndarray | None = None
    constant: float = 0.0
    _idle: list[Workspace] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.weight = _product(1.0, self.weight)
        self.bounds = checked_bounds(self.bounds)
        self.spacing = None if self.spacing is None else np.array(self.spacing).tolist()
        self._idle = []
        self.value(np.zeros(self.shape))  # which checks the arguments

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_idle": []}

    def times(self, factor: float) -> ArrayTerm:
        """Return a new term that is `factor` times this one."""
        return replace(
            self,
            weight=_product(factor, self.weight),
            slope=None if self.slope is None else factor * self.slope,
            constant=factor * self.constant,
        )

    def plus(self, addend: Real | np.ndarray) -> ArrayTerm:
        """Return a new term with a number added, or the inner product with an array."""
        values = np.asanyarray(addend)
        if not np.isfinite(values).all():
            raise ValueError("what is added to a TotalVariation must be finite")
        if not values.ndim:
            return replace(self, constant=self.constant + float(values))
        slope = self._checked(values, "the added array")
        return replace(self, slope=slope.copy() if self.slope is None else self.slope + slope)

    def _checked(self, x: ArrayLike, name: str = "x") -> np.ndarray:
        """Return an argument as an array of floating point with the term's shape."""
        x = np.asanyarray(x)
        require_real(x, name, pairs=True)
        if np.ma.is_masked(x):
            raise ValueError(
                f"{name} has masked values, which TotalVariation does not take; fill them in"
            )
        if x.size != math.prod(self.shape) or x.shape not in (self.shape, (x.size,), (x.size, 1)):
            raise ValueError(f"{name} has shape {x.shape}, but must have {self.shape} or be flat")
        # Unlike an image, x has no full scale.
        dtype = precision(x.dtype) if x.dtype.kind in "biu" else x.dtype
        return np.asarray(x, dtype).reshape(self.shape)

    def _tilted(self, x: np.ndarray, step: float) -> np.ndarray:
        """Return x less `step` times the slope, in the precision of x."""
        if self.slope is None:
            return x
        # For a real x only the real part is in the inner product.
        slope = self.slope if np.iscomplexobj(x) else self.slope.real
        return (x - step * slope).astype(x.dtype, copy=False)

    @contextmanager
    def _workspace(self, x: np.ndarray) -> Iterator[Workspace]:
        """Lend the workspace that was last in use, or a new one, with `x` loaded."""
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = Workspace(self, x)
        if workspace.dtype != x.dtype:
            workspace = Workspace(self, x)
        try:
            workspace.call.load(x)
            yield workspace
        finally:
            self._idle.append(workspace)

    def value(self, x: ArrayLike) -> float:
        """Return the term at `x`."""
        x = self._checked(x)
        with self._workspace(x) as workspace:
            variation = term_at_data(workspace.model(1.0)) / workspace.volume
        linear = 0.0 if self.slope is None else np.vdot(self.slope, x).real
        return float(variation + linear + self.constant)

    def prox(self, x: ArrayLike, tau: ArrayLike, atol: float | None) -> Result:
        """Return the result whose u is the proximal point."""
        if np.size(tau) != 1:
            raise ValueError(f"tau must be one number, not {np.size(tau)}")
        step = checked_weight(np.ravel(tau)[0], "tau")
        x = self._tilted(self._checked(x), step)
        with self._workspace(x) as workspace:
            result = workspace.call.finish(workspace.solve(step, atol))
        if is_array(self.weight):
            result.weight = _product(step, self.weight)
        if np.may_share_memory(result.u, x):
            result.u = result.u.copy()
        return result

    def conjugate(self, y: ArrayLike) -> float:
        """Return the supremum over x of <y, x> less the term."""
        y = self._checked(y)
        y = self._tilted(y.astype(np.result_type(y, float)), 1.0)
        if not np.isfinite(y).all():
            raise ValueError("x holds NaN or infinity")
        if np.iscomplexobj(y):
            require_complex_model(L2, self.bounds)
        if not y.any():
            return 0.0 - self.constant
        bounds = checked_bounds(self.bounds)
        supremum = self._over_box if np.isfinite(bounds).all() else self._over_cone
        return supremum(y, *bounds) - self.constant

    def _over_box(self, y: np.ndarray, low: float, high: float) -> float:
        """Return the supremum. In a box, -y x is a weighted L1 distance from a corner."""
        corner = np.where(y > 0, high, low)
        # A channel without any weight would count as missing.
        data_weight = np.maximum(np.abs(y), 1e-12 * np.abs(y).max())
        request = self._side_request(corner, (low, high))
        call = loaded(replace(request, fidelity="l1", data_weight=data_weight))
        return float(np.vdot(y, corner) - call.solve().energy / math.prod(call.checked.spacing))

    def _over_cone(self, y: np.ndarray, low: float, high: float) -> float:
        """Return the supremum without a bound on some side: its value at the apex, or infinity.

        By Moreau's identity the proximal point of y, with the apex moved to 0, is how far y is
        from where the supremum is finite.
        """
        sides = [0.0 if math.isfinite(side) else side for side in (low, high)]
        call = loaded(self._side_request(y, sides))
        distance = np.linalg.norm(call.solve().u)
        # Twice what the gap allows where the distance is 0.
        if distance > 2 * math.sqrt(call.solver.options["rtol"]) * np.linalg.norm(y):
            return math.inf
        apex = next(filter(math.isfinite, (low, high)), 0.0)
        return apex * float(y.real.sum())

    def request(self, f: np.ndarray) -> Request:
        """Return the request to denoise `f` with this term."""
        return Request(
            f,
            self.weight,
            tv=self.tv,
            bounds=self.bounds,
            spacing=self.spacing,
            channel_axis=self.channel_axis,
            solver_parameters=self.solver_parameters,
            options_prefix=self.options_prefix,
        )

    def _side_request(self, f: np.ndarray, bounds: GivenBounds) -> Request:
        """Return a request for the default method, which takes any model, at the term's gap."""
        rtol = Solver(self.solver_parameters, self.options_prefix).options["rtol"]
        request = replace(self.request(f), bounds=bounds, rtol=rtol)
        return replace(request, solver_parameters=None, options_prefix=None, comm=None)


class Workspace:
    """The layout, the threads and the warm start of a `term`, for arrays of the type of `x`."""

    def __init__(self, term: ArrayTerm, x: np.ndarray) -> None:
        if x.dtype.kind == "c":
            require_complex_model(L2, term.bounds)
        self.dtype = x.dtype
        self.call = loaded(term.request(x))
        self.volume = math.prod(self.call.checked.spacing)
        self._problem = self.call.problem()
        self._map = ProximalMap(self.call.solver)
        self._tracker: Tracker | None = None
        self._first_tau = 1.0
        weakref.finalize(self, self.call.domain.team.close)

    def model(self, tau: float) -> SeparableModel:
        """Return the model of the proximal map at the loaded x."""
        return separable_model(replace(self._problem, f=self.call.f).scaled(tau))

    def solve(self, tau: float, atol: float | None) -> Solution:
        """Return the proximal point of the loaded x."""
        # A tracker that gives up, or is interrupted, is left halfway.
        tracker = self._tracker
        self._tracker = None
        if tracker is not None and atol is None:
            solution = self._follow(tracker, tau / self._first_tau)
            if solution is not None:
                self._tracker = tracker
                return solution
        model = self.model(tau)
        solution = self._map(model, atol)
        options = self.call.solver.options
        if options.are_usual and Tracker.suits(model, solution):
            self._tracker = Tracker(model, solution, options)
            self._first_tau = tau
        return solution

    def _follow(self, tracker: Tracker, factor: float) -> Solution | None:
        call = self.call
        last = self._map.solution
        assert last is not None
        if factor == tracker.factor and np.array_equal(call.f, self._map.f):
            record = Record(0, last.energy, last.gap, 0.0)
            return replace(last, u=last.u.copy(), iterations=0, history=[record])
        call.domain.team.size = call.solver.options.get("threads", default_threads())
        solution = tracker.follow(call.f, factor)
        if solution is not None:
            self._map.remember(call.f, solution)
        return solution


def _product(factor: float, weight: Weight) -> float | np.ndarray | Sequence[np.ndarray]:
    """Return `factor` times a weight, which may have an array for each axis, in new memory."""
    if not is_array(weight):
        return factor * checked_weight(weight)
    if isinstance(weight, list | tuple) and all(map(has_shape, weight)):
        return type(weight)(_array_product(factor, part) for part in weight)
    return _array_product(factor, weight)


def _array_product(factor: float, weight: object) -> np.ndarray:
    array = sliceable(weight, "weight")
    return factor * np.asanyarray(array[(slice(None),) * len(array.shape)])
