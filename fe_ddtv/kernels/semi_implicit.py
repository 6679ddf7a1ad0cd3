"""Chambolle's semi-implicit step on p, which stays within the bound without a projection."""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import Any, NamedTuple

from .jit import Kernel, at, inline, larger, wide
from .primal_dual import BOX, COUPLED_BALL
from .stencil import divergence_at, faces_at, gradient_at
from .wavefront import Geometry, Plan, Row, wavefront


class Fields(NamedTuple):
    """The arguments of a sweep. `scales` has 1/h per axis, and `columns` is the length of a row."""

    columns: int
    u: Any
    p: Any
    g: Any
    bound: Any
    centre: Any
    scales: Any
    sigma: float
    mu: float
    smoothing: float
    held: Any


@inline
def _damped(p: float, step: float, length: float, radius: float) -> float:
    # Where a partition of unity vanishes and u is flat, the quotient would be 0 / 0.
    return (p + step) * (radius / larger(radius + length, 1e-300))


@inline
def _length(value: float, extra: float) -> float:
    return sqrt(value * value + extra) if extra else abs(value)


def _dual_row(ndim: int, constraint: str) -> Callable[..., None]:
    grad, faces = gradient_at(ndim), faces_at(ndim)

    @inline
    def ascent(f: Fields, row: Row, i: int, ahead: int) -> Any:
        size = row.cells * row.channels
        d, p, c = grad(f.u, f.scales, row, i, ahead), faces(f.p, size, i), faces(f.centre, size, i)
        return p, (
            f.sigma * (d[0] - f.mu * (p[0] - c[0])),
            f.sigma * (d[1] - f.mu * (p[1] - c[1])),
            f.sigma * (d[2] - f.mu * (p[2] - c[2])),
        )

    @inline
    def cell_step(f: Fields, row: Row, cell: int, first_channel: int, ahead: int) -> None:
        size, together = row.cells * row.channels, row.channels if constraint == COUPLED_BALL else 1
        square = extra = f.sigma * f.sigma * f.smoothing
        for channel in range(first_channel, first_channel + together):
            d = ascent(f, row, channel * row.cells + cell, ahead)[1]
            square += d[0] * d[0] + d[1] * d[1] + d[2] * d[2]
        for channel in range(first_channel, first_channel + together):
            i = channel * row.cells + cell
            p, d = ascent(f, row, i, ahead)
            if constraint == BOX:
                length = (_length(d[0], extra), _length(d[1], extra), _length(d[2], extra))
                radius = faces(f.bound, row.cells, cell)
            else:
                norm, ball = sqrt(square), wide(at(f.bound, cell, 0.0))
                length, radius = (norm, norm, norm), (ball, ball, ball, ball)
            f.p[(ndim - 1) * size + i] = _damped(p[2], d[2], length[2], radius[2])
            if ndim > 1:
                f.p[i] = _damped(p[0], d[0], length[0], radius[0])
            if ndim > 2:
                f.p[size + i] = _damped(p[1], d[1], length[1], radius[1])

    @inline
    def row_step(f: Fields, row: Row, t: int) -> None:
        for channel in range(1 if constraint == COUPLED_BALL else row.channels):
            for j in range(row.start, min(row.stop, f.columns - 1)):
                cell_step(f, row, row.first + j, channel, 1)
            if row.start < row.stop == f.columns:
                cell_step(f, row, row.first + f.columns - 1, channel, 0)

    return row_step


@cache
def _primal_row(ndim: int) -> Callable[..., None]:
    div = divergence_at(ndim)

    @inline
    def row_step(f: Fields, row: Row, t: int) -> None:
        for channel in range(row.channels):
            for j in range(row.start, row.stop):
                i = channel * row.cells + row.first + j
                f.u[i] = f.g[i] + div(f.p, f.scales, row, i, j)

    return row_step


@inline
def _restore(f: Fields, i: int) -> None:
    f.u[i] = f.g[i]


@cache
def sweep(ndim: int, constraint: str) -> Kernel:
    """Return the kernel that takes a `Geometry`, a `Plan`, its counters, and the other `Fields`."""
    run = wavefront(_dual_row(ndim, constraint), _primal_row(ndim), _restore)

    @inline
    def body(grid: Geometry, plan: Plan, counters: Any, *fields: Any) -> None:
        run(Fields(grid.columns, *fields), grid, plan, counters)

    return Kernel(f"semi_implicit_{ndim}d_{constraint}", body)
