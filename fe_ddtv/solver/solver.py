"""Options in, a `Solution` out."""

import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..citations import cite
from ..domain import Domain, Interface
from ..methods import METHODS, Method, declared_options, method_class
from ..model import Model
from ..options import Options
from ..parallel.communicator import is_first_rank
from ..parallel.petsc import event
from ..parallel.threads import default_threads
from ..result import ConvergenceError, ConvergenceWarning, sparse_field
from .listing import help_text, view
from .loop import OuterLoop
from .output import require_writable
from .solution import Solution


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
    warns
        Whether a solve that does not converge gives a `ConvergenceWarning`.
    gains
        None, or a list that carries the `gains` of `Progress` from one solve to the next.
    """

    warns = True
    gains: list[float] | None = None

    def __init__(
        self, parameters: Mapping[str, Any] | None, prefix: str | None, rtol: float | None = None
    ) -> None:
        keywords = {} if rtol is None else {"ddtv_rtol": rtol}
        self.options = Options(parameters, prefix, keywords, declared_options)
        if prefix is not None:
            self._obey_flags()
        self.kind = method_class(self.options["type"])
        self.halo = self.kind.halo(self.options)

    def _obey_flags(self) -> None:
        flags = self.options.flags
        if "help" in flags:
            _print_once(help_text(self.options.prefix, self.options.declared))
        for name in ("log_view", "options_left", "citations"):
            if str(flags.get(name, "no")).lower() not in ("no", "false", "off", "0"):
                self.options.petsc.start(f"-{name}")

    def solve(
        self, model: Model, u: np.ndarray | None = None, p: np.ndarray | None = None
    ) -> Solution:
        """Minimise `model` from `u` and `p`, by default the data and zero.

        Those are fields on the rank in the caller's units.
        """
        solution = self.minimise(model, u, p)
        storage = model.data.storage
        advice = f"out has type {storage.dtype}, which may be too coarse for that"
        self.report(solution, model.domain, advice if storage.narrows(model.dtype) else "")
        return solution

    def quietly(
        self, model: Model, u: np.ndarray | None, p: np.ndarray | None, **options: Any
    ) -> Solution:
        """Solve as a step of something else: on the gap, with these `options`, and in silence."""
        with self.options.replaced(stop="gap", monitor=False, view=False, **options):
            return self.minimise(model, u, p)

    def minimise(self, model: Model, u: np.ndarray | None, p: np.ndarray | None) -> Solution:
        """Solve without a `report`."""
        kind = self._method_for(model)
        domain, units = model.domain, model.units
        threads = 1 if domain.layout.comm else default_threads()
        domain.team.size = self.options.get("threads", threads)
        require_writable(self.options, domain.layout)
        run = OuterLoop(kind, model, self.options, self.gains)
        try:
            with event("Solve"):
                reason = run.solve(u, p if p is None or units.dual == 1 else p / units.dual)
            if self.options["view"]:
                view(self.options, domain)
        finally:
            domain.team.close()
            self.options.petsc.release()
        best, rtol = run.best, self.options["rtol"]
        met = reason in ("gap", "change", "callback")
        return Solution(
            u=units.outward(best.u, model.dtype),
            p=partial(np.multiply, best.p, units.dual, dtype=model.dtype),
            weight=model.given_weight,
            energy=best.energy * units.energy,
            gap=best.gap,
            iterations=run.iterations,
            converged=met or (self.options["stop"] == "none" and best.meets(rtol)),
            reason=reason,
            history=run.history,
            bulk_gap=best.bulk_gap,
            by_problem=model.by_problem(best),
            quantised_gap=model.quantised_gap(best),
            multipliers=run.multipliers and _as_faces(*run.multipliers, model),
        )

    def _method_for(self, model: Model) -> type[Method]:
        """Return the method, or for a model with an operator the outer loop around it."""
        if "operator" not in model.features or "operator" in self.kind.handles:
            self._refuse_unless_able(model)
            return self.kind
        from ..methods.inverse.loops import around
        from ..model.inverse.model import InverseModel

        assert isinstance(model, InverseModel)
        self._refuse_unless_able(model.denoising(model.default_start()))
        return around(self.kind, model, self.options)

    def objection(self, model: Model) -> str | None:
        """Return why the method cannot solve `model`, or None."""
        return self.kind.objection(model, self.options)

    def _refuse_unless_able(self, model: Model) -> None:
        if (reason := self.objection(model)) is not None:
            able = [n for n in METHODS if not method_class(n).objection(model, self.options)]
            raise ValueError(
                f"ddtv_type {self.options['type']} cannot solve this problem: {reason}. "
                f"Methods that can: {', '.join(able) or 'none'}"
            )

    def _cite_and_warn_of_unused(self, solution: Solution) -> None:
        """Cite what ran, and tell which options it had no use for."""
        options = self.options
        for citation in self.kind.citations(options):
            cite(citation)
        for name in ("converged_reason", "error_if_not_converged"):
            options.get(name, None)
        options.mark_used()
        # A warning and no error, so that the command line can replace a script's method.
        if solution.iterations and (unused := options.unused()):
            names = (options.consulted.get(name) for name in ("type", "sub_type"))
            what = " with ".join(getattr(name, "__name__", name) for name in names if name)
            message = f"{what} has no use for {', '.join(options.prefix + key for key in unused)}"
            warnings.warn(message, stacklevel=callers_level())

    def report(self, solution: Solution, domain: Domain, advice: str = "") -> None:
        """Say how a solve has ended if asked, and warn or raise if it failed, with any `advice`."""
        self._cite_and_warn_of_unused(solution)
        options, bulk_gap, name = self.options, solution.bulk_gap, "gap"
        if solution.residual is not None:
            name = "residual"
        outcome = "converged" if solution.converged else "did not converge"
        message = (
            f"{options.prefix}ddtv solve {outcome} due to {solution.reason} after "
            f"{solution.iterations} iterations, with {name} {getattr(solution, name):.3e}"
        )
        if options["converged_reason"] and domain.layout.rank == 0:
            print(f"  {message}", flush=True)
        # With ddtv_stop none, reaching max_it is expected.
        if solution.converged or (options["stop"] == "none" and solution.reason == "max_it"):
            return
        message += f" (ddtv_rtol is {options['rtol']:g})"
        if solution.gap <= options["rtol"] < bulk_gap:
            message += f"; without outliers and fixed costs the gap is {bulk_gap:.3e}"
        if solution.reason == "stalled" and advice:
            message += f"; {advice}"
        elif solution.reason == "stalled" and solution.u.dtype == np.float32:
            message += "; a float32 answer may be too coarse for that, so try float64 data"
        if solution.reason == "stalled" and name == "residual":
            message += "; check the derivative with taylor_test, and the PDE solver's tolerance"
        if options["error_if_not_converged"]:
            raise ConvergenceError(message)
        if self.warns:
            warnings.warn(message, ConvergenceWarning, stacklevel=callers_level())


def _as_faces(interface: Interface, values: np.ndarray, model: Model) -> Callable[[], np.ndarray]:
    """Return a function that makes a face field of an interface vector of values of -u."""
    values, shape = -model.units.outward(-values, model.dtype), model.domain.space.face_shape
    return partial(sparse_field, shape, interface.index(shape), values)


@cache
def _print_once(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def callers_level() -> int:
    """Return the ``stacklevel`` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(str(Path(__file__).parents[1])):
        frame, level = frame.f_back, level + 1
    return level
