"""A starting point from coarser grids.

A first-order step moves information by one cell, so flat regions w cells wide take about w steps to
converge. On a grid half as fine they take half the steps, each a quarter of the work in 2D. The
coarse answer is a good fine one, because RT0 on the coarse grid is a subspace with the same bound.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..domain import GridDomain
from ..domain.grid.coarsening import Coarsening
from ..local import LocalProblem
from ..local.chambolle_pock import ChambollePock
from ..model.units import rounded
from ..options import Options
from .base import Method

_COARSEST = 4096  # cells, below which a level costs more in calls than it saves in steps


def coarse_start(method: Method) -> float | None:
    """Replace the default starting point of a method for plain ROF by one from coarser grids.

    Returns
    -------
    float or None
        About how wide the flat regions are, or None if the starting point is left as it was.
    """
    model, domain = method.model, method.domain
    plain = model.features <= {"isotropic", "channels", "moduli"} and isinstance(domain, GridDomain)
    if not (plain and method.cold and method.energy > 0):
        return None
    # The weight over the mean jump of the data, which is about 1 at a good weight for noisy data.
    width = model.div_scale * domain.volume * len(model.f) / (4 * method.energy) * model.div_scale
    if width < 0.35:
        return None
    width = rounded(min(width, 8.0))
    # A coarse cell would spread an outlier over its neighbours.
    whole = method.whole
    g = np.clip(whole.g, *model.data.bulk) if model.data.outliers else whole.g
    if not _solve_coarser(domain, replace(whole, g=g), method.options, width):
        return None
    if g is not whole.g:
        np.copyto(whole.u, whole.g, where=g != whole.g)
    return width


def refining_tau(width: float) -> float:
    """Return a first primal step that is short enough not to throw the coarse u away."""
    return 0.12 / width


def _solve_coarser(domain: Any, problem: LocalProblem, options: Options, width: float) -> bool:
    levels = Coarsening.of(domain) if domain.size > _COARSEST else None
    if levels is None:
        return False
    space, g = levels.coarse.space, levels.restrict(problem.g)
    u, p = space.cells(g.dtype, g, domain.team), space.faces(g.dtype, None, domain.team)
    iteration = ChambollePock(replace(problem, space=space, g=g, u=u, p=p), options, levels.coarse)
    if _solve_coarser(levels.coarse, iteration.problem, options, width):
        iteration.first_tau = refining_tau(width)
    iteration.restart()
    iteration.advance_together(round(50 * width))
    levels.prolong((u, p), problem.u, problem.p)
    return True
