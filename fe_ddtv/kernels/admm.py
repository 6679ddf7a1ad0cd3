"""The steps of the alternating direction methods, which split off z = grad u.

By Moreau's identity the shrinkage of z and the update of the multiplier p are together a
projection, ``p' = project(p + sigma grad u)``, and ``sigma (grad u - z) = p' - p``. So z is never
stored: the step on u needs only the flux ``q = p' + sigma (grad u - z) = 2 p' - p``.
"""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import Any, NamedTuple

from .jit import Kernel, at, clamp, inline, larger, like
from .primal_dual import BOX
from .stencil import divergence_at
from .wavefront import Geometry, Plan, Row, box_row, wavefront


class Fields(NamedTuple):
    """The arguments of a sweep, which ends with ``out = keep u + gain (g - u + div q)``.

    `damping` is the share of the way by which a proximal term moves p to `centre`. `scales`
    has 1/h per axis, `columns` is the length of a row, and `norms` is scratch for one.
    """

    columns: int
    u: Any
    out: Any
    p: Any
    q: Any
    g: Any
    bound: Any
    centre: Any
    sigma: float
    damping: float
    keep: float
    gain: float
    scales: Any
    norms: Any
    held: Any


@cache
def _multiplier_row(ndim: int, box: bool) -> Callable[..., None]:
    @inline
    def ascend(f: Fields, row: Row, axis: int, channel: int) -> None:
        stop, ahead, scale = min(row.stop, f.columns - 1), 1, f.scales[2]
        if axis < ndim - 1:
            stop, ahead, scale = row.stop, row.next_line if axis else row.next_slab, f.scales[axis]
        step = f.sigma * like(scale, f.sigma)
        cell = channel * row.cells + row.first
        face = axis * row.channels * row.cells + cell
        for j in range(row.start, stop):
            value = f.p[face + j] + step * (f.u[cell + j + ahead] - f.u[cell + j])
            f.q[face + j] = value + f.damping * (at(f.centre, face + j, value) - value)

    @inline
    def row_step(f: Fields, row: Row, t: int) -> None:
        zero, norms = like(0, f.sigma), f.norms
        for axis in range(ndim):
            for channel in range(row.channels):
                ascend(f, row, axis, channel)
        if not box:
            for component in range(ndim * row.channels):
                for j in range(row.start, row.stop):
                    value = f.q[component * row.cells + row.first + j]
                    norms[j] = value * value + (norms[j] if component else zero)
            for j in range(row.start, row.stop):
                radius = at(f.bound, row.first + j, zero)
                norms[j] = radius / larger(larger(sqrt(norms[j]), radius), like(1e-30, zero))
        for component in range(ndim * row.channels):
            face = component * row.cells + row.first
            limit = component // row.channels * row.cells + row.first
            for j in range(row.start, row.stop):
                radius, value = at(f.bound, limit + j, zero) if box else zero, f.q[face + j]
                new = clamp(value, -radius, radius) if box else value * norms[j]
                f.q[face + j] = new + (new - f.p[face + j])
                f.p[face + j] = new

    return row_step


@cache
def _residual_row(ndim: int) -> Callable[..., None]:
    div = divergence_at(ndim)

    @inline
    def row_step(f: Fields, row: Row, t: int) -> None:
        for channel in range(row.channels):
            for j in range(row.start, row.stop):
                i = channel * row.cells + row.first + j
                residual = f.g[i] - f.u[i] + div(f.q, f.scales, row, i, j)
                f.out[i] = f.keep * f.u[i] + f.gain * residual

    return row_step


@inline
def _restore(f: Fields, i: int) -> None:
    f.out[i] = f.keep * f.g[i]


@cache
def alternate(ndim: int, constraint: str) -> Kernel:
    """Return the kernel that takes a `Geometry`, a `Plan`, its counters, and the other `Fields`."""
    box = constraint == BOX
    run = wavefront(_multiplier_row(ndim, box), _residual_row(ndim), _restore)

    @inline
    def body(grid: Geometry, plan: Plan, counters: Any, *fields: Any) -> None:
        run(Fields(grid.columns, *fields), grid, plan, counters)

    return Kernel(f"alternate_{ndim}d_{box:d}", body)


@inline
def _relax(grid: Geometry, e: Any, weights: Any, parity: int) -> None:
    for slab in range(grid.first_slab, grid.end_slab):
        for line in range(grid.first_line, grid.end_line):
            row = box_row(grid, slab, line)
            for channel in range(row.channels):
                for j in range(row.start + (slab + line + row.start + parity) % 2, row.stop, 2):
                    i = channel * row.cells + row.first + j
                    e[i] += (
                        weights[0] * _neighbours(e, i, row.previous_slab, row.next_slab)
                        + weights[1] * _neighbours(e, i, row.previous_line, row.next_line)
                        + weights[2] * _neighbours(e, i, int(j > 0), int(j < grid.columns - 1))
                    )


@inline
def _neighbours(e: Any, i: int, behind: int, ahead: int) -> float:
    return (e[i - behind] if behind else 0.0) + (e[i + ahead] if ahead else 0.0)


#: ``relax(grid, e, weights, parity)`` adds to the cells of the grid's box whose indices sum to
#: `parity`, modulo 2, their neighbours, with a weight per slab, line and column axis.
relax = Kernel("overrelax", _relax)
