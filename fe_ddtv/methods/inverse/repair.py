"""Shrink the residual of the dual constraint A* q + s = div p, at little cost to the bound."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...domain.grid.sor import ProjectedSOR
from ...model.inverse.dual import Dual
from ...model.inverse.model import InverseModel
from ...model.operator import Gram
from ...model.units import rounded
from .scaling import Scaling

# The sweeps of a round, and those after the last round.
_SWEEPS = 8
_LAST_SWEEPS = 16
# The first pull, as div p over the spread of u, and the last one as a share of the tolerance.
_FIRST_PULL = 0.1
_LAST_PULL = 0.02
# The plain step, in units of the step that is sure to descend. Momentum is stable up to 4 / 3.
_STEP = 1.3
# FISTA's momentum is capped, since the problem changes from round to round.
_MOST_MOMENTUM = 0.8
# Below this tolerance the rounding of float32 would limit the proof.
_SINGLE_PRECISION_FLOOR = 5e-5


class Repair:
    """Ascends on the dual of the model plus (pull / 2) |v - u|², as the pull fades.

    That dual has no constraint, but the penalty |r|² / (2 pull) on the residual
    r = div p - A* q - s. The answer u tells p and s where to stay at their bounds. A round is::

        (p, s) = some sweeps of projected SOR for a fixed q
        q = prox of F*, at q + a step along r, with momentum

    A blur filters the step, so that q takes up even the frequencies that the blur weakens.

    Parameters
    ----------
    model
        What is minimised.
    rtol
        The gap that is to be proved.

    Attributes
    ----------
    filters
        Whether the step is filtered, if the operator can do that.
    """

    def __init__(self, model: InverseModel, rtol: float) -> None:
        self.model = model
        self.rtol = min(max(rtol, 1e-14), 1e-3)
        self.filters = True

    def __call__(
        self,
        u: np.ndarray,
        q: Callable[[], np.ndarray],
        p: Callable[[], np.ndarray],
        scaling: Scaling,
        rounds: int,
    ) -> Dual:
        """Return a nearly feasible point, given functions that make the loop's multipliers."""
        dtype = u.dtype if self.rtol > _SINGLE_PRECISION_FLOOR else np.dtype(np.float64)
        self.filters &= scaling.steps is None
        unit = rounded(self.model.div_scale) / self.model.estimates.spread
        pulls = (unit * np.geomspace(_FIRST_PULL, _LAST_PULL * self.rtol, rounds)).tolist()
        while True:
            residual = _Residual(self.model, u.astype(dtype, copy=False), p(), scaling.steps)
            last, shrunk = self._ascend(
                residual, q().astype(dtype, copy=False), scaling.gram, pulls
            )
            if shrunk or not self.filters:
                return residual.dual_point(last, pulls[-1], 1 + self.rtol / 10)
            # A filter that is cut off, or meets a boundary or a mask, is not sure to be stable.
            self.filters = False
            del residual, last

    def _ascend(
        self, residual: _Residual, q: np.ndarray, gram: Gram, pulls: list[float]
    ) -> tuple[np.ndarray, bool]:
        """Return q after a round for each pull, and whether the later ones shrank the residual."""
        A = self.model.A
        domain = self.model.domain
        term = self.model.term(q.dtype)
        z = A(residual.u)
        ahead = q
        sizes = []
        for k, pull in enumerate(pulls):
            r = residual(ahead, pull, _SWEEPS)
            if k in (len(pulls) // 3, len(pulls) - 1):
                sizes.append(domain.dot(r, r))
            step = A.filtered(r, gram) if self.filters else None
            if step is None:
                step = A(r)
                step *= _STEP / gram
            del r
            step += ahead
            before = q
            q = term.ascend(step, z, pull, gram)
            beta = min(k / (k + 3), _MOST_MOMENTUM)
            term.cells.space.pointwise(_extrapolated, (step,), (q, before, beta), domain.team)
            ahead = step
            del before
        return q, sizes[-1] <= sizes[0]


class _Residual:
    """Finds the p and s that suit a q best, each time from the p before."""

    def __init__(
        self, model: InverseModel, u: np.ndarray, p: np.ndarray, steps: np.ndarray | None
    ) -> None:
        self.model = model
        self.u = u
        self._steps = 1.0 if steps is None else steps
        bound = model.bound(u.dtype)
        self._sor = ProjectedSOR(
            model.domain, model.regulariser, bound, p.astype(u.dtype, copy=False)
        )
        if steps is not None:
            self._sor.use_steps(steps)

    def __call__(self, q: np.ndarray, pull: float, sweeps: int, factor: float = 1.0) -> np.ndarray:
        """Return r times the steps after some sweeps, with `factor` times the bound on p."""
        domain = self.model.domain
        r = self.model.A.adjoint(q)
        domain.space.pointwise(_pulled, (r,), (self.u, pull, self._steps, r), domain.team)
        self._sor(r, factor, _scaled(self.model.box, pull), sweeps, r)
        domain.space.pointwise(_released, (r,), (self.u, pull, r), domain.team)
        return r

    def dual_point(self, q: np.ndarray, pull: float, factor: float) -> Dual:
        """Return q with its p and s. A `factor` above 1 lets the residual through any face."""
        model = self.model
        # Only the bounds still need the pull, to tell where u meets them.
        self(q, pull if model.box else 0.0, _LAST_SWEEPS, factor)
        p = self._sor.dual_field()
        del self._sor
        if (box := _scaled(model.box, pull)) is None:
            return Dual(q, None, p)
        # s can be far larger than div p, so float32 would leave too large a residual.
        model.domain.exchange_faces(p)
        s = model.A.adjoint(q.astype(np.float64))
        np.subtract(model.domain.space.div(p, np.empty_like(s)), s, out=s)
        v = pull * self.u + self._steps * s.astype(q.dtype)
        s *= np.where(s > 0, v > box[1], v < box[0])
        return Dual(q, s, p)


def _scaled(box: tuple[float, float] | None, factor: float) -> tuple[float, float] | None:
    return None if box is None else (factor * box[0], factor * box[1])


def _pulled(u: float, pull: float, step: float, adjoint: float) -> tuple[float]:
    return (pull * u - step * adjoint,)


def _released(u: float, pull: float, v: float) -> tuple[float]:
    return (v - pull * u,)


def _extrapolated(q: float, before: float, beta: float) -> tuple[float]:
    return (q + beta * (q - before),)
