"""Chambolle and Pock's iteration for any sparse operator whose rows come in groups.

Cell fields have shape ``(channels, cells)`` and face fields ``(components, channels, groups)``.
"""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import Any, NamedTuple

from .fidelity import Term, box_at
from .graph import BLOCK, Span
from .jit import Kernel, at, clamp, fma, inline, larger, like, shifted
from .primal_dual import Fields


class Rows(NamedTuple):
    """A matrix in compressed rows. An entry of the gradient or the divergence has all components.

    A row of the gradient acts on differences from its first cell, whose entry is the row's sum.
    So a constant has no gradient even in rounded arithmetic.
    """

    starts: Any
    columns: Any
    values: Any


class Tables(NamedTuple):
    """The sizes and the matrices. `data` is work space if there is a mass, and otherwise None."""

    channels: int
    cells: int
    groups: int
    gradient: Rows
    divergence: Rows
    mass: Rows
    curvature: float
    data: Any
    offset: Any


@cache
def _gradient_at(components: int) -> Callable[..., Any]:
    """Build the function that gives one group's gradient, padded to four components."""

    @inline
    def add(K: Rows, e: int, value: float, z: Any) -> Any:
        k = shifted(K.values, e * components)
        return (
            fma(k[0], value, z[0]),
            fma(k[1], value, z[1]) if components > 1 else z[1],
            fma(k[2], value, z[2]) if components > 2 else z[2],
            fma(k[3], value, z[3]) if components > 3 else z[3],
        )

    @inline
    def gradient_at(K: Rows, u: Any, group: int) -> Any:
        first = K.starts[group]
        base = u[K.columns[first]]
        zero = like(0, base)
        z = add(K, first, base, (zero, zero, zero, zero))
        for e in range(first + 1, K.starts[group + 1]):
            z = add(K, e, u[K.columns[e]] - base, z)
        return z

    return gradient_at


@cache
def gradient(components: int) -> Kernel:
    """Return the kernel ``gradient(u, out, channels, cells, groups, *rows)``."""
    gradient_at = _gradient_at(components)

    @inline
    def body(u: Any, out: Any, channels: int, cells: int, groups: int, *rows: Any) -> None:
        for c in range(channels):
            for group in range(groups):
                z = gradient_at(Rows(*rows), shifted(u, c * cells), group)
                for a in range(components):
                    out[(a * channels + c) * groups + group] = z[a]

    return Kernel(f"sparse_gradient_{components}", body)


@cache
def sweep(components: int, isotropic: bool, term: Term, coupled: bool) -> Kernel:
    """Return the kernel that takes a `Span`, a range of iterations, the `Tables` and the `Fields`.

    If the fidelity is `coupled` by a mass matrix, a step minimises a separable one that lies above
    it and touches it at u. Its `data` is computed along with the groups, since u is then at rest.
    """
    prox, gradient_at = term.prox, _gradient_at(components)

    @inline
    def dual_block(m: Tables, f: Fields, sigma: float, first: int, end: int) -> None:
        zero, one, squares = like(0, sigma), like(1, sigma), shifted(f.scratch, -first)
        for c in range(m.channels):
            for group in range(first, end):
                z = gradient_at(m.gradient, shifted(f.ubar, c * m.cells), group)
                square = squares[group] if c else zero
                for a in range(components):
                    e = (a * m.channels + c) * m.groups + group
                    step = sigma * at(f.face_steps, e, one)
                    value = fma(step, z[a] - at(m.offset, e, zero), f.p[e])
                    if not isotropic:
                        radius = at(f.bound, a * m.groups + group, zero)
                        value = clamp(value, -radius, radius)
                    f.p[e], square = value, fma(value, value, square)
                squares[group] = square
        if isotropic:
            for group in range(first, end):
                radius = at(f.bound, group, zero)
                norm = larger(larger(sqrt(squares[group]), radius), like(1e-30, zero))
                squares[group] = radius / norm
            for row in range(components * m.channels):
                for group in range(first, end):
                    f.p[row * m.groups + group] *= squares[group]

    @inline
    def tangent(m: Tables, f: Fields, first: int, end: int) -> None:
        for c in range(m.channels):
            u, g = shifted(f.u, c * m.cells), shifted(f.g, c * m.cells)
            for i in range(first, end):
                slope = like(0, u[i])
                for e in range(m.mass.starts[i], m.mass.starts[i + 1]):
                    j = m.mass.columns[e]
                    slope = fma(m.mass.values[e], u[j] - g[j], slope)
                m.data[c * m.cells + i] = u[i] - slope

    @inline
    def primal_block(m: Tables, f: Fields, t: int, c: int, first: int, end: int) -> None:
        tau, theta = f.schedule[4 * t + 1], f.schedule[4 * t + 2]
        D, p, div = m.divergence, shifted(f.p, c * m.groups), shifted(f.scratch, -first)
        for i in range(first, end):
            total = like(0, tau)
            for e in range(D.starts[i], D.starts[i + 1]):
                part = D.values[e * components] * p[D.columns[e]]
                for a in range(1, components):
                    flux = p[a * m.channels * m.groups + D.columns[e]]
                    part = fma(D.values[e * components + a], flux, part)
                total += part
            div[i] = total
        for i in range(first, end):
            k = c * m.cells + i
            old, step = f.u[k], tau * at(f.cell_steps, k, like(1, tau))
            g, weight = at(m.data, k, f.g[k]), m.curvature * at(f.data_weight, k, like(1, tau))
            box = box_at(f.parameters, f.lower, f.upper, k, tau)
            f.u[k] = new = prox(fma(step, div[i], old), step, g, weight, box)
            f.ubar[k] = fma(theta, new - old, new)

    @inline
    def body(span: Span, first_step: int, end_step: int, *a: Any) -> None:
        m = Tables(a[0], a[1], a[2], Rows(*a[3:6]), Rows(*a[6:9]), Rows(*a[9:12]), *a[12:15])
        f = Fields(*a[15:])
        for t in range(first_step, end_step):
            for group in range(span.first_face, span.end_face, BLOCK):
                end = min(group + BLOCK, span.end_face)
                dual_block(m, f, f.schedule[4 * t], group, end)
                if coupled:
                    tangent(m, f, group * m.cells // m.groups, end * m.cells // m.groups)
            for c in range(m.channels):
                for i in range(span.first_cell, span.end_cell, BLOCK):
                    primal_block(m, f, t, c, i, min(i + BLOCK, span.end_cell))

    name = f"sparse_sweep_{components}{isotropic:d}_{term.name}_{coupled:d}"
    return Kernel(name, body, term.on_disk)
