"""The sweep, the certificate, the gradient and the divergence on a grid."""

from collections.abc import Iterator

import numpy as np

from .generator import Kernel, loop
from .rows import Block, Free, Geometry, Row
from .steps import Data, State, Step, cell_terms, dual_step, face_terms, primal_step
from .sums import Sums
from .wavefront import Plan, wavefront

_DOUBLE = np.dtype(np.float64)


@Kernel
def sweep(
    grid: Geometry,
    plan: Plan,
    counters: np.ndarray,
    free: Free,
    data: Data,
    state: State,
    schedule: np.ndarray,
) -> None:
    """Run the iterations of a plan, as `Space.sweep` describes them."""
    dtype = state.p.dtype
    for visit in wavefront(grid, plan, counters, dtype):
        step = Step.of(schedule, visit.t)
        for site, channel in visit.faces(dtype, data.joined_channels):
            dual_step(site, channel, data, state, step)
        for site, channel in visit.cells(dtype, free):
            primal_step(site, channel, data, state, step)


@Kernel
def certificate(
    grid: Geometry,
    block: Block,
    free: Free,
    data: Data,
    u: np.ndarray,
    p: np.ndarray,
    clipped: bool,
    out: np.ndarray,
) -> None:
    """Write each slab's `Terms` into a row of `out`.

    The forward faces of the `block` count, and its `free` cells.
    """
    for slab in loop(block.first_slab, block.end_slab):
        sums = Sums()
        faces = block._replace(first_slab=slab, end_slab=slab + 1)
        for channel in loop(0, grid.channels, data.joined_channels):
            for row in faces.rows(grid):
                for site in row.faces(faces.first_column, faces.end_column, _DOUBLE):
                    sums.add(face_terms(site, channel, data, u, p, clipped), site.lanes)
        cells = faces.within(free.block)
        for channel in loop(0, grid.channels):
            for row in cells.rows(grid, free.held):
                for site in row.cells(cells.first_column, cells.end_column, _DOUBLE, free.held):
                    counted = site.lanes if site.held is None else site.lanes.only(~site.held)
                    sums.add(cell_terms(site, channel, data, u, p, clipped), counted)
        sums.store(out, slab)


def _rows(grid: Geometry) -> Iterator[tuple[Row, int]]:
    for channel in loop(0, grid.channels):
        for row in Block(0, grid.slabs, 0, grid.lines, 0, grid.columns).rows(grid):
            yield row, channel


@Kernel
def gradient(grid: Geometry, u: np.ndarray, out: np.ndarray) -> None:
    """Write the forward difference quotients of `u`, computed in float64."""
    for row, channel in _rows(grid):
        for site in row.faces(0, grid.columns, _DOUBLE):
            for axis, jump in enumerate(site.jumps(u, channel)):
                out[site.lanes + site.face_offset(axis, channel)] = grid.scales[axis] * jump


@Kernel
def divergence(grid: Geometry, p: np.ndarray, out: np.ndarray) -> None:
    """Write div p, computed in float64."""
    for row, channel in _rows(grid):
        for site in row.cells(0, grid.columns, _DOUBLE):
            site.set_cell(out, channel, site.divergence(p, channel))
