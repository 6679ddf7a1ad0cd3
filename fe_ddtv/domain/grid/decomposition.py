"""Cut a grid into boxes, and share the boxes out to ranks. Nothing here communicates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product
from math import ceil, prod

import numpy as np

from ..objective import Box

#: A number, or an array of numbers.

# Default subdomain widths: what a local solver keeps in cache, with long rows for the vector units.
_WIDTHS = {1: (65536,), 2: (256, 256), 3: (64, 64, 128)}


def factorisations(total: int, limits: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Yield the ways to write `total` as a product with one factor up to each limit."""
    if len(limits) == 1:
        yield from [(total,)] if total <= limits[0] else []
        return
    for factor in range(min(total, limits[0]), 0, -1):
        if total % factor == 0:
            yield from ((factor, *rest) for rest in factorisations(total // factor, limits[1:]))


def _surface(counts: tuple[int, ...], shape: tuple[int, ...]) -> float:
    return sum((count - 1) / n for count, n in zip(counts, shape, strict=True))


def _imbalance(ranks: tuple[int, ...], counts: tuple[int, ...]) -> float:
    return prod(ceil(c / r) * r / c for r, c in zip(ranks, counts, strict=True))


@lru_cache(64)
def _default_counts(shape: tuple[int, ...], ranks: int) -> tuple[int, ...]:
    if len(shape) == 4:
        first, second, last = _default_counts((*shape[:2], shape[3]), ranks)
        return first, second, 1, last
    # Even counts fit the usual numbers of ranks, which then all give the same iterates.
    widths = _WIDTHS[len(shape)]
    counts = tuple(
        1 if n < 4 else 2 * max(1, round(n / w / 2)) for n, w in zip(shape, widths, strict=True)
    )
    if any(_imbalance(grid, counts) <= 1.25 for grid in factorisations(ranks, counts)):
        return counts
    grid = min(factorisations(ranks, shape), key=lambda g: _surface(g, shape), default=counts)
    return tuple(min(ceil(c / r) * r, n) for c, r, n in zip(counts, grid, shape, strict=True))


def times(counts: tuple[int, ...]) -> str:
    """Return counts as in 4x4."""
    return "x".join(map(str, counts))


@dataclass(frozen=True)
class Decomposition:
    """A grid cut into boxes whose widths differ by at most one cell.

    Attributes
    ----------
    finest, counts
        Cells and subdomains per axis.
    halvings
        How often each axis has been coarsened since, with the cuts rounded up.
    margins
        For each axis, the cells that the first and the last box have besides, or None.
    """

    finest: tuple[int, ...]
    counts: tuple[int, ...]
    halvings: tuple[int, ...] = (0, 0, 0, 0)
    margins: tuple[tuple[int, int], ...] | None = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Cells per axis."""
        return tuple(self.cut(axis, count) for axis, count in enumerate(self.counts))

    @classmethod
    def of(
        cls, shape: tuple[int, ...], subdomains: int | tuple[int, ...] | None, ranks: int = 1
    ) -> Decomposition:
        """Cut `shape` into a number per axis, into a total number, or (None) by default."""
        if subdomains is None:
            return cls(shape, _default_counts(shape, ranks))
        if not isinstance(subdomains, int | tuple | list):
            raise TypeError("ddtv_subdomains can be a Function of labels only in a TVSolver")
        if len(shape) == 4:
            raise ValueError("ddtv_subdomains is not for a grid of four axes")
        if isinstance(subdomains, int):
            if subdomains > prod(shape):
                raise ValueError(f"more subdomains ({subdomains}) than pixels ({prod(shape)})")
            ways = sorted(factorisations(subdomains, shape), key=lambda c: _surface(c, shape))
            if not ways:
                raise ValueError(
                    f"{subdomains} subdomains cannot be arranged as a grid on {times(shape)} "
                    "pixels: an axis would have more subdomains than pixels"
                )
            return cls(shape, next((c for c in ways if any(factorisations(ranks, c))), ways[0]))
        if len(subdomains) != len(shape):
            raise ValueError(
                f"ddtv_subdomains has {len(subdomains)} counts, but the grid has {len(shape)} axes"
            )
        if any(count > n for count, n in zip(subdomains, shape, strict=True)):
            raise ValueError(
                f"more subdomains ({times(subdomains)}) than pixels ({times(shape)}) on an axis"
            )
        return cls(shape, tuple(subdomains))

    def cut[Indices: (int, np.ndarray)](self, axis: int, k: Indices) -> Indices:
        """Return the first cell of the `k`-th subdomain along `axis`."""
        first = self.finest[axis] * k // self.counts[axis]
        if self.margins is not None:
            before, after = self.margins[axis]
            first = first + before * (k > 0) + after * (k == self.counts[axis])
        return -(-first >> self.halvings[axis])

    def box(self, position: tuple[int, ...]) -> Box:
        """Return the cells of the subdomain at `position`."""
        return tuple(slice(self.cut(a, k), self.cut(a, k + 1)) for a, k in enumerate(position))

    def grown(self, box: Box, width: int) -> Box:
        """Return `box` with `width` more cells on each side, as far as the grid goes."""
        return tuple(
            slice(max(side.start - width, 0), min(side.stop + width, n))
            for side, n in zip(box, self.shape, strict=True)
        )

    def process_grid(self, ranks: int) -> tuple[int, ...]:
        """Return ranks per axis: the best balance, and then the fewest cells on their borders."""
        total = prod(self.counts)
        if ranks > total:
            raise ValueError(
                f"more ranks ({ranks}) than subdomains ({total}): "
                "raise ddtv_subdomains or use fewer ranks"
            )
        grids = list(factorisations(ranks, self.counts))
        if not grids:
            raise ValueError(
                f"{ranks} ranks cannot each own a box of the {times(self.counts)} subdomains: "
                f"choose ddtv_subdomains with at least {ranks} along one axis, or leave it out"
            )
        return min(
            grids, key=lambda g: (round(_imbalance(g, self.counts), 6), _surface(g, self.shape))
        )

    def check_overlap(self, overlap: int) -> None:
        """Refuse an overlap with which subdomains of one colour would touch."""
        limits = [
            (self.cut(axis, k + 1) - self.cut(axis, k) - (0 < k < count - 1))
            // (2 if 0 < k < count - 1 else 1)
            for axis, count in enumerate(self.counts)
            for k in range(count if count > 1 else 0)
        ]
        if overlap > min(limits, default=overlap):
            raise ValueError(
                f"ddtv_overlap {overlap} does not fit {times(self.counts)} subdomains of "
                f"{times(self.shape)} pixels: the limit is {min(limits)}"
            )

    def colours(self, overlap: int) -> int:
        """Return the number of colours."""
        split = sum(count > 1 for count in self.counts)
        return 2**split if overlap else split + 1

    def colour(self, position: tuple[int, ...], overlap: int) -> int:
        """Return a colour that no subdomain has with which the one at `position` interacts.

        Without overlap those are the neighbours across a side, and the neighbours one step up an
        axis and one down another, whose forward faces touch the same corner cell.
        """
        split = [k for k, count in zip(position, self.counts, strict=True) if count > 1]
        if overlap:
            return sum(k % 2 << axis for axis, k in enumerate(split))
        return sum(k * (axis + 1) for axis, k in enumerate(split)) % (len(split) + 1)

    def partition_of_unity(self, position: tuple[int, ...], overlap: int, box: Box) -> np.ndarray:
        """Return, on the cells of `box`, a weight that falls linearly across each overlap."""
        sides = enumerate(zip(position, box, strict=True))
        ramps = (
            self.ramp(a, k, np.arange(side.start, side.stop), overlap) for a, (k, side) in sides
        )
        return reduce(np.multiply.outer, ramps)

    def ramp(self, axis: int, k: int | np.ndarray, cells: np.ndarray, overlap: int) -> np.ndarray:
        """Return the factor of that weight along `axis`, for cells of the `k`-th subdomains."""
        rise, fall = (
            np.clip(0.5 + (cells + 0.5 - self.cut(axis, np.asarray(j))) / max(2 * overlap, 1), 0, 1)
            for j in (k, k + 1)
        )
        return np.where(k == 0, 1.0, rise) - np.where(k == self.counts[axis] - 1, 0.0, fall)


def relative(box: Box, origin: Box) -> Box:
    """Return `box` as an index into an array that covers `origin`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, origin, strict=True)
    )


def intersection(a: Box, b: Box) -> Box | None:
    """Return the cells that two boxes share, or None."""
    box = tuple(
        slice(max(x.start, y.start), min(x.stop, y.stop)) for x, y in zip(a, b, strict=True)
    )
    return box if all(side.start < side.stop for side in box) else None


def extent(box: Box) -> tuple[int, ...]:
    """Return the shape of a box."""
    return tuple(side.stop - side.start for side in box)


def pieces(shape: tuple[int, ...], cells: float, chunks: tuple[int, ...] | None) -> list[Box]:
    """Return boxes of at most so many cells that make up a grid, of whole chunks if one fits."""
    widths = (
        list(map(min, chunks, shape, strict=True))
        if chunks and prod(chunks) <= cells
        else [1] * len(shape)
    )
    for axis in reversed(range(len(shape))):
        widths[axis] = min(widths[axis] * max(int(cells // prod(widths)), 1), shape[axis])
    sides = (
        [slice(k, min(k + width, n)) for k in range(0, n, width)]
        for n, width in zip(shape, map(int, widths), strict=True)
    )
    return list(product(*sides))
