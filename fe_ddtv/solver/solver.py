"""Options in, a `Solution` out."""

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path

import numpy as np

from ..citations import cite
from ..domain import Domain, Interface
from ..methods import METHODS, Method, declared_options, method_class
from ..methods.run import MethodRun
from ..model import Model
from ..options import Options
from ..parallel.communicator import is_first_rank
from ..parallel.petsc import event
from ..parallel.threads import default_threads
from ..result import ConvergenceError, ConvergenceWarning, MisfitRecord, sparse_field
from .listing import help_text, view
from .loop import OuterLoop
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
    keeps
        Whether more solves will follow on the same domain. A method that can take their data then
        stays set up in between.
    """

    warns = True
    keeps = False

    def __init__(
        self, parameters: Mapping[str, object] | None, prefix: str | None, rtol: float | None = None
    ) -> None:
        keywords = {} if rtol is None else {"ddtv_rtol": rtol}
        self.options = Options(parameters, prefix, keywords, declared_options)
        if prefix is not None:
            self._obey_flags()
        self.kind = method_class(self.options["type"])
        self.halo = self.kind.halo(self.options)
        self._run: MethodRun | None = None

    def _obey_flags(self) -> None:
        flags = self.options.flags
        if "help" in flags:
            _print_once(help_text(self.options.prefix, self.options.declared))
        for name in ("log_view", "options_left", "citations"):
            if name in flags and str(flags[name]).lower() not in ("no", "false", "off", "0"):
                self.options.petsc.start(f"-{name}")

    def solve(
        self, model: Model, u: np.ndarray | None = None, p: np.ndarray | None = None
    ) -> Solution:
        """Minimise `model` from `u` and `p`, by default the data and zero.

        Both are fields on the rank, in the caller's units.
        """
        solution = self.minimise(model, u, p)
        storage = model.data.storage
        advice = ""
        if storage.narrows(model.dtype):
            advice = f"out has type {storage.dtype}, which may be too coarse for that"
        if not model.proves:
            advice = "the approximate adjoint may be too far from the true one for this weight"
        self.report(solution, model.domain, advice)
        return solution

    def quietly(
        self,
        model: Model,
        u: np.ndarray | None,
        p: np.ndarray | None,
        rtol: float,
        max_it: int | None,
    ) -> Solution:
        """Solve as a step of something else: in silence, and to a gap of `rtol`."""
        with self.options.replaced(stop="gap", monitor=False, view=False, rtol=rtol, max_it=max_it):
            return self.minimise(model, u, p)

    def minimise(self, model: Model, u: np.ndarray | None, p: np.ndarray | None) -> Solution:
        """Solve without a `report`."""
        kind = self._method_for(model)
        if self._run is None or self._run.kind is not kind:
            self._run = MethodRun(kind, self.options)
        domain = model.domain
        self.give_threads(domain)
        if p is not None and model.units.dual != 1:
            p = p / model.units.dual
        loop = OuterLoop(self._run, model)
        try:
            with event("Solve"):
                reason = loop.solve(u, p, self.keeps)
            if self.options["view"]:
                view(self.options, domain)
        finally:
            domain.team.close()
            self.options.petsc.release()
        return _solution(loop, reason)

    def give_threads(self, domain: Domain) -> None:
        """Let a domain use the threads that the options allow."""
        threads = 1 if domain.layout.comm else default_threads()
        domain.team.size = self.options.get("threads", threads)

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
        reason = self.objection(model)
        if reason is None:
            return
        able = [name for name in METHODS if not method_class(name).objection(model, self.options)]
        raise ValueError(
            f"ddtv_type {self.options['type']} cannot solve this problem: {reason}. "
            f"Methods that can: {', '.join(able) or 'none'}"
        )

    def report(self, solution: Solution, domain: Domain, advice: str = "") -> None:
        """Say how a solve has ended if asked to, and warn or raise if the solve failed.

        The message of a stall ends with `advice`.
        """
        options = self.options
        for citation in self.kind.citations(options):
            cite(citation)
        shows_reason = options["converged_reason"]
        raises = options["error_if_not_converged"]
        options.mark_used()
        if solution.iterations:
            self._warn_of_unused()
        if shows_reason and domain.layout.rank == 0:
            print(f"  {self._outcome(solution)}", flush=True)
        # With ddtv_stop none, reaching max_it is expected.
        if solution.converged or (options["stop"] == "none" and solution.reason == "max_it"):
            return
        message = self._failure(solution, advice)
        if raises:
            raise ConvergenceError(message)
        if self.warns:
            warnings.warn(message, ConvergenceWarning, stacklevel=callers_level())

    def _warn_of_unused(self) -> None:
        # It is no error, so that the command line can replace a script's method.
        options = self.options
        unused = options.unused()
        if not unused:
            return
        chosen = [options.consulted.get(name) for name in ("type", "sub_type")]
        what = " with ".join(getattr(kind, "__name__", str(kind)) for kind in chosen if kind)
        keys = ", ".join(options.prefix + key for key in unused)
        warnings.warn(f"{what} has no use for {keys}", stacklevel=callers_level())

    def _outcome(self, solution: Solution) -> str:
        outcome = "converged" if solution.converged else "did not converge"
        if solution.residual is None:
            measure = f"gap {solution.gap:.3e}"
        else:
            measure = f"residual {solution.residual:.3e}"
        return (
            f"{self.options.prefix}ddtv solve {outcome} due to {solution.reason} after "
            f"{solution.iterations} iterations, with {measure}"
        )

    def _failure(self, solution: Solution, advice: str) -> str:
        rtol = self.options["rtol"]
        parts = [f"{self._outcome(solution)} (ddtv_rtol is {rtol:g})"]
        if solution.gap <= rtol < solution.bulk_gap:
            parts.append(f"without outliers and fixed costs the gap is {solution.bulk_gap:.3e}")
        if solution.reason == "diverged" and advice and solution.residual is not None:
            parts.append(advice)
        if solution.reason == "stalled":
            if advice:
                parts.append(advice)
            elif solution.u.dtype == np.float32:
                parts.append("a float32 answer may be too coarse for that, so try float64 data")
            if isinstance(solution.history[-1], MisfitRecord):
                parts.append(
                    "check the derivative with taylor_test, and the PDE solver's tolerance"
                )
        return "; ".join(parts)


def _solution(loop: OuterLoop, reason: str) -> Solution:
    """Return the answer of a loop that has ended, in the caller's units."""
    model = loop.model
    units = model.units
    best = loop.best
    met_a_test = reason in ("gap", "residual", "change", "callback")
    return Solution(
        u=units.outward(best.u, model.dtype),
        p=partial(np.multiply, best.p, units.dual, dtype=model.dtype),
        weight=model.given_weight,
        energy=best.energy * units.energy,
        gap=best.gap if model.proves else math.inf,
        residual=None if model.proves else best.gap,
        iterations=loop.driver.iterations,
        converged=met_a_test or (loop.stop == "none" and best.meets(loop.rtol)),
        reason=reason,
        history=loop.driver.history,
        bulk_gap=best.bulk_gap,
        by_problem=model.by_problem(best),
        quantised_gap=model.quantised_gap(best),
        multipliers=None if loop.multipliers is None else _as_faces(*loop.multipliers, model),
    )


def _as_faces(interface: Interface, values: np.ndarray, model: Model) -> Callable[[], np.ndarray]:
    """Return a function that makes a face field of an interface vector of values of -u."""
    values = -model.units.outward(-values, model.dtype)
    shape = model.domain.space.face_shape
    return partial(sparse_field, shape, interface.index(shape), values)


@cache
def _print_once(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def callers_level() -> int:
    """Return the ``stacklevel`` of the first frame outside this package."""
    package = str(Path(__file__).parents[1])
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    return level
