"""The sweep, the gap and the region means on cells whose faces are listed one by one.

Cell fields have shape ``(channels, cells)`` and face fields ``(1, channels, faces)``. Face ``e``
leads from cell ``ends[e, 0]`` to cell ``ends[e, 1]``. Row ``i`` of ``around`` has the faces of cell
``i``, and the same row of ``outflow`` what a unit flux through each adds to its divergence; zeros
pad the rows to one width.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

from .certificate import box_terms_of, cell_terms_of, within
from .fidelity import Term
from .jit import Kernel, at, clamp, fma, inline, like, pointer, shifted, wide
from .regions import join, region_means

# Looked-up values go into a buffer of this length first, so that the arithmetic on them vectorises.
BLOCK = 256


class Graph(NamedTuple):
    """The sizes and the tables of a mesh; `slope` turns a face's jump into its gradient."""

    channels: int
    cells: int
    faces: int
    width: int
    ends: Any
    slope: Any
    around: Any
    outflow: Any


@inline
def _graph(a: Any) -> Graph:
    sizes = a[0]
    tables = pointer(a[1]), pointer(a[2]), pointer(a[3]), pointer(a[4])
    return Graph(sizes[0], sizes[1], sizes[2], sizes[3], *tables)


@inline
def _divergences(m: Graph, p: Any, first: int, count: int, out: Any) -> None:
    # With a constant width the compiler unrolls the inner loop.
    if m.width == 3:
        _gather(m, 3, p, first, count, out)
    elif m.width == 4:
        _gather(m, 4, p, first, count, out)
    else:
        _gather(m, m.width, p, first, count, out)


@inline
def _gather(m: Graph, width: int, p: Any, first: int, count: int, out: Any) -> None:
    for j in range(count):
        total = like(0, m.outflow[0])
        for k in range(width):
            slot = width * (first + j) + k
            total = fma(m.outflow[slot], like(p[m.around[slot]], total), total)
        out[j] = total


@cache
def divergence() -> Kernel:
    """Return the kernel that takes the `Graph`'s arrays, p and the cell field to write."""

    @inline
    def body(*a: Any) -> None:
        m, p, out = _graph(a), pointer(a[5]), pointer(a[6])
        for c in range(m.channels):
            _divergences(m, shifted(p, c * m.faces), 0, m.cells, shifted(out, c * m.cells))

    return Kernel("graph_divergence", body)


