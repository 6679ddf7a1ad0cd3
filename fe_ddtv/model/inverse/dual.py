"""A dual point of an `InverseModel`, and the way to make any such point feasible.

The constraint is A* q + s = div p, with each of the three in its own set. Adding to p a flux whose
divergence is the residual, and scaling all three back into their sets, gives a feasible point at
once. But it loses as large a share of the bound as the worst face exceeds the weight. So a method
first shrinks the residual, as `methods.inverse.repair` does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...domain import GridDomain
from ...regularisers import Bound, Regulariser
from ..checks import is_field
from ..pieces import slabs
from .constants import Constants
from .terms import DataSpaceTerm, ratio


class Dual(NamedTuple):
    """The multipliers of the fidelity, of the bounds (None without any), and of the variation.

    They are feasible if each lies in its own set and A* q + s = div p.
    """

    q: np.ndarray
    s: np.ndarray | None
    p: np.ndarray


def feasible(
    dual: Dual, constants: Constants, term: DataSpaceTerm, regulariser: Regulariser, bound: Bound
) -> Dual:
    """Return a feasible point near `dual`, in float64. The operator is that of the `constants`."""
    A = constants.A
    domain = A.domain
    q, s = _with_mean_zero(dual, constants, term)
    residual = A.adjoint(q)
    if s is not None:
        residual += s
    p = domain.space.faces(values=dual.p)
    domain.exchange_faces(p)
    residual -= domain.space.div(p)
    add_flux(domain, residual, p)
    del residual
    domain.exchange_faces(p)

    radii = regulariser.radii(bound)
    excesses = [term.excess(q[at], at).max() for at in slabs(A.data_domain)]
    for at in slabs(domain):
        radius = radii[:, *at] if is_field(radii) else radii
        excesses.append(ratio(regulariser.dual_norms(p[:, *at]), radius).max())
    scale = 1 / max(domain.layout.max(np.max(excesses)) * (1 + 1e-15), 1.0)
    for field in (q, s, p):
        if field is not None:
            field *= scale
    return Dual(q, s, p)


def _with_mean_zero(
    dual: Dual, constants: Constants, term: DataSpaceTerm
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return q and s in float64, changed so that A* q + s has mean zero, as any divergence has."""
    domain = constants.A.domain
    q = term.confine(dual.q.astype(np.float64))
    if term.c.ndim:
        q *= term.c > 0
    s = None if dual.s is None else dual.s.astype(np.float64)
    if s is not None and constants.some_removed:
        # q cannot take up the mean of s, so its two signs must balance.
        below, above = (domain.means(np.maximum(sign * s, 0)) for sign in (-1, 1))
        s *= ratio(np.minimum(below, above) + 0 * s, np.where(s > 0, above, below))
    means_of_s = 0.0 if s is None else domain.means(s).ravel()
    # A second pass removes what a weak constant's large multiple leaves of the others in rounding.
    for _ in range(2 if constants.some_weak else 1):
        constant = constants.with_means(constants.adjoint_means(q) + means_of_s)
        q -= term.c * constants.image(constant)
    return q, s


def add_flux(domain: GridDomain, source: np.ndarray, p: np.ndarray) -> None:
    """Add to p, on this rank's faces, a field whose divergence is `source`, which has mean zero.

    Running sums along the last axis carry all but each line's mean. The means are carried likewise
    along the axis before, and so on. Only the ranks that share a line exchange the sums of their
    pieces of it. `source` is overwritten.
    """
    space = domain.space
    box = domain.box
    source = source[:, *domain.owned]
    place = np.unravel_index(domain.layout.rank, domain.process_grid)
    for axis in reversed(range(len(box))):
        first_of_line = [0 if k == axis else int(index) for k, index in enumerate(place)]
        group = int(np.ravel_multi_index(first_of_line, domain.process_grid))
        before, total = domain.layout.running_sums(source.sum(axis=-1), group)
        means = total / domain.shape[axis]
        source -= means[..., np.newaxis]
        source[..., 0] += before - box[axis].start * means
        running = np.cumsum(source, axis=-1, out=source)
        running *= space.spacing[axis]
        p[axis][:, *domain.owned] += running.reshape(running.shape + (1,) * (len(box) - axis - 1))
        source = means
    space.close(p)
