"""The projected ascent on p and the step on u that the first-order iterations are made of."""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import Any, NamedTuple

from .fidelity import Term, box_at
from .jit import Kernel, at, clamp, fma, independent, inline, larger, like, shifted
from .wavefront import Geometry, Plan, Row, planar, wavefront

#: The feasible sets: per face; per cell, of one channel or of all; per face, of each two channels.
BOX, BALL, COUPLED_BALL, DISCS = "box", "ball", "coupled", "discs"


class Fields(NamedTuple):
    """The arguments of a sweep.

    The dual step goes from `q` along the gradient of `ubar` to `p`; without momentum `q` is `p`.
    `schedule` has (sigma, tau, theta, mu) and two rho per step. `scales` has 1/h of the slab, line,
    column and subline axes, and then 1/h per column with a zero for the boundary face, which
    spares the loop a scalar tail; `ubar` is read one element past its end for that face.
    `root_beta` is the root of the smoothing. `cell_steps` and `face_steps` multiply tau and sigma,
    or are None. `held` is as for `held_columns`.
    """

    u: Any
    ubar: Any
    p: Any
    q: Any
    g: Any
    bound: Any
    centre: Any
    data_weight: Any
    parameters: Any
    lower: Any
    upper: Any
    schedule: Any
    scales: Any
    root_beta: Any
    cell_steps: Any
    face_steps: Any
    scratch: Any
    held: Any


@inline
def steps_at(f: Fields, t: int, primal: bool) -> tuple[float, float, float, float]:
    """Return an iteration's sigma or tau, its theta and mu, and rho - 1 for p or u."""
    s = shifted(f.schedule, 6 * t)
    return s[int(primal)], s[2], s[3], s[4 + primal] - like(1, s[0])


