"""Chambolle's semi-implicit step on p, which stays within the bound without a projection."""

import numpy as np

from .generator import Kernel
from .rows import Free, Geometry
from .steps import Data
from .wavefront import Plan, wavefront

_DOUBLE = np.dtype(np.float64)


@Kernel
def sweep(
    grid: Geometry,
    plan: Plan,
    counters: np.ndarray,
    free: Free,
    data: Data,
    u: np.ndarray,
    p: np.ndarray,
    sigma: float,
) -> None:
    """Run the iterations of a plan, in float64."""
    for visit in wavefront(grid, plan, counters, p.dtype):
        for site, channel in visit.faces(_DOUBLE, data.joined_channels):
            groups = data.groups(site, channel)
            old = groups.read(p)
            d = groups.gradient(u)
            if data.centre is not None:
                d = d - data.mu * (old - groups.read(data.centre))
            radius = groups.radius(data.bound)
            length = data.regulariser.term(d, sigma)
            # Where a partition of unity vanishes and u is flat, the quotient would be 0 / 0.
            groups.write((p, (old + sigma * d) * (radius / np.maximum(radius + length, 1e-300))))
        for site, channel in visit.cells(_DOUBLE, free):
            site.set_cell(u, channel, site.cell(data.g, channel) + site.divergence(p, channel))
