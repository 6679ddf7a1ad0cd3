"""What stands for the data of all ranks: a mosaic of evenly spread tiles, or a median."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from ..domain import GridDomain
from ..parallel.communicator import Ranks

#: Takes the indices along each axis, and returns on every rank those cells of each channel.
Picker = Callable[[list[np.ndarray]], np.ndarray]


def tiles(
    shape: tuple[int, ...], budget: float, side: int, margin: int = 0
) -> tuple[list[np.ndarray], np.ndarray]:
    """Choose about `budget` cells, in tiles with this `side`.

    Returns
    -------
    picks
        The indices of the chosen cells along each axis.
    inner
        A mask of the mosaic's cells that lie at least `margin` cells away from the seams.
    """
    picks = [np.arange(0)] * len(shape)
    inner = [np.ones(0, bool)] * len(shape)
    # A short axis is taken whole, and leaves the rest of its share to the longer axes.
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        n = shape[axis]
        share = budget ** (1 / (len(shape) - done))
        count = max(1, round(share / side))
        if n < 1.25 * count * side:
            picks[axis] = np.arange(n)
            inner[axis] = np.ones(n, bool)
        else:
            centres = (2 * np.arange(count) + 1) * n // (2 * count)
            in_tile = np.arange(side)
            picks[axis] = np.add.outer(centres - side // 2, in_tile).ravel()
            inner[axis] = np.tile((margin <= in_tile) & (in_tile < side - margin), count)
        budget /= len(picks[axis])
    return picks, reduce(np.logical_and.outer, inner)


def picked(domain: GridDomain, f: np.ndarray, picks: list[np.ndarray]) -> np.ndarray:
    """Do as a `Picker` does for a cell field. The answer is the same on any number of ranks."""
    mosaic = np.zeros((len(f), *map(len, picks)))
    place = []
    for axis, (own, stored) in enumerate(zip(domain.box, domain.block, strict=True)):
        mine = slice(*np.searchsorted(picks[axis], (own.start, own.stop)))
        f = f.take(picks[axis][mine] - stored.start, axis + 1)
        place.append(mine)
    mosaic[:, *place] = f
    return domain.layout.sum(mosaic)


def median(values: np.ndarray, layout: Ranks) -> float:
    """Return the median of all ranks' `values`, which are not negative; 0 if there are none."""
    # Bisect on the bits, which as integers have the order of the floating-point numbers.
    bits = np.sort(values.astype(np.float64)).view(np.int64)
    half = layout.sum(len(bits)) / 2
    low = -1
    high = 2**63 - 1
    while high - low > 1:
        middle = (low + high) // 2
        if layout.sum(np.searchsorted(bits, middle, "right")) < half:
            low = middle
        else:
            high = middle
    return float(np.int64(high).view(np.float64))
