"""Energy and duality gap in one pass, in float64.

The gap is summed as what it is, a non-negative term per cell and per face, and not as a difference
of two large numbers.
"""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import Any

from .fidelity import Term, box_at
from .jit import Kernel, at, clamp, inline, larger, summing, wide
from .primal_dual import BOX, COUPLED_BALL, DISCS
from .stencil import divergence_at, faces_at, gradient_at
from .wavefront import Geometry, Row, box_row, held_columns, is_free, row_at


@inline
def _smooth_terms(dd: float, dp: float, pp: float, radius: float, beta: float) -> Any:
    # With sqrt(|d|² + beta) for |d|, the dual value gains sqrt(beta (radius² - |p|²)).
    value, room = radius * sqrt(dd + beta), radius * radius - pp
    return value, value - dp - sqrt(beta * larger(room, 0.0)), larger(-room, 0.0)


@cache
def box_terms_of(proximal: bool) -> Callable[..., Any]:
    """Build the TV term of one face, its share of the gap, and p's excess over its bound."""

    @inline
    def box_terms(d: float, p: float, centre: float, radius: float, mu: float) -> Any:
        if proximal:
            q = clamp(centre + d * (1 / mu), -radius, radius)
            value = q * d - 0.5 * mu * (q - centre) * (q - centre)
            return value, (q - p) * (d - mu * (0.5 * (q + p) - centre)), 0.0
        return radius * abs(d), radius * abs(d) - p * d, larger(abs(p) - radius, 0.0)

    return box_terms


@cache
def cell_terms_of(term: Term, clipped: bool) -> Callable[..., Any]:
    """Build `Term.measure`: if `clipped`, for u clipped to the box, and in the value f too."""
    measure = term.measure

    @inline
    def cell_terms(u: float, z: float, f: float, c: float, box: Any) -> Any:
        u = clamp(u, box[0], box[1])
        return measure(u, z, clamp(f, box[0], box[1]), c, box)[0], measure(u, z, f, c, box)[1]

    return cell_terms if clipped else measure


@inline
def within(u: float, box: Any) -> bool:
    """Tell whether `u` lies in the box, which may be None."""
    return (at(box, 0, u) <= u) & (u <= at(box, 1, u))


@cache
def _face_sums(
    ndim: int, constraint: str, proximal: bool, smoothed: bool, clipped: bool
) -> Callable[..., Any]:
    """Build the row sums of the TV term, of its share of the gap, and of p's excess over its bound.

    With a proximal term the TV term is the maximum of q.grad(u) - (mu / 2) |q - centre|² over the
    feasible q, and its gap is that maximum less the value at p.
    """
    grad, faces, box_terms = gradient_at(ndim), faces_at(ndim), box_terms_of(proximal)
    stride = 2 if constraint == DISCS else 1

    @inline
    def face_terms(d: float, p: float, centre: float, radius: float, mu: float, beta: float) -> Any:
        if smoothed:
            return _smooth_terms(d * d, d * p, p * p, radius, beta)
        return box_terms(d, p, centre, radius, mu)

    @inline
    def products(d: Any, p: Any, centre: Any, mu: float) -> Any:
        # Completing the square turns the proximal term into a shifted gradient.
        if proximal:
            c = centre
            d = (d[0] + mu * c[0], d[1] + mu * c[1], d[2] + mu * c[2], d[3] + mu * c[3])
        return dot(d, d), dot(d, p), dot(p, p), dot(centre, centre)

    @inline
    def dot(a: Any, b: Any) -> float:
        total = a[2] * b[2]
        if ndim > 1:
            total += a[0] * b[0]
        if ndim > 3:
            total += a[3] * b[3]
        return total + a[1] * b[1] if ndim > 2 else total

    @inline
    def ball_terms(dd: float, dp: float, pp: float, cc: float, radius: float, mu: float) -> Any:
        norm = sqrt(dd)
        if proximal:
            length = clamp(norm * (1 / mu), 0.0, radius)
            best = length * (norm - 0.5 * mu * length)
            return best - 0.5 * mu * cc, best - dp + 0.5 * mu * pp, 0.0
        return radius * norm, radius * norm - dp, larger(pp - radius * radius, 0.0)

    @inline
    def counts(u: Any, box: Any, row: Row, i: int, ahead: int) -> bool:
        ends = within(u[i + row.next_slab], box) & within(u[i + row.next_line], box)
        ends &= within(u[i + row.next_subline], box)
        return ends & within(u[i], box) & within(u[i + ahead], box)

    @inline
    def forward_faces(a: Any, row: Row, cell: int, first_channel: int, ahead: int) -> Any:
        u, p, bound, centre, scales, mu, beta, box = a
        size, i = row.cells * row.channels, first_channel * row.cells + cell
        d, flux, c = grad(u, scales, row, i, ahead), faces(p, size, i), faces(centre, size, i)
        if clipped and not counts(u, box, row, i, ahead):
            d = flux = (0.0, 0.0, 0.0, 0.0)
        if constraint == DISCS:
            radius, k = faces(bound, row.cells, cell), i + row.cells
            e, other = grad(u, scales, row, k, ahead), faces(p, size, k)
            if clipped and not (counts(u, box, row, i, ahead) & counts(u, box, row, k, ahead)):
                d = flux = e = other = (0.0, 0.0, 0.0, 0.0)
            value = gap = excess = 0.0
            for n in range(4):
                dd, dp = d[n] * d[n] + e[n] * e[n], d[n] * flux[n] + e[n] * other[n]
                more = ball_terms(
                    dd, dp, flux[n] * flux[n] + other[n] * other[n], 0.0, radius[n], mu
                )
                value, gap, excess = value + more[0], gap + more[1], excess + more[2]
            return value, gap, excess
        if constraint == BOX:
            radius = faces(bound, row.cells, cell)
            # A boundary face has no term, so it must not get the smoothing's.
            betas = (beta * (row.next_slab > 0), beta * (row.next_line > 0), beta * ahead)
            value, gap, excess = face_terms(d[2], flux[2], c[2], radius[2], mu, betas[2])
            if ndim > 1:
                more = face_terms(d[0], flux[0], c[0], radius[0], mu, betas[0])
                value, gap, excess = value + more[0], gap + more[1], excess + more[2]
            if ndim > 2:
                more = face_terms(d[1], flux[1], c[1], radius[1], mu, betas[1])
                value, gap, excess = value + more[0], gap + more[1], excess + more[2]
            if ndim > 3:
                more = face_terms(d[3], flux[3], c[3], radius[3], mu, beta * (row.next_subline > 0))
                value, gap, excess = value + more[0], gap + more[1], excess + more[2]
            return value, gap, excess
        dd, dp, pp, cc = products(d, flux, c, mu)
        if constraint == COUPLED_BALL:
            counted = counts(u, box, row, i, ahead) if clipped else True
            for channel in range(1, row.channels):
                k = channel * row.cells + cell
                d = grad(u, scales, row, k, ahead)
                more = products(d, faces(p, size, k), faces(centre, size, k), mu)
                dd, dp, pp, cc = dd + more[0], dp + more[1], pp + more[2], cc + more[3]
                if clipped:
                    counted &= counts(u, box, row, k, ahead)
            if not counted:
                dd = dp = pp = 0.0
        if smoothed:
            return _smooth_terms(dd, dp, pp, wide(at(bound, cell, 0.0)), beta)
        return ball_terms(dd, dp, pp, cc, wide(at(bound, cell, 0.0)), mu)

    @summing
    def sums(a: Any, row: Row, columns: int) -> Any:
        value = gap = excess = 0.0
        for channel in range(0, 1 if constraint == COUPLED_BALL else row.channels, stride):
            for j in range(row.start, min(row.stop, columns - 1)):
                more = forward_faces(a, row, row.first + j, channel, 1)
                value, gap, excess = value + more[0], gap + more[1], excess + more[2]
            if row.stop == columns:
                more = forward_faces(a, row, row.first + columns - 1, channel, 0)
                value, gap, excess = value + more[0], gap + more[1], excess + more[2]
        return value, gap, excess

    return sums