@cache
def _dual_row(
    ndim: int, constraint: str, momentum: bool, proximal: bool, smoothed: bool
) -> Callable[..., None]:
    @inline
    def scaled(f: Fields, face: int, sigma: float) -> float:
        return sigma * at(f.face_steps, face, like(1, sigma))

    @inline
    def ascend(f: Fields, face: int, step: float, difference: float, damping: float) -> float:
        value = fma(scaled(f, face, step), difference, f.q[face] if momentum else f.p[face])
        return fma(damping, at(f.centre, face, value) - value, value) if proximal else value

    @inline
    def store(f: Fields, face: int, value: float, theta: float) -> None:
        ahead = fma(theta, value - f.p[face], value)
        if momentum:
            f.q[face] = ahead
        f.p[face] = value if momentum else ahead

    @inline
    def shrinkage(square: float, radius: float) -> float:
        return radius / larger(larger(sqrt(square), radius), like(1e-30, radius))

    # Smoothing gives the gradient one more component, `root_beta`. That of p is not stored, since
    # it is sqrt(radius² - |p|²). This is its square after the ascent.
    @inline
    def extra_square(f: Fields, square: float, radius: float, sigma: float) -> float:
        value = fma(sigma, f.root_beta, sqrt(larger(radius * radius - square, like(0, sigma))))
        return value * value

    @inline
    def confine(f: Fields, face: int, value: float, radius: float, sigma: float) -> float:
        if not smoothed:
            return clamp(value, -radius, radius)
        extra = extra_square(f, f.p[face] * f.p[face], radius, scaled(f, face, sigma))
        return value * shrinkage(fma(value, value, extra), radius)

    @independent
    def extra_squares(f: Fields, row: Row, sigma: float) -> None:
        for component in range(ndim * row.channels):
            for j in range(row.start, row.stop):
                value = f.p[component * row.cells + row.first + j]
                f.scratch[j] = fma(value, value, f.scratch[j]) if component else value * value
        for j in range(row.start, row.stop):
            radius, step = at(f.bound, row.first + j, sigma), scaled(f, row.first + j, sigma)
            f.scratch[j] = extra_square(f, f.scratch[j], radius, step)

    @inline
    def ascents(f: Fields, row: Row, i: int, j: int, steps: Any, damping: float) -> Any:
        here, size, sigma = f.ubar[i], row.component, steps[2]
        face = (ndim - 1) * size + i
        x = ascend(f, face, sigma * f.scales[4 + j], f.ubar[i + 1] - here, damping)
        y = z = w = like(0, sigma)
        if ndim > 1:
            z = ascend(f, i, steps[0], f.ubar[i + row.next_slab] - here, damping)
        if ndim > 2:
            y = ascend(f, size + i, steps[1], f.ubar[i + row.next_line] - here, damping)
        if ndim > 3:
            w = ascend(f, 2 * size + i, steps[3], f.ubar[i + row.next_subline] - here, damping)
        square = fma(x, x, z * z if ndim < 3 else fma(y, y, z * z))
        return x, y, z, w, fma(w, w, square) if ndim > 3 else square

    @independent
    def row_step(f: Fields, row: Row, t: int) -> None:
        sigma, theta, mu, beyond = steps_at(f, t, False)
        zero, theta = like(0, sigma), theta if momentum else beyond
        damping = sigma * mu / (like(1, sigma) + sigma * mu)
        steps = (sigma * f.scales[0], sigma * f.scales[1], sigma, sigma * f.scales[3])
        size = row.component
        last = (ndim - 1) * size
        if smoothed and constraint != BOX:
            extra_squares(f, row, sigma)
        if constraint == COUPLED_BALL:
            # The norm is known only after the last channel, so the ascent is computed twice.
            for j in range(row.start, row.start if smoothed else row.stop):
                f.scratch[j] = zero
            for channel in range(row.channels):
                for j in range(row.start, row.stop):
                    i = channel * row.cells + row.first + j
                    f.scratch[j] += ascents(f, row, i, j, steps, damping)[4]
            for j in range(row.start, row.stop):
                f.scratch[j] = shrinkage(f.scratch[j], at(f.bound, row.first + j, zero))
        for channel in range(row.channels):
            for j in range(row.start, row.stop):
                cell = row.first + j
                i = channel * row.cells + cell
                x, y, z, w, square = ascents(f, row, i, j, steps, damping)
                if constraint == BOX:
                    radius = at(f.bound, (ndim - 1) * row.cells + cell, zero)
                    x = confine(f, last + i, x, radius, sigma)
                    if ndim > 1:
                        radius = at(f.bound, cell, zero)
                        z = confine(f, i, z, radius, sigma)
                    if ndim > 2:
                        radius = at(f.bound, row.cells + cell, zero)
                        y = confine(f, size + i, y, radius, sigma)
                    if ndim > 3:
                        radius = at(f.bound, 2 * row.cells + cell, zero)
                        w = confine(f, 2 * size + i, w, radius, sigma)
                else:
                    if constraint == COUPLED_BALL:
                        factor = f.scratch[j]
                    else:
                        square = square + f.scratch[j] if smoothed else square
                        factor = shrinkage(square, at(f.bound, cell, zero))
                    x, y, z, w = x * factor, y * factor, z * factor, w * factor
                store(f, last + i, x, theta)
                if ndim > 1:
                    store(f, i, z, theta)
                if ndim > 2:
                    store(f, size + i, y, theta)
                if ndim > 3:
                    store(f, 2 * size + i, w, theta)

    @independent
    def discs_step(f: Fields, row: Row, t: int) -> None:
        sigma, theta, _, beyond = steps_at(f, t, False)
        theta = theta if momentum else beyond
        aheads, zero = (row.next_slab, row.next_line, row.next_subline), like(0, sigma)
        for axis in range(ndim):
            across = axis == ndim - 1
            ahead, scale = 1 if across else aheads[axis], f.scales[axis + (axis == 2)]
            for channel in range(0, row.channels, 2):
                for j in range(row.start, row.stop):
                    i, step = (
                        channel * row.cells + row.first + j,
                        f.scales[4 + j] if across else scale,
                    )
                    k, face = i + row.cells, axis * row.component + i
                    x = ascend(f, face, sigma * step, f.ubar[i + ahead] - f.ubar[i], zero)
                    y = ascend(
                        f, face + row.cells, sigma * step, f.ubar[k + ahead] - f.ubar[k], zero
                    )
                    radius = at(f.bound, axis * row.cells + row.first + j, zero)
                    factor = shrinkage(fma(x, x, y * y), radius)
                    store(f, face, x * factor, theta)
                    store(f, face + row.cells, y * factor, theta)

    return discs_step if constraint == DISCS else row_step


