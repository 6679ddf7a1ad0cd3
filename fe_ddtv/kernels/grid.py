"""The sweep, the certificate, the gradient and the divergence on a grid."""

from collections.abc import Iterator

import numpy as np

from .generator import Kernel, loop, when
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

    The forward faces of the `block` count, and the `free` cells in its lines.
    """
    for slab in loop(block.first_slab, block.end_slab):
        sums = Sums()
        for line in loop(block.first_line, block.end_line):
            row = Row(grid, slab, line)
            for channel in loop(0, grid.channels, data.joined_channels):
                for site in row.faces(block.first_column, block.end_column, _DOUBLE):
                    sums.add(face_terms(site, channel, data, u, p, clipped), site.lanes)
            columns = (free.block.first_column, free.block.end_column)
            with when(free.has(slab, line)):
                for channel in loop(0, grid.channels):
                    for site in row.cells(*columns, _DOUBLE, free.held):
                        counted = site.lanes if site.held is None else site.lanes.only(~site.held)
                        sums.add(cell_terms(site, channel, data, u, p, clipped), counted)
        sums.store(out, slab)


def _rows(grid: Geometry) -> Iterator[tuple[Row, int]]:
    for channel in loop(0, grid.channels):
        for slab in loop(0, grid.slabs):
            for line in loop(0, grid.lines):
                yield Row(grid, slab, line), channel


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
