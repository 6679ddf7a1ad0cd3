"""Options in, a `Result` out."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .methods import METHODS, method_class
from .model import Model
from .options import Options
from .outer_loop import OuterLoop
from .parallel import available_cores, event
from .result import ConvergenceError, ConvergenceWarning, Result


class Solver:
    """Runs the method that the options name on a `Model`, for arrays and Functions alike.

    Parameters
    ----------
    parameters, prefix
        ``solver_parameters`` and ``options_prefix``.
    rtol
        Replaces ``ddtv_rtol`` of `parameters`.

    Attributes
    ----------
    halo
        The halo that the model's domain must have.
    """

    def __init__(
        self, parameters: Mapping[str, Any] | None, prefix: str | None, rtol: float | None = None
    ) -> None:
        self.options = Options(parameters, prefix, {} if rtol is None else {"ddtv_rtol": rtol})
        self.kind = method_class(self.options["type"])
        self.halo = self.kind.halo(self.options)

    def solve(
        self, model: Model, u: np.ndarray | None = None, p: np.ndarray | None = None
    ) -> Result:
        """Minimise `model` from `u` and `p`, by default the data and zero.

        Those, and the result's `u` and `p`, are fields on the rank in the caller's units.
        """
        self._refuse_unless_able(model)
        domain, units = model.domain, model.units
        domain.team.size = self.options.get(
            "threads", 1 if domain.layout.comm else available_cores()
        )
        run = OuterLoop(self.kind, model, self.options)
        try:
            with event("Solve"):
                reason = run.solve(model.start(u), None if p is None else p / units.dual)
        finally:
            domain.team.close()
        best, rtol = run.best, self.options["rtol"]
        met = reason in ("gap", "change", "callback")
        result = Result(
            u=units.outward(best.u, model.dtype),
            _p=partial(np.multiply, best.p, units.dual, dtype=model.dtype),
            weight=model.given_weight,
            energy=best.energy * units.energy,
            gap=best.gap,
            iterations=run.iterations,
            converged=met or (self.options["stop"] == "none" and best.gap <= rtol),
            reason=reason,
            history=run.history,
        )
        self._report(result, model)
        return result

    def _refuse_unless_able(self, model: Model) -> None:
        reason = self.kind.objection(model, self.options)
        if reason is not None:
            able = [n for n in METHODS if not method_class(n).objection(model, self.options)]
            raise ValueError(
                f"ddtv_type {self.options['type']} cannot solve this problem: {reason}. "
                f"Methods that can: {', '.join(able) or 'none'}"
            )

    def _report(self, result: Result, model: Model) -> None:
        options = self.options
        outcome = "converged" if result.converged else "did not converge"
        message = (
            f"{options.prefix}ddtv solve {outcome} due to {result.reason} after "
            f"{result.iterations} iterations, with gap {result.gap:.3e}"
        )
        if options["converged_reason"] and model.domain.layout.rank == 0:
            print(f"  {message}", flush=True)
        # Who asks for no stopping test has asked for exactly this many iterations.
        if result.converged or (options["stop"] == "none" and result.reason == "max_it"):
            return
        message += f" (ddtv_rtol is {options['rtol']:g})"
        if result.reason == "stalled" and model.dtype == np.float32:
            message += "; a float32 answer may be too coarse for that, so try float64 data"
        if options["error_if_not_converged"]:
            raise ConvergenceError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """Return the ``stacklevel`` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(str(Path(__file__).parent)):
        frame, level = frame.f_back, level + 1
    return level