@cache
def _primal_row(ndim: int, term: Term, momentum: bool) -> Callable[..., None]:
    prox = term.prox

    @independent
    def row_step(f: Fields, row: Row, t: int) -> None:
        tau, theta, _, beyond = steps_at(f, t, True)
        zero, one = like(0, tau), like(1, tau)
        slab_scale, line_scale = tau * f.scales[0], tau * f.scales[1]
        column_scale = tau * f.scales[2]
        slab_back = slab_scale if row.previous_slab else zero
        line_back = line_scale if row.previous_line else zero
        size = row.component
        last = (ndim - 1) * size
        for channel in range(row.channels):
            for j in range(row.start, row.stop):
                i = channel * row.cells + row.first + j
                # Just before a row lies the boundary face of the row above, a zero.
                behind = f.q[last + i - 1] if ndim > 1 or j > 0 else zero
                change = column_scale * (f.q[last + i] - behind)
                if ndim > 1:
                    change = fma(slab_scale, f.q[i], change)
                    change = fma(-slab_back, f.q[i - row.previous_slab], change)
                if ndim > 2:
                    change = fma(line_scale, f.q[size + i], change)
                    change = fma(-line_back, f.q[size + i - row.previous_line], change)
                if ndim > 3:
                    behind = (
                        f.q[2 * size + i - row.previous_subline] if row.previous_subline else zero
                    )
                    change = fma(tau * f.scales[3], f.q[2 * size + i] - behind, change)
                if momentum:
                    f.ubar[i] = f.g[i] + change
                else:
                    old, s, c = f.u[i], at(f.cell_steps, i, one), at(f.data_weight, i, one)
                    box = box_at(f.parameters, f.lower, f.upper, i, one)
                    new = prox(old + s * change, s * tau, f.g[i], c, box)
                    f.u[i] = fma(beyond, new - old, new)
                    f.ubar[i] = fma(theta, new - old, new)

    return row_step


@inline
def _restore(f: Fields, i: int) -> None:
    f.u[i] = f.ubar[i] = f.g[i]


@cache
def sweep(
    ndim: int, constraint: str, term: Term, momentum: bool, proximal: bool, smoothed: bool
) -> Kernel:
    """Return the kernel that takes a `Geometry`, a `Plan`, its counters and the `Fields`.

    With `momentum` it is projected gradient descent on the dual of a quadratic fidelity, with
    extrapolation theta on p (and tau = 1). Without, it is Chambolle and Pock's iteration, with
    extrapolation theta on u and relaxation rho. `proximal` adds (mu / 2) |p - centre|² to the
    dual problem.
    """
    dual_row = _dual_row(ndim, constraint, momentum, proximal, smoothed)
    run = wavefront(dual_row, _primal_row(ndim, term, momentum), _restore)

    @inline
    def body(grid: Geometry, plan: Plan, counters: Any, *fields: Any) -> None:
        run(Fields(*fields), grid if ndim > 2 else planar(grid), plan, counters)

    name = f"sweep_{ndim}d_{constraint}_{term.name}_{momentum:d}{proximal:d}{smoothed:d}"
    return Kernel(name, body, term.on_disk)
