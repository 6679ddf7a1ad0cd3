"""The total variation of arrays as a term of its own."""

from __future__ import annotations

import math
import weakref
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from ..model import SeparableModel
from ..model.bounds import checked_bounds
from ..model.checks import checked_weight
from ..model.fidelity import L2
from ..parallel.threads import default_threads
from ..problems.proximal import ProximalMap, scaled, term_at_data
from ..problems.restoration import restoration_model
from ..problems.tracking import Tracker
from ..result import Result
from .blocks import precision
from .call import ArrayCall, require_complex_model
from .checks import checked_shape


class ArrayTerm:
    """What `TotalVariation` is on arrays. The arguments are that class's."""

    _tau: float

    def __init__(
        self,
        shape: Any,
        weight: Any,
        bounds: Any,
        solver: Mapping[str, Any],
        tv: str | None,
        spacing: Any,
        channel_axis: int | None,
    ) -> None:
        self.shape, self.weight, self.tv = checked_shape(shape), weight, tv or "anisotropic"
        self.bounds, self.dtype = checked_bounds(bounds), np.dtype(bool)
        self._layout = {"spacing": spacing, "channel_axis": channel_axis, **solver}
        self._load(np.zeros(self.shape))
        self._model(1.0)

    def _load(self, x: Any) -> None:
        """Read `x`. One of another type than the last starts anew."""
        if x.size != math.prod(self.shape) or x.shape not in (self.shape, (x.size,), (x.size, 1)):
            raise ValueError(f"x has shape {x.shape}, but must have {self.shape} or be flat")
        # Unlike an image, x has no full scale.
        x = (x if x.dtype.kind not in "biu" else x.astype(precision(x.dtype))).reshape(self.shape)
        if x.dtype != self.dtype:
            if x.dtype.kind == "c":
                require_complex_model(L2, self.bounds)
            self.call = call = ArrayCall(x, rtol=None, initial=None, **self._layout)
            self._fields = call.weights(self.weight, self.tv)
            self._map, self.dtype = ProximalMap(call.solver), x.dtype
            self._tracker: Tracker | None = None
            weakref.finalize(self, call.domain.team.close)
        self.call.load(x)

    def _model(self, tau: float) -> SeparableModel:
        call, fields = self.call, scaled(self._fields, tau)
        model = restoration_model(
            call.domain, call.f, tv=self.tv, bounds=self.bounds, paired=call.paired, **fields
        )
        return cast(SeparableModel, model)

    def value(self, x: Any) -> float:
        """Return the term at `x`."""
        self._load(np.asarray(x))
        return term_at_data(self._model(1.0))

    def prox(self, x: Any, tau: Any, atol: float | None) -> Result:
        """Return the result whose u is the proximal point."""
        if np.size(tau) != 1:
            raise ValueError(f"tau must be one number, not {np.size(tau)}")
        self._load(np.asarray(x))
        call, tau, solution = self.call, checked_weight(np.ravel(tau)[0], "tau"), None
        options = call.solver.options
        if self._tracker is not None and atol is None:
            call.domain.team.size = options.get("threads", default_threads())
            solution = self._tracker.follow(call.f, tau / self._tau)
        if solution is not None:
            self._map.previous = self._tracker.problem.g, solution  # type: ignore[union-attr]
        else:
            model, self._tau, self._tracker = self._model(tau), tau, None
            solution = self._map(model, atol)
            if options.are_usual and Tracker.suits(model, solution):
                self._tracker = Tracker(model, solution, options)
        return call.finish(solution)
