"""The divergence and the gradient, cell by cell and as kernels."""

from collections.abc import Callable
from functools import cache
from typing import Any

from .jit import Kernel, at, inline, wide
from .wavefront import Geometry, Row, box_row

#: The slab, line, column and subline components, in float64.
Vector = tuple[float, float, float, float]


@cache
def divergence_at(ndim: int) -> Callable[..., float]:
    """Return ``div(p, scales, row, i, j)``, in float64, for entry `i`, in column `j` of `row`."""

    @inline
    def div(p: Any, scales: Any, row: Row, i: int, j: int) -> float:
        size = row.cells * row.channels
        x = (ndim - 1) * size + i
        # Just before a row lies the boundary face of the row above, a zero.
        total = scales[2] * (wide(p[x]) - (p[x - 1] if ndim > 1 or j > 0 else 0.0))
        if ndim > 1:
            back = scales[0] if row.previous_slab else 0.0
            total += scales[0] * p[i] - back * p[i - row.previous_slab]
        if ndim > 2:
            back = scales[1] if row.previous_line else 0.0
            total += scales[1] * p[size + i] - back * p[size + i - row.previous_line]
        if ndim > 3:
            back = scales[-1] if row.previous_subline else 0.0
            total += scales[-1] * p[2 * size + i] - back * p[2 * size + i - row.previous_subline]
        return total

    return div


@cache
def gradient_at(ndim: int) -> Callable[..., Vector]:
    """Return ``grad(u, scales, row, i, ahead)``.

    `ahead` is 1, or 0 in the last column.
    """

    @inline
    def grad(u: Any, scales: Any, row: Row, i: int, ahead: int) -> Vector:
        here = wide(u[i])
        return (
            scales[0] * (u[i + row.next_slab] - here) if ndim > 1 else 0.0,
            scales[1] * (u[i + row.next_line] - here) if ndim > 2 else 0.0,
            scales[2] * (u[i + ahead] - here),
            scales[-1] * (u[i + row.next_subline] - here) if ndim > 3 else 0.0,
        )

    return grad


@cache
def faces_at(ndim: int) -> Callable[..., Vector]:
    """Return ``faces(p, size, i)``: the flux on a cell's forward faces."""

    @inline
    def faces(p: Any, size: int, i: int) -> Vector:
        return (
            wide(at(p, i, 0.0)) if ndim > 1 else 0.0,
            wide(at(p, size + i, 0.0)) if ndim > 2 else 0.0,
            wide(at(p, (ndim - 1) * size + i, 0.0)),
            wide(at(p, 2 * size + i, 0.0)) if ndim > 3 else 0.0,
        )

    return faces


@cache
def divergence(ndim: int) -> Kernel:
    """Return the kernel ``(grid, scales, p, out)``."""
    div = divergence_at(ndim)

    @inline
    def body(grid: Geometry, scales: Any, p: Any, out: Any) -> None:
        for slab in range(grid.slabs):
            for line in range(grid.lines):
                row = box_row(grid, slab, line)
                for channel in range(row.channels):
                    first = channel * row.cells + row.first
                    for j in range(row.stop):
                        out[first + j] = div(p, scales, row, first + j, j)

    return Kernel(f"divergence_{ndim}d", body)


@cache
def gradient(ndim: int) -> Kernel:
    """Return the kernel ``(grid, scales, u, out)``."""
    grad = gradient_at(ndim)

    @inline
    def store(out: Any, size: int, i: int, value: Vector) -> None:
        out[(ndim - 1) * size + i] = value[2]
        if ndim > 1:
            out[i] = value[0]
        if ndim > 2:
            out[size + i] = value[1]
        if ndim > 3:
            out[2 * size + i] = value[3]

    @inline
    def body(grid: Geometry, scales: Any, u: Any, out: Any) -> None:
        for slab in range(grid.slabs):
            for line in range(grid.lines):
                row = box_row(grid, slab, line)
                for channel in range(row.channels):
                    first = channel * row.cells + row.first
                    last = first + row.stop - 1
                    for i in range(first, last):
                        store(out, row.component, i, grad(u, scales, row, i, 1))
                    store(out, row.component, last, grad(u, scales, row, last, 0))

    return Kernel(f"gradient_{ndim}d", body)
