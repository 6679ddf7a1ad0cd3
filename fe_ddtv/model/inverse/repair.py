"""Turn a nearly feasible dual point of an `InverseModel` into a feasible one, losing little.

The constraint is A* q + s = div p, with each of the three in its own set. Adding to p a flux whose
divergence is the residual, and scaling all three back into their sets, gives a feasible point at
once. But it loses as large a share of the bound as the worst face exceeds the weight. So the
residual is first shrunk within the sets: q takes up its low frequencies, and p its high ones.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike

from ...domain import GridDomain
from ..checks import extremes
from ..model import Model
from ..operator import Gram, Operator
from .constants import Constants
from .terms import DataSpaceTerm, ratio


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


class DualConstraint:
    """A* q + s = div p, for an operator with A A* <= `gram` and the fidelity's `term` by type.

    Attributes
    ----------
    constants
        What A makes of the constants.
    """

    def __init__(
        self,
        model: Model,
        A: Operator,
        gram: Gram,
        term: Callable[[np.dtype | type], DataSpaceTerm],
    ) -> None:
        self.domain = cast(GridDomain, model.domain)
        self.A = A
        self.gram = gram
        self.term = term
        self.model = weakref.proxy(model)
        norm = math.sqrt(A.data_domain.layout.max(np.max(gram)))
        self.constants = Constants(A, term(np.float64).c, norm)

    def feasible(self, dual: Dual) -> Dual:
        """Return a feasible point near `dual`."""
        model = self.model
        domain = self.domain
        A = self.A
        term = self.term(np.float64)
        q, s, p = self.repaired(dual, ()).astype(np.float64)
        q *= term.c > 0
        if s is not None and self.constants.some_removed:
            # q cannot take up the mean of s, so its two signs must balance.
            below, above = (domain.means(np.maximum(sign * s, 0)) for sign in (-1, 1))
            s *= ratio(np.minimum(below, above) + 0 * s, np.where(s > 0, above, below))
        extra = 0.0 if s is None else s
        # Every divergence has mean zero. A second pass removes what a weak constant's large
        # multiple leaves of the others in rounding.
        for _ in range(2 if self.constants.some_weak else 1):
            constant = self.constants.with_means(A.adjoint(q) + extra)
            q -= term.c * A(self.constants.field(constant))
        p += flux_of(domain, A.adjoint(q) + extra - domain.space.div(p))
        domain.exchange_faces(p)
        R = model.regulariser
        excess = model.extremes(ratio(R.dual_norms(p), R.radii(model.bound(np.float64))))[1]
        excess = max(excess, extremes(A.data_domain, term.excess(q))[1])
        scale = 1 / max(excess * (1 + 1e-15), 1.0)
        q *= scale
        p *= scale
        return Dual(q, s if s is None else s * scale, p)

    def repaired(self, dual: Dual, momentum: Iterable[float]) -> Dual:
        """Minimise |A* q + s - div p|² within the sets, by FISTA steps with this `momentum`."""
        model = self.model
        domain = self.domain
        A = self.A
        dtype = dual.q.dtype
        space = domain.space
        term = self.term(dtype)
        objective = model.objective(dtype)
        # The three step sizes share the stability limit. Where the data counts less, q moves less.
        q_step = np.asarray(
            0.4 / self.gram * np.minimum(term.c / model.data.typical_weight, 1), dtype
        )
        q = term.confine(dual.q.copy())
        s = dual.s
        p = space.faces(dtype, dual.p)
        model.project(p)
        domain.exchange_faces(p)
        q_ahead = q
        s_ahead = s
        p_ahead = space.faces(dtype, p)
        if s is not None:
            signs = np.array([np.where(s < 0, -np.inf, 0), np.where(s > 0, np.inf, 0)], dtype)
        residual = space.div(p)
        for beta in momentum:
            residual -= A.adjoint(q_ahead) if s_ahead is None else A.adjoint(q_ahead) + s_ahead
            previous = q
            q = term.confine(q_ahead + q_step * A(residual))
            q_ahead = q + beta * (q - previous)
            if s is not None and s_ahead is not None:
                previous = s
                s = np.clip(s_ahead + 0.1 * residual, *signs)
                s_ahead = s + beta * (s - previous)
            # This steps along the gradient of `residual`, and leaves div p_ahead in its place.
            schedule = np.array([[0.75 / space.norm2, 1.0, beta, 0.0]])
            space.sweep(objective, (residual, residual, p, p_ahead), schedule, domain.team)
        domain.exchange_faces(p)
        return Dual(q, s, p)


def flux_of(domain: GridDomain, source: np.ndarray) -> np.ndarray:
    """Return, on this rank's own faces, a field whose divergence is `source`, which has mean zero.

    Running sums along the last axis carry all but each line's mean. The means are carried likewise
    along the axis before, and so on. Ranks exchange only the sums of their pieces of the lines.
    """
    space = domain.space
    box = domain.box
    flux = space.faces()
    source = source[:, *domain.owned]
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
        flux[axis][:, *domain.owned] = space.spacing[axis] * running.reshape(shape)
        source = means
    space.close(flux)
    return flux
