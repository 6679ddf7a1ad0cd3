"""A starting point from coarser grids.

A first-order step moves information by one cell, so flat regions w cells wide take about w steps to
settle. On a grid half as fine they take half the steps, each a quarter of the work in 2D. The
coarse answer is a good fine one, because RT0 on the coarse grid is a subspace with the same bound.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ..domain import GridDomain
from ..domain.coarsening import Coarsening
from ..local.chambolle_pock import ChambollePock
from ..model import Model
from .stepping import advance_together

_COARSEST = 4096  # cells, below which a level costs more in calls than it saves in steps


def region_width(model: Model, energy: float) -> float:
    """Estimate the width of the flat regions from the energy at u = f.

    It is the weight over the mean jump of the data, about 1 at a good weight for noisy data. It is
    rounded, so that the last bits of a sum over ranks cannot change the iterates.
    """
    width = model.reach**2 * model.domain.volume * len(model.f) / (4 * energy)
    return 2 ** (round(4 * math.log2(min(max(width, 0.1), 8.0))) / 4)


def start_from_coarse(domain: GridDomain, iteration: ChambollePock, width: float) -> bool:
    """Restart an iteration for plain ROF from a coarse answer; False if the grid is too small."""
    levels = Coarsening.of(domain) if domain.size > _COARSEST else None
    if levels is None:
        return False
    problem, space = iteration.problem, levels.coarse.space
    g = levels.restrict(problem.g)
    coarse = replace(problem, space=space, g=g, u=space.cells(g.dtype, g), p=space.faces(g.dtype))
    below = ChambollePock(coarse, iteration.options)
    if not start_from_coarse(levels.coarse, below, width):
        below.restart()
    advance_together(levels.coarse, below, round(50 * width))
    levels.prolong((coarse.u, coarse.p), problem.u, problem.p)
    # A long first step would throw the coarse u away.
    iteration.first_tau = 0.12 / width
    iteration.restart()
    return True
