"""Projected successive over-relaxation (SOR) on the dual of a denoising problem, on a grid.

The kernel holds p and v = g + div p. It takes a projected gradient step on one group of faces, and
brings v up to date at once. Two groups share no cell if their indices have the same parities along
the axes that they span, so their order does not matter. These classes of groups take turns.

The fields are split: a row holds its even cells, and then its odd ones. The groups of a class are
then consecutive, and fill whole vectors.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .generator import Fixed, Kernel, Lanes, Value, converted, fma, lanes, loop, shuffled, when
from .groups import channel_range
from .rows import Block, Geometry, Row
from .sites import FaceSite, Groups
from .steps import Box, Norm
from .wavefront import Plan, wavefront


class Denoising(NamedTuple):
    """Minimise ½ |u - g|² / steps + R(K u) with u in a box. Only `g` and `u` are not split.

    With `steps`, a field of one channel, v is g + steps div p.
    """

    regulariser: Norm
    joined_channels: Fixed
    bound: np.ndarray | float
    box: Box
    steps: np.ndarray | None
    g: np.ndarray
    u: np.ndarray
    v: np.ndarray
    p: np.ndarray


def slab_pairs(grid: Geometry, parities: Sequence[int]) -> Geometry:
    """Return the grid on which the wavefront runs: each two slabs as one cell of many channels."""
    pairs = (grid.slabs + _slab_parity(parities) + 1) // 2
    return Geometry(pairs, Fixed(1), 1, 2 * grid.lines * grid.columns * grid.channels, (1.0, 1.0))


def _slab_parity(parities: Sequence[int]) -> int:
    return parities[0] if len(parities) > 1 else 0


@Kernel
def sor(
    grid: Geometry,
    parities: tuple[int, ...],
    pairs: Geometry,
    plan: Plan,
    counters: np.ndarray,
    problem: Denoising,
    omegas: np.ndarray,
    count: int,
) -> None:
    """Run the passes of a plan. Pass 0 sets v, the next `count` are sweeps, and the last sets u.

    `parities` are those of the grid's first cell, if it is a rank's part of a larger grid. The odd
    slabs take the place of the wavefront's dual step, and the even slabs that of its primal step.
    """
    for visit in wavefront(pairs, plan, counters, problem.p.dtype):
        first = 2 * visit.block.first_slab - _slab_parity(parities)
        end = np.minimum(2 * visit.block.end_slab - _slab_parity(parities), grid.slabs)
        rows = Block(np.maximum(first, 0), end, 0, grid.lines, 0, grid.columns)
        with when(visit.primal & (visit.t == 0)):
            _begin(grid, rows, problem)
        with when((visit.t > 0) & (visit.t <= count)):
            omega = omegas[visit.t - 1]
            for phase in loop(0, 2):
                with when(np.where(phase == 0, visit.dual, visit.primal)):
                    slab = first + 1 - phase
                    slabs = (np.where(slab < 0, slab + 2, slab), end)
                    _relax_slabs(grid, parities, slabs, problem, omega)
        with when(visit.primal & (visit.t > count)):
            for row in _offsets(grid, rows):
                _merge(problem.v + row, problem.u + row, grid.columns, problem.box)


@dataclass(kw_only=True)
class SplitSite(FaceSite):
    """Some cells of a row, with the forward faces along some axes.

    Attributes
    ----------
    successors
        For each of these axes, the lanes of the next cells. They are masked at the row's end, and
        are the cells themselves at any other boundary.
    box
        u is v clipped to this.
    steps
        As in `Denoising`.
    """

    successors: Sequence[Lanes]
    box: Box
    steps: np.ndarray | None

    def jumps(self, u: np.ndarray, channel: int) -> list[Value]:
        """Return the jumps of u, given v in its place."""
        values = u + channel * self.cell_stride
        here = _clipped(values[self.lanes], self.box)
        return [there.masked(_clipped(values[there], self.box) - here) for there in self.successors]

    def _scaled(self, factor: Value, cells: Lanes) -> Value:
        """Return a factor times the steps of some cells."""
        return factor if self.steps is None else factor * self.steps[cells]

    def curvature(self) -> Value:
        """Return a bound on the second derivative of the dual along the faces of a cell."""
        squares = [scale * scale for scale in self.scales]
        ahead = [self._scaled(*pair) for pair in zip(squares, self.successors, strict=True)]
        return reduce(np.maximum, ahead) + self._scaled(reduce(np.add, squares), self.lanes)

    def add_divergence(self, v: np.ndarray, channel: int, flux: Sequence[Value]) -> None:
        """Add to v the divergence of a flux through these faces alone."""
        values = v + channel * self.cell_stride
        total = values[self.lanes]
        for there, scale, part in zip(self.successors, self.scales, flux, strict=True):
            values[there] = fma(part, self._scaled(-scale, there), values[there])
            total = fma(part, self._scaled(scale, self.lanes), total)
        values[self.lanes] = total


def _clipped(values: Value, box: Box) -> Value:
    return values if box is None else np.clip(values, *box)


def _relax_slabs(
    grid: Geometry,
    parities: Sequence[int],
    slabs: tuple[int, int],
    problem: Denoising,
    omega: float,
) -> None:
    """Update the forward faces of every other slab in a range."""
    every_axis = range(len(grid.scales))
    spans = [every_axis] if problem.regulariser.joins_axes else [[a] for a in reversed(every_axis)]
    for axes in spans:
        bound = problem.bound
        if not isinstance(bound, Value):
            bound = bound + axes[0] * grid.cells
        part = problem._replace(p=problem.p + axes[0] * grid.cells * grid.channels, bound=bound)
        for site, channel in _sites(grid, parities, slabs, axes, problem):
            _relax_group(site, channel, part, omega)


def _relax_group(site: SplitSite, channel: int, problem: Denoising, omega: float) -> None:
    """Take `omega` times the projected gradient step that is safe for one group."""
    R = problem.regulariser
    sigma = omega / site.curvature()
    groups = Groups(site, channel, problem.joined_channels, R.joins_axes)
    old = groups.read(problem.p)
    steps = groups.per_component([sigma * scale for scale in site.scales])
    new = R.projection(fma(steps, groups.jumps(problem.v), old), groups.radius(problem.bound))
    move = new - old
    for k in channel_range(0, problem.joined_channels):
        site.add_divergence(problem.v, channel + k, move.row(k))
        for component, values in enumerate(new.row(k)):
            problem.p[site.lanes + site.face_offset(component, channel + k)] = values


def _sites(
    grid: Geometry,
    parities: Sequence[int],
    slabs: tuple[int, int],
    axes: Sequence[int],
    problem: Denoising,
) -> Iterator[tuple[SplitSite, int]]:
    """Loop over the groups that span some `axes`, a class at a time, and over their channels."""
    dtype = problem.p.dtype
    last = len(grid.scales) - 1
    # The slabs' parity is the wavefront's business.
    alternating = [axis for axis in reversed(axes) if axis or not last]
    for turn in loop(0, 2 ** len(alternating)):
        odd = {axis: ((turn >> k) + parities[axis]) & 1 for k, axis in enumerate(alternating)}
        for channel in loop(0, grid.channels, problem.joined_channels):
            for slab in loop(*slabs, 2):
                for line in _lines(grid, odd):
                    row = Row(grid, slab, line)
                    for cells, following in _columns(row, odd.get(last), dtype):
                        successors = [*(cells + axis.ahead for axis in row.neighbours), following]
                        site = SplitSite(
                            lanes=cells,
                            dtype=dtype,
                            cell_stride=grid.cells,
                            face_stride=grid.cells,
                            component_stride=grid.cells * grid.channels,
                            scales=[converted(grid.scales[axis], dtype) for axis in axes],
                            successors=[successors[axis] for axis in axes],
                            box=problem.box,
                            steps=problem.steps,
                        )
                        yield site, channel


def _lines(grid: Geometry, odd: Mapping[int, int]) -> Iterator[int]:
    """Loop over the lines of a slab, along some axes only over the even or the `odd` ones."""

    def along(axis: int, length: int) -> Iterator[int]:
        return loop(odd[axis], length, 2) if axis in odd else loop(0, length)

    if len(grid.scales) < 3:
        yield 0
    elif grid.sublines is None:
        yield from along(1, grid.lines)
    else:
        for outer in along(1, grid.lines // grid.sublines):
            for inner in along(2, grid.sublines):
                yield outer * grid.sublines + inner


def _columns(row: Row, odd: int | None, dtype: np.dtype) -> Iterator[tuple[Lanes, Lanes | None]]:
    """Loop over all cells of a row, or over the even or the `odd` ones with their successors."""
    length = row.grid.columns
    if odd is None:
        for columns in lanes(0, length, dtype):
            yield columns + row.first, None
        return
    evens = (length + 1) // 2
    count = np.where(odd, length - evens, evens)
    with_successor = np.where(odd, evens - 1, length - evens)
    for columns in lanes(0, count, dtype, reserve=count - with_successor):
        cells = columns + (row.first + odd * evens)
        following: Lanes = cells + np.where(odd, 1 - evens, evens)
        if columns.mask is not None:
            following = following.only(columns.below(with_successor))
        yield cells, following


def _offsets(grid: Geometry, rows: Block) -> Iterator[int]:
    """Loop over where each channel of each row begins in a cell field."""
    for channel in loop(0, grid.channels):
        for row in rows.rows(grid):
            yield channel * grid.cells + row.first


def _begin(grid: Geometry, rows: Block, problem: Denoising) -> None:
    """Set v = g + div p."""
    dtype = problem.p.dtype
    evens = (grid.columns + 1) // 2
    *scales, last_scale = (converted(scale, dtype) for scale in grid.scales)
    stride = grid.cells * grid.channels
    for channel in loop(0, grid.channels):
        for row in rows.rows(grid):
            first = channel * grid.cells + row.first
            along = problem.p + (len(scales) * stride + first)
            for even, odd, values in _halves(problem.g + first, grid.columns):
                # Each cell's inflow is the outflow of the other half, in this lane or the last.
                before = (even + (evens - 1)).only(~even.below(1))
                flows = (along[even] - along[before], along[odd] - along[even])
                for cells, g, flow in zip((even, odd), values, flows, strict=True):
                    total = flow * last_scale
                    for k, (axis, scale) in enumerate(zip(row.neighbours, scales, strict=True)):
                        p = problem.p + (k * stride + first)
                        inflow = np.where(axis.behind > 0, p[cells - axis.behind], 0)
                        total = fma(p[cells] - inflow, scale, total)
                    if problem.steps is not None:
                        total = total * problem.steps[cells + row.first]
                    problem.v[cells + first] = g + total


def _stretches(length: int, dtype: np.dtype) -> Iterator[tuple[Lanes, Lanes, list[Lanes]]]:
    """Loop over a row: some even cells when split, the odd ones after them, and both unsplit."""
    evens = (length + 1) // 2
    for even in lanes(0, evens, dtype, reserve=length % 2):
        odd = even + evens
        unsplit = [Lanes(2 * even.first + k * even.width, even.width) for k in range(2)]
        if even.mask is not None:
            odd = odd.only(odd.below(length))
            unsplit = [cells.only(cells.below(length)) for cells in unsplit]
        yield even, odd, unsplit


def _halves(row: np.ndarray, length: int) -> Iterator[tuple[Lanes, Lanes, list[Value]]]:
    """Loop over an unsplit row: the lanes of even and of odd cells when split, and their values."""
    for even, odd, (left, right) in _stretches(length, row.dtype):
        a = row[left]
        b = row[right]
        yield even, odd, [shuffled(a, b, range(k, 2 * even.width, 2)) for k in range(2)]


def _merge(split_row: np.ndarray, row: np.ndarray, length: int, box: Box) -> None:
    """Write a split row in its natural order, and clipped to a box."""
    for even, odd, unsplit in _stretches(length, row.dtype):
        a = _clipped(split_row[even], box)
        b = _clipped(split_row[odd], box)
        width = even.width
        order = [place // 2 + width * (place % 2) for place in range(2 * width)]
        for k, cells in enumerate(unsplit):
            row[cells] = shuffled(a, b, order[k * width : (k + 1) * width])