@cache
def _cell_sums(ndim: int, term: Term, clipped: bool) -> Callable[..., Any]:
    """Build the row sums of the fidelity and of its share of the gap."""
    div, measure = divergence_at(ndim), cell_terms_of(term, clipped)

    @summing
    def sums(a: Any, row: Row) -> Any:
        u, p, g, data_weight, box, lower, upper, scales = a
        value = gap = 0.0
        for channel in range(row.channels):
            for j in range(row.start, row.stop):
                i = channel * row.cells + row.first + j
                z, c = div(p, scales, row, i, j), wide(at(data_weight, i, 1.0))
                more = measure(wide(u[i]), z, wide(g[i]), c, box_at(box, lower, upper, i, 1.0))
                value, gap = value + more[0], gap + more[1]
        return value, gap

    return sums


@cache
def certificate(
    ndim: int, constraint: str, term: Term, proximal: bool, smoothed: bool, clipped: bool
) -> Kernel:
    """Return the kernel that adds each slab's energy, gap and excess of p into a row of `out`.

    It takes two geometries: the cells whose forward faces count, and those whose fidelity counts.
    If `clipped`, u may leave the term's box. It is then clipped in the fidelity, and a cell's
    forward faces count as flat if one of them touches such a value.
    """
    face_sums = _face_sums(ndim, constraint, proximal, smoothed, clipped)
    cell_sums = _cell_sums(ndim, term, clipped)

    @inline
    def body(grid: Geometry, free: Geometry, *a: Any) -> None:
        u, p, g, bound, centre, data_weight, box, lower, upper, scales, mu, beta, held, out = a
        on_faces = (u, p, bound, centre, scales, mu, beta, box)
        on_cells = (u, p, g, data_weight, box, lower, upper, scales)
        for slab in range(grid.first_slab, grid.end_slab):
            for line in range(grid.first_line, grid.end_line):
                value, gap, excess = face_sums(on_faces, box_row(grid, slab, line), grid.columns)
                start, count = free.first_column, held_columns(held)
                for k in range(count + 1 if is_free(free, held, slab, line) else 0):
                    stop = at(held, 1 + k, 0) if k < count else free.end_column
                    if start < stop:
                        more = cell_sums(on_cells, row_at(free, slab, line, start, stop))
                        value, gap = value + more[0], gap + more[1]
                    start = stop + 1
                out[3 * slab] += value
                out[3 * slab + 1] += gap
                out[3 * slab + 2] += excess

    name = f"certificate_{ndim}d_{constraint}_{term.name}_{proximal:d}{smoothed:d}{clipped:d}"
    return Kernel(name, body, term.on_disk)
