"""The steps of the alternating direction methods on a grid, which split off z = grad u.

By Moreau's identity the shrinkage of z and the update of the multiplier p are together a
projection, ``p' = project(p + sigma grad u)``, and ``sigma (grad u - z) = p' - p``. So z is never
stored: the step on u needs only the flux ``q = p' + sigma (grad u - z) = 2 p' - p``.
"""

from typing import NamedTuple

import numpy as np

from .generator import Kernel, fma, loop
from .rows import Block, Free, Geometry
from .steps import Data
from .wavefront import Plan, wavefront


class Update(NamedTuple):
    """An iteration ends with ``out = keep u + gain (g - u + div q)``."""

    out: np.ndarray
    keep: float
    gain: float


@Kernel
def alternate(
    grid: Geometry,
    plan: Plan,
    counters: np.ndarray,
    free: Free,
    data: Data,
    fields: tuple[np.ndarray, np.ndarray, np.ndarray],
    sigma: float,
    update: Update,
) -> None:
    """Run the iterations of a plan on the `fields` u, p and q."""
    u, p, q = fields
    damping = 1 - 1 / (1 + sigma * data.mu)
    for visit in wavefront(grid, plan, counters, p.dtype):
        for site, channel in visit.faces(p.dtype, data.joined_channels):
            groups = data.groups(site, channel)
            old = groups.read(p)
            v = fma(sigma * groups.scales(), groups.jumps(u), old)
            if data.centre is not None:
                v = fma(groups.read(data.centre) - v, damping, v)
            new = data.regulariser.projection(v, groups.radius(data.bound))
            groups.write((p, new), (q, new + (new - old)))
        for site, channel in visit.cells(p.dtype, free):
            here = site.cell(u, channel)
            residual = site.cell(data.g, channel) - here + site.divergence(q, channel)
            site.set_cell(update.out, channel, update.keep * here + update.gain * residual)


@Kernel
def relax(grid: Geometry, block: Block, e: np.ndarray, coupling: float, parity: int) -> None:
    """Take half a Gauss-Seidel sweep, on the cells whose indices sum to `parity` modulo 2.

    Each gains its neighbours, times `coupling` over the squared spacing.
    """
    *weights, last_weight = (coupling * scale * scale for scale in grid.scales)
    for channel in loop(0, grid.channels):
        for row in block.rows(grid):
            start = block.first_column + (row.parity + block.first_column + parity) % 2
            for j in loop(start, block.end_column, 2):
                i = channel * grid.cells + row.first + j
                total = last_weight * _beside(e, i, (j < grid.columns - 1) + 0, (j > 0) + 0)
                for weight, axis in zip(weights, row.neighbours, strict=True):
                    total = total + weight * _beside(e, i, axis.ahead, axis.behind)
                e[i] = e[i] + total


def _beside(e: np.ndarray, i: int, ahead: int, behind: int) -> float:
    """Return the sum of a cell's neighbours along an axis, where it has any."""
    return np.where(ahead > 0, e[i + ahead], 0) + np.where(behind > 0, e[i - behind], 0)
