"""A starting point from coarser grids.

A first-order step moves information by one cell, so flat regions w cells wide take about w steps to
converge. On a grid half as fine they take half the steps, each a quarter of the work in 2D. The
coarse answer is a good fine one, because RT0 on the coarse grid is a subspace with the same bound.
"""

from dataclasses import replace

import numpy as np

from ..domain import GridDomain
from ..domain.grid.coarsening import Coarsening
from ..local import LocalProblem
from ..local.chambolle_pock import Relaxed
from ..model.units import rounded
from ..options import Options
from .base import Method

_COARSEST = 4096  # cells, below which a level costs more in calls than it saves in steps


def coarse_start(method: Method) -> float | None:
    """Replace the default starting point of a method by one from coarser grids.

    Returns
    -------
    float or None
        About how wide the flat regions are (1 without strong convexity), or None if the starting
        point is left as it was.
    """
    model = method.model
    domain = method.domain
    if not (isinstance(domain, GridDomain) and method.cold and method.energy > 0):
        return None
    # Only for these is the weighted mean a coarse cell's datum. Smoothing leaves no flat regions.
    if not model.data.traits.curved or model.regulariser.smoothing:
        return None
    width = 1.0
    if method.whole.convexity:
        # The weight over the data's mean jump, which is about 1 at a good weight for noisy data.
        width = model.div_scale * domain.volume * len(model.f) / (4 * method.energy)
        width *= model.div_scale * method.whole.softness
        if width < 0.35:
            return None
        width = rounded(min(width, 8.0))
    whole = method.whole
    if not model.data.outliers:
        return width if _solve_coarser(domain, whole, method.options, width) else None
    # A coarse cell would spread an outlier over its neighbours.
    g = np.clip(whole.g, *model.data.bulk)
    start = whole.u.copy()
    solved = _solve_coarser(domain, replace(whole, g=g), method.options, width)
    np.copyto(whole.u, start, where=g != whole.g)
    return width if solved else None


def refining_tau(width: float) -> float:
    """Return a first primal step that is short enough not to throw the coarse u away."""
    return 0.16 / width


def _solve_coarser(
    domain: GridDomain, problem: LocalProblem, options: Options, width: float
) -> bool:
    levels = Coarsening.of(domain) if domain.size > _COARSEST else None
    if levels is None:
        return False
    coarse = _restricted(problem, levels)
    iteration = Relaxed(coarse, options, levels.coarse)
    if _solve_coarser(levels.coarse, coarse, options, width):
        iteration.first_tau = refining_tau(width)
    iteration.restart()
    iteration.advance_together(round(22 * width) if problem.convexity else 120)
    levels.prolong((coarse.u, coarse.p), problem.u, problem.p)
    if np.ndim(problem.bound):
        problem.project(problem.p)
    return True


def _restricted(problem: LocalProblem, levels: Coarsening) -> LocalProblem:
    """Return the problem with its fields replaced by their means, at its default start."""
    space = levels.coarse.space
    team = levels.coarse.team

    def restrict(field: np.ndarray | None) -> np.ndarray | None:
        return None if field is None else levels.restrict(field)

    g = levels.restrict(problem.g)
    data_weight = None
    if problem.data_weight is not None:
        data_weight = levels.restrict(problem.data_weight)
        total = levels.restrict(problem.data_weight * problem.g)
        np.divide(total, data_weight, out=g, where=data_weight > 0)
    bound = problem.bound
    if isinstance(bound, np.ndarray) and bound.ndim:
        means = levels.restrict(bound.reshape(-1, *problem.u.shape[1:]))
        bound = means[0] if problem.regulariser.joins_axes else means
    softness = problem.softness
    if not problem.convexity:
        softness *= (problem.space.norm2 / space.norm2) ** 0.5
    return replace(
        problem,
        space=space,
        g=g,
        data_weight=data_weight,
        lower=restrict(problem.lower),
        upper=restrict(problem.upper),
        bound=bound,
        softness=softness,
        u=space.cells(g.dtype, g, team),
        p=space.faces(g.dtype, None, team),
    )
