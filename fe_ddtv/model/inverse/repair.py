"""Turn a nearly feasible dual point of an `InverseModel` into a feasible one, losing little.

The constraint is A* q + s = div p, with each of the three in its own set. Adding to p a flux whose
divergence is the residual, and scaling all three back into their sets, gives a feasible point at
once. But it loses as large a share of the bound as the worst face exceeds the weight. So the
residual is first shrunk within the sets: q takes up its low frequencies, and p its high ones.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike

from ...domain import GridDomain
from ..model import Model


class Dual(NamedTuple):
    """The multipliers of the fidelity, of the bounds (None without any), and of the variation.

    They are feasible if each lies in its own set and A* q + s = div p.
    """

    q: np.ndarray
    s: np.ndarray | None
    p: np.ndarray

    def astype(self, dtype: DTypeLike) -> Dual:
        """Return a copy in another precision."""
        s = None if self.s is None else self.s.astype(dtype)
        return Dual(self.q.astype(dtype), s, self.p.astype(dtype))


class DualConstraint(NamedTuple):
    """A* q + s = div p in a model with the data weight `c`, A 1 = `ones` and A A* <= `gram`."""

    model: Model
    A: Any
    c: Any
    ones: np.ndarray
    gram: np.ndarray

    def feasible(self, dual: Dual) -> Dual:
        """Return a feasible point near `dual`."""
        model, A, c, ones = self.model, self.A, self.c, self.ones
        domain, R = cast(GridDomain, model.domain), model.regulariser
        q, s, p = self.repaired(dual, ()).astype(np.float64)
        q *= c > 0
        extra = np.zeros_like(q) if s is None else s
        # Every divergence has mean zero.
        q -= domain.means(q * ones + extra) / domain.means(c * ones * ones) * c * ones
        p += flux_of(domain, A.adjoint(q) + extra - domain.space.div(p))
        domain.exchange_faces(p)
        excess = model.extremes(_ratio(R.norms(p), R.radii(model.bound(np.float64))))[1]
        if not model.data.quadratic:
            excess = max(excess, model.extremes(_ratio(np.abs(q), c))[1])
        scale = 1 / max(excess * (1 + 1e-15), 1.0)
        return Dual(q * scale, s if s is None else s * scale, p * scale)

    def repaired(self, dual: Dual, momentum: Iterable[float]) -> Dual:
        """Minimise |A* q + s - div p|² within the sets, by FISTA steps with this `momentum`."""
        model, A, dtype = self.model, self.A, dual.q.dtype
        domain, space = model.domain, model.domain.space
        c, objective = np.asarray(self.c, dtype), model.objective(dtype)
        # The three step sizes share the stability limit. Where the data counts less, q moves less.
        q_step = (0.4 / self.gram).astype(dtype)
        if c.ndim:
            q_step *= np.minimum(c / model.data.typical_weight, 1)
        q, s, p = dual.q.copy(), dual.s, space.faces(dtype, dual.p)
        model.project(p)
        domain.exchange_faces(p)
        q_ahead, s_ahead, p_ahead = q, s, space.faces(dtype, p)
        if s is not None:
            signs = np.array([np.where(s < 0, -np.inf, 0), np.where(s > 0, np.inf, 0)], dtype)
        residual = space.div(p)
        for beta in momentum:
            residual -= A.adjoint(q_ahead) if s_ahead is None else A.adjoint(q_ahead) + s_ahead
            q, previous = q_ahead + q_step * A(residual), q
            if not model.data.quadratic:
                np.clip(q, -c, c, out=q)
            q_ahead = q + beta * (q - previous)
            if s is not None and s_ahead is not None:
                s, previous = np.clip(s_ahead + 0.1 * residual, *signs), s
                s_ahead = s + beta * (s - previous)
            # This steps along the gradient of `residual`, and leaves div p_ahead in its place.
            schedule = np.array([[0.75 / space.norm2, 1.0, beta, 0.0]])
            space.sweep(objective, (residual, residual, p, p_ahead), schedule, domain.team)
        domain.exchange_faces(p)
        return Dual(q if model.data.quadratic else np.clip(q, -c, c), s, p)


def _ratio(size: np.ndarray, bound: np.ndarray | float) -> np.ndarray:
    return np.divide(size, bound, out=np.zeros_like(size), where=size != 0)


def flux_of(domain: GridDomain, source: np.ndarray) -> np.ndarray:
    """Return, on this rank's own faces, a field whose divergence is `source`, which has mean zero.

    Running sums along the last axis carry all but each line's mean. The means are carried likewise
    along the axis before, and so on. Ranks exchange only the sums of their pieces of the lines.
    """
    space, box = domain.space, domain.box
    flux, source = space.faces(), source[(..., *domain.owned)]
    place = np.unravel_index(domain.layout.rank, domain.process_grid)
    for axis in reversed(range(len(box))):
        pieces = np.zeros((domain.process_grid[axis], len(source), *domain.shape[:axis]))
        lines = (slice(None), slice(None), *box[:axis])
        # Ranks that differ only along later axes hold the same means, so only one contributes.
        if not any(place[axis + 1 :]):
            pieces[lines][place[axis]] = source.sum(axis=-1)
        pieces = domain.layout.sum(pieces)[lines]
        means = pieces.sum(axis=0) / domain.shape[axis]
        before = pieces[: place[axis]].sum(axis=0) - box[axis].start * means
        running = np.cumsum(source - means[..., None], axis=-1) + before[..., None]
        shape = running.shape + (1,) * (len(box) - axis - 1)
        flux[axis][(..., *domain.owned)] = space.spacing[axis] * running.reshape(shape)
        source = means
    space.close(flux)
    return flux
