"""Shrink the residual of the dual constraint A* q + s = div p, at little cost to the bound."""

from collections.abc import Callable

import numpy as np

from ...domain.grid.sor import ProjectedSOR
from ...model.inverse.dual import Dual
from ...model.inverse.model import InverseModel
from ...model.units import rounded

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
        self, u: np.ndarray, q: Callable[[], np.ndarray], p: Callable[[], np.ndarray], rounds: int
    ) -> Dual:
        """Return a nearly feasible point, given functions that make the loop's multipliers."""
        dtype = u.dtype if self.rtol > _SINGLE_PRECISION_FLOOR else np.dtype(np.float64)
        u = u.astype(dtype, copy=False)
        dual, shrunk = self._repaired(
            u, q().astype(dtype, copy=False), p().astype(dtype, copy=False), rounds
        )
        if shrunk or not self.filters:
            return dual
        # A filter that is cut off, or meets a boundary or a mask, is not sure to be stable.
        self.filters = False
        del dual
        return self(u, q, p, rounds)

    def _repaired(
        self, u: np.ndarray, q: np.ndarray, p: np.ndarray, rounds: int
    ) -> tuple[Dual, bool]:
        """Return the point after the rounds, and whether their later half shrank the residual."""
        model = self.model
        A = model.A
        domain = model.domain
        space = domain.space
        term = model.term(u.dtype)
        gram = model.gram.astype(u.dtype) if isinstance(model.gram, np.ndarray) else model.gram
        sor = ProjectedSOR(domain, model.regulariser, model.bound(u.dtype), p)
        z = A(u)

        def residual(q: np.ndarray, pull: float, sweeps: int, factor: float = 1.0) -> np.ndarray:
            r = A.adjoint(q)
            space.pointwise(_pulled, (r,), (u, pull, r), domain.team)
            sor(r, factor, _scaled(model.box, pull), sweeps, r)
            space.pointwise(_released, (r,), (u, pull, r), domain.team)
            return r

        unit = rounded(model.div_scale) / model.spread()
        pulls = (unit * np.geomspace(_FIRST_PULL, _LAST_PULL * self.rtol, rounds)).tolist()
        ahead = q
        sizes = []
        for k, pull in enumerate(pulls):
            r = residual(ahead, pull, _SWEEPS)
            if k in (rounds // 3, rounds - 1):
                sizes.append(domain.dot(r, r))
            step = A.filtered(r, gram) if self.filters else None
            if step is None:
                step = A(r)
                step *= _STEP / gram
            del r
            step += ahead
            before = q
            q = term.ascend(step, z, pull / gram)
            beta = min(k / (k + 3), _MOST_MOMENTUM)
            ahead = step
            term.cells.space.pointwise(_extrapolated, (ahead,), (q, before, beta), domain.team)
            del before, step
        del z, ahead

        # A slightly wider bound lets the last residual through the faces that are at the bound.
        pull = 0.0 if model.box is None else pulls[-1]
        residual(q, pull, _LAST_SWEEPS, 1 + self.rtol / 10)
        p = sor.dual_field()
        s = None
        if (box := _scaled(model.box, pull)) is not None:
            domain.exchange_faces(p)
            s = pull * u - A.adjoint(q) + space.div(p)
            s -= np.clip(s, *box)
        return Dual(q, s, p), sizes[-1] <= sizes[0]


def _scaled(box: tuple[float, float] | None, factor: float) -> tuple[float, float] | None:
    return None if box is None else (factor * box[0], factor * box[1])


def _pulled(u: float, pull: float, adjoint: float) -> tuple[float]:
    return (pull * u - adjoint,)


def _released(u: float, pull: float, v: float) -> tuple[float]:
    return (v - pull * u,)


def _extrapolated(q: float, before: float, beta: float) -> tuple[float]:
    return (q + beta * (q - before),)
