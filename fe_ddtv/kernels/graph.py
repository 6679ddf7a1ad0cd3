"""The sweep, the gap and the flat regions on cells whose faces are listed one by one.

Cell fields have shape ``(channels, cells)`` and face fields ``(1, channels, faces)``. Face ``e``
leads from cell ``ends[e, 0]`` to cell ``ends[e, 1]``. Row ``i`` of ``around`` has the faces of cell
``i``, and the same row of ``outflow`` what a unit flux through each adds to its divergence; zeros
pad the rows to one width.
"""

from functools import cache
from typing import Any, NamedTuple

from .certificate import box_terms_of, cell_terms_of, within
from .fidelity import Term, box_at
from .jit import Kernel, at, clamp, fma, inline, like, shifted, wide
from .primal_dual import Fields, steps_at
from .regions import join, number_regions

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


_TABLES = len(Graph._fields)


class Span(NamedTuple):
    """The faces and the cells that a kernel works on."""

    first_face: int
    end_face: int
    first_cell: int
    end_cell: int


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


@inline
def _divergence(p: Any, out: Any, *tables: Any) -> None:
    m = Graph(*tables)
    for c in range(m.channels):
        _divergences(m, shifted(p, c * m.faces), 0, m.cells, shifted(out, c * m.cells))


#: ``divergence(p, out, *graph)``.
divergence = Kernel("graph_divergence", _divergence)


@cache
def sweep(term: Term, momentum: bool, proximal: bool) -> Kernel:
    """Return the kernel that runs the iteration of `primal_dual.sweep`, with a box on each face.

    It takes a `Span`, the first and the end of the iterations, the `Graph` and the `Fields`.
    """
    prox = term.prox

    @inline
    def dual_block(m: Graph, f: Fields, t: int, c: int, first: int, count: int) -> None:
        sigma, theta, mu, beyond = steps_at(f, t, False)
        ubar, jumps = shifted(f.ubar, c * m.cells), f.scratch
        damping = sigma * mu / (like(1, sigma) + sigma * mu)
        for j in range(count):
            jumps[j] = ubar[m.ends[2 * (first + j) + 1]] - ubar[m.ends[2 * (first + j)]]
        for j in range(count):
            e = c * m.faces + first + j
            step = sigma * at(f.face_steps, e, like(1, sigma))
            value = fma(step * m.slope[first + j], jumps[j], f.q[e] if momentum else f.p[e])
            if proximal:
                value = fma(damping, at(f.centre, e, value) - value, value)
            radius = at(f.bound, first + j, value)
            value = clamp(value, -radius, radius)
            if momentum:
                f.q[e] = fma(theta, value - f.p[e], value)
            f.p[e] = value if momentum else fma(beyond, value - f.p[e], value)

    @inline
    def primal_block(m: Graph, f: Fields, t: int, c: int, first: int, count: int) -> None:
        (tau, theta, _, beyond), div = steps_at(f, t, True), f.scratch
        _divergences(m, shifted(f.q, c * m.faces), first, count, div)
        for j in range(count):
            i = c * m.cells + first + j
            if momentum:
                f.ubar[i] = f.g[i] + div[j]
            else:
                old, weight = f.u[i], at(f.data_weight, i, like(1, tau))
                step = tau * at(f.cell_steps, i, like(1, tau))
                box = box_at(f.parameters, f.lower, f.upper, i, tau)
                new = prox(fma(step, div[j], old), step, f.g[i], weight, box)
                f.u[i] = fma(beyond, new - old, new)
                f.ubar[i] = fma(theta, new - old, new)

    @inline
    def body(span: Span, first_step: int, end_step: int, *a: Any) -> None:
        m, f = Graph(*a[:_TABLES]), Fields(*a[_TABLES:])
        for c in range(m.channels):
            for t in range(first_step, end_step):
                for e in range(span.first_face, span.end_face, BLOCK):
                    dual_block(m, f, t, c, e, min(BLOCK, span.end_face - e))
                for i in range(span.first_cell, span.end_cell, BLOCK):
                    primal_block(m, f, t, c, i, min(BLOCK, span.end_cell - i))

    return Kernel(f"graph_sweep_{term.name}_{momentum:d}{proximal:d}", body, term.on_disk)


@cache
def certificate(term: Term, proximal: bool, clipped: bool) -> Kernel:
    """Return the kernel that gives the energy, the gap and the excess of p over its bound.

    It takes a `Span`, the `Graph` in float64, and the fields. `clipped` is as on a grid.
    """
    box_terms, measure = box_terms_of(proximal), cell_terms_of(term, clipped)

    @inline
    def body(span: Span, *a: Any) -> Any:
        m = Graph(*a[:_TABLES])
        cells, faces, g, bound, centre, data_weight, box, lower, upper = a[_TABLES:-4]
        face_mass, volume, mu, div = a[-4:]
        value = gap = excess = 0.0
        for c in range(m.channels):
            u, p = shifted(cells, c * m.cells), shifted(faces, c * m.faces)
            for e in range(span.first_face, span.end_face):
                here, there = wide(u[m.ends[2 * e]]), wide(u[m.ends[2 * e + 1]])
                if clipped and not (within(here, box) and within(there, box)):
                    continue
                middle, radius = wide(at(centre, c * m.faces + e, 0.0)), wide(at(bound, e, 0.0))
                face = box_terms(m.slope[e] * (there - here), wide(p[e]), middle, radius, mu)
                value, gap = value + face_mass[e] * face[0], gap + face_mass[e] * face[1]
                excess += face[2]
            for first in range(span.first_cell, span.end_cell, BLOCK):
                count = min(BLOCK, span.end_cell - first)
                _divergences(m, p, first, count, div)
                for i in range(first, first + count):
                    k = c * m.cells + i
                    weight, own = wide(at(data_weight, k, 1.0)), box_at(box, lower, upper, k, 1.0)
                    cell = measure(wide(u[i]), div[i - first], wide(g[k]), weight, own)
                    value, gap = value + volume[i] * cell[0], gap + volume[i] * cell[1]
        return value, gap, excess

    return Kernel(f"graph_certificate_{term.name}_{proximal:d}{clipped:d}", body, term.on_disk)


@inline
def _label(span: Span, *a: Any) -> int:
    ends, volume, u, p, bound, threshold, base, out, parent, totals = a
    first, count = span.first_cell, span.end_cell - span.first_cell
    for k in range(count):
        mass = volume[first + k]
        parent[k], totals[2 * k], totals[2 * k + 1] = k, mass * u[first + k], mass
    for e in range(span.first_face, span.end_face):
        i, j = ends[2 * e], ends[2 * e + 1]
        flat = abs(p[e]) < at(bound, e, threshold) and abs(u[i] - u[j]) < threshold
        if flat and first <= j < first + count:
            join(parent, i - first, j - first)
    found = number_regions(parent, totals, count)
    for k in range(count):
        out[first + k] = base + parent[k]
    return found


#: As `regions.label`, for one channel, with numbers from `base` on and one integer per cell.
label = Kernel("graph_label", _label)
