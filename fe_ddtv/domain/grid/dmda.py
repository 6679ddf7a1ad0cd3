"""Share a grid's subdomains out to ranks with a PETSc DMDA."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING

from ...parallel import Communicator, Ranks
from ...parallel.petsc import after_cleanup, petsc
from .decomposition import Decomposition

if TYPE_CHECKING:
    from petsc4py.PETSc import DMDA


def dmda(
    sizes: Sequence[int],
    ranges: Sequence[Sequence[int]] | None,
    grid: Sequence[int],
    comm: Communicator,
) -> DMDA:
    """Return a DMDA of array shape `sizes` on a process `grid`; its x is the last array axis."""
    PETSc = petsc("a DMDA, and so a solve on several ranks,")
    return PETSc.DMDA().create(
        sizes=sizes[::-1],
        proc_sizes=grid[::-1],
        ownership_ranges=None if ranges is None else [list(part) for part in ranges[::-1]],
        stencil_width=0,
        comm=after_cleanup(comm),
    )


def ownership(decomposition: Decomposition, layout: Ranks) -> tuple[tuple[int, ...], ...]:
    """Return, per axis, the subdomain with which each rank's box starts, and then their number.

    A DMDA shares the subdomains out. Its points are subdomains and not pixels, so that no cut falls
    inside one, and because a DMDA takes more memory per point than the solver takes per pixel.
    """
    if layout.comm is None:
        return tuple((0, count) for count in decomposition.counts)
    grid = decomposition.process_grid(layout.size)
    # A DMDA has three axes at most, and the third of four is never cut.
    axes = [0, 1, 3] if len(grid) == 4 else range(len(grid))
    dm = dmda([decomposition.counts[a] for a in axes], None, [grid[a] for a in axes], layout.comm)
    starts = [
        tuple(accumulate(map(int, part), initial=0)) for part in dm.getOwnershipRanges()[::-1]
    ]
    dm.destroy()
    if len(grid) == 4:
        starts.insert(2, (0, 1))
    return tuple(starts)