@cache
def sweep(term: Term, momentum: bool, proximal: bool) -> Kernel:
    """Return the kernel that runs the iteration of `primal_dual.sweep`, with a box on each face.

    It takes the `Graph`'s arrays; the first and the end of the faces, and of the cells, to update;
    and u, ubar, p, q, g, bound, centre, data weight, parameters, schedule, a buffer, and the
    factors of tau per cell and of sigma per face.
    """
    prox = term.prox

    @inline
    def dual_block(m: Graph, f: Any, row: Any, c: int, first: int, count: int, jumps: Any) -> None:
        ubar, p, q, bound, centre = shifted(f[1], c * m.cells), f[2], f[3], f[5], f[6]
        sigma, theta, mu = row[0], row[2], row[3]
        pull = sigma * mu / (like(1, sigma) + sigma * mu)
        for j in range(count):
            jumps[j] = ubar[m.ends[2 * (first + j) + 1]] - ubar[m.ends[2 * (first + j)]]
        for j in range(count):
            e = c * m.faces + first + j
            step = sigma * at(f[10], e, like(1, sigma))
            value = fma(step * m.slope[first + j], jumps[j], q[e] if momentum else p[e])
            if proximal:
                value = fma(pull, at(centre, e, value) - value, value)
            radius = at(bound, first + j, value)
            value = clamp(value, -radius, radius)
            if momentum:
                q[e] = fma(theta, value - p[e], value)
            p[e] = value

    @inline
    def primal_block(m: Graph, f: Any, row: Any, c: int, first: int, count: int, div: Any) -> None:
        u, ubar, q, g, data_weight, parameters = f[0], f[1], f[3], f[4], f[7], f[8]
        tau, theta = row[1], row[2]
        _divergences(m, shifted(q, c * m.faces), first, count, div)
        for j in range(count):
            i = c * m.cells + first + j
            if momentum:
                ubar[i] = g[i] + div[j]
            else:
                old, weight = u[i], at(data_weight, i, like(1, tau))
                step = tau * at(f[9], i, like(1, tau))
                new = prox(fma(step, div[j], old), step, g[i], weight, parameters)
                u[i] = new
                ubar[i] = fma(theta, new - old, new)

    @inline
    def body(*a: Any) -> None:
        m, span, schedule, buffer = _graph(a), a[5], a[15], pointer(a[16])
        f = (
            pointer(a[6]), pointer(a[7]), pointer(a[8]), pointer(a[9]), pointer(a[10]),
            pointer(a[11]), pointer(a[12]), pointer(a[13]), pointer(a[14]), pointer(a[17]),
            pointer(a[18]),
        )  # fmt: skip
        for c in range(m.channels):
            for t in range(schedule.size // 4):
                row = shifted(pointer(schedule), 4 * t)
                for e in range(span[0], span[1], BLOCK):
                    dual_block(m, f, row, c, e, min(BLOCK, span[1] - e), buffer)
                for i in range(span[2], span[3], BLOCK):
                    primal_block(m, f, row, c, i, min(BLOCK, span[3] - i), buffer)

    return Kernel(f"graph_sweep_{term.name}_{momentum:d}{proximal:d}", body, term.on_disk)


@cache
def certificate(term: Term, proximal: bool, clipped: bool) -> Kernel:
    """Return the kernel that gives the energy, the gap and the excess of p over its bound.

    It takes the `Graph`'s arrays in float64; the faces and the cells that count; their masses;
    and u, p, g, bound, centre, data weight, parameters, mu and a buffer. `clipped` is as on a grid.
    """
    box_terms, measure = box_terms_of(proximal), cell_terms_of(term, clipped)

    @inline
    def body(*a: Any) -> Any:
        m, span, face_mass, volume = _graph(a), a[5], pointer(a[6]), pointer(a[7])
        g, bound, centre = pointer(a[10]), pointer(a[11]), pointer(a[12])
        data_weight, parameters, mu, div = pointer(a[13]), pointer(a[14]), a[15], pointer(a[16])
        value = gap = excess = 0.0
        for c in range(m.channels):
            u, p = shifted(pointer(a[8]), c * m.cells), shifted(pointer(a[9]), c * m.faces)
            for e in range(span[0], span[1]):
                here, there = wide(u[m.ends[2 * e]]), wide(u[m.ends[2 * e + 1]])
                if clipped and not (within(here, parameters) and within(there, parameters)):
                    continue
                d = m.slope[e] * (there - here)
                middle, radius = wide(at(centre, c * m.faces + e, 0.0)), wide(at(bound, e, 0.0))
                face = box_terms(d, wide(p[e]), middle, radius, mu)
                value, gap = value + face_mass[e] * face[0], gap + face_mass[e] * face[1]
                excess += face[2]
            for first in range(span[2], span[3], BLOCK):
                count = min(BLOCK, span[3] - first)
                _divergences(m, p, first, count, div)
                for i in range(first, first + count):
                    k = c * m.cells + i
                    weight = wide(at(data_weight, k, 1.0))
                    cell = measure(wide(u[i]), div[i - first], wide(g[k]), weight, parameters)
                    value, gap = value + volume[i] * cell[0], gap + volume[i] * cell[1]
        return value, gap, excess

    return Kernel(f"graph_certificate_{term.name}_{proximal:d}{clipped:d}", body, term.on_disk)


@cache
def flatten() -> Kernel:
    """Return the kernel that writes region means, as `regions.flatten` does, for one channel.

    It takes the faces and the cells to look at, ends, volumes, u, p, bound, ripple, out, and
    scratch of one and two entries per cell.
    """

    @inline
    def body(span: Any, *a: Any) -> None:
        ends, volume, u, p = pointer(a[0]), pointer(a[1]), pointer(a[2]), pointer(a[3])
        bound, ripple, out = pointer(a[4]), a[5], pointer(a[6])
        first, count, parent, totals = span[2], span[3] - span[2], pointer(a[7]), pointer(a[8])
        for k in range(count):
            mass = volume[first + k]
            parent[k], totals[2 * k], totals[2 * k + 1] = k, mass * u[first + k], mass
        for e in range(span[0], span[1]):
            i, j = ends[2 * e], ends[2 * e + 1]
            flat = abs(p[e]) < at(bound, e, ripple) and abs(u[i] - u[j]) < ripple
            if flat and first <= j < first + count:
                join(parent, i - first, j - first)
        region_means(parent, totals, count)
        for k in range(count):
            out[first + k] = totals[2 * k]

    return Kernel("graph_flatten", body)
