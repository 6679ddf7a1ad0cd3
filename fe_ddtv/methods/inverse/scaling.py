"""Steps that follow the brightness, for counts on a dark background.

The Poisson fidelity is as curved as one over the counts. Where those span decades, no single step
size serves. So each cell of u takes steps in proportion to its brightness, as it does in the method
of Richardson and Lucy, and each value of q takes the step that this allows.

References
----------
Pock and Chambolle (2011), Diagonal preconditioning for first order primal-dual algorithms in convex
optimization. doi:10.1109/ICCV.2011.6126441
"""

from typing import NamedTuple

import numpy as np

from ...domain import Domain
from ...model.inverse.model import InverseModel
from ...model.inverse.terms import ratio
from ...model.operator import Gram
from ...model.units import rounded

# Data is dark if more than this share of it lies below this share of its `level`.
_DARK = (0.1, 0.01)
# The least step, over that at the level. With it a cell at zero can rise again.
_LEAST_STEP = 2e-4


class Scaling(NamedTuple):
    """The factor on each cell's step, or None for 1; and a diagonal bound on A steps A*."""

    steps: np.ndarray | None
    gram: Gram


UNSCALED = Scaling(None, 1.0)


def level(domain: Domain, values: np.ndarray) -> float:
    """Return the brightness at which most of the light is, for values that are not negative."""
    return rounded(domain.means(np.square(values)).sum() / (domain.means(values).sum() or 1.0))


def is_dark(model: InverseModel) -> bool:
    """Tell whether a model has counts that need, and an operator that allows, steps per cell."""
    if not (model.data.traits.nonnegative and model.A.is_nonnegative):
        return False
    cells = model.data.domain
    known = np.ones_like(model.f) if model.data.c is None else np.sign(model.data.c)
    counts = known * model.f
    if model.estimates.like_data:
        # A zero among many photons is no darkness.
        counts = known * ratio(model.A.adjoint(counts), model.A.adjoint(known))
    share, darkness = _DARK
    dark = known * (counts < darkness * level(cells, counts))
    return bool(cells.means(dark).sum() > share * cells.means(known).sum())


def by_brightness(model: InverseModel, u: np.ndarray, unit: float) -> Scaling:
    """Return the steps for an iterate, which are 1 at the brightness `unit`."""
    A = model.A
    domain = model.domain
    ones = model.term(u.dtype).cells.space.cells(u.dtype, 1)
    seen = A.adjoint(ones)
    # The light around a cell counts too, since the cell may yet gain it.
    around = ratio(A.adjoint(A(u)), A.adjoint(A(domain.space.cells(u.dtype, 1))))
    steps = np.maximum(u + around, 0).mean(axis=0, keepdims=True) / (2 * unit) + _LEAST_STEP
    steps = domain.space.cells(u.dtype, steps)
    domain.exchange(steps)
    gram = A(steps * seen)
    A.data_domain.exchange(gram)
    least = 1e-3 * _LEAST_STEP * A.data_domain.layout.max(gram.max())
    return Scaling(steps, np.maximum(gram, least))
