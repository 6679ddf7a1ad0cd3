"""A mosaic of evenly spread tiles, which stands for a large image."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from ..domain import GridDomain

#: Takes the indices along each axis, and returns on every rank those cells of each channel.
Picker = Callable[[list[np.ndarray]], np.ndarray]


def tiles(
    shape: tuple[int, ...], budget: float, side: int, margin: int = 0
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the indices of about `budget` cells, and which lie a `margin` away from the seams."""
    picks, inner = [np.arange(0)] * len(shape), [np.ones(0, bool)] * len(shape)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        n = shape[axis]
        runs = max(1, round(budget ** (1 / (len(shape) - done)) / side))
        if n < 1.25 * runs * side:
            picks[axis], inner[axis] = np.arange(n), np.ones(n, bool)
        else:
            starts, run = (2 * np.arange(runs) + 1) * n // (2 * runs) - side // 2, np.arange(side)
            picks[axis] = np.add.outer(starts, run).ravel()
            inner[axis] = np.tile((margin <= run) & (run < side - margin), runs)
        budget /= len(picks[axis])
    return picks, reduce(np.logical_and.outer, inner)


def picked(domain: GridDomain, f: np.ndarray, picks: list[np.ndarray]) -> np.ndarray:
    """Do as a `Picker` does for a cell field. The answer is the same on any number of ranks."""
    mosaic, mine = np.zeros((len(f), *map(len, picks))), []
    for axis, (box, block) in enumerate(zip(domain.box, domain.block, strict=True)):
        mine.append(slice(*np.searchsorted(picks[axis], (box.start, box.stop))))
        f = f.take(picks[axis][mine[-1]] - block.start, axis + 1)
    mosaic[(slice(None), *mine)] = f
    return domain.layout.sum(mosaic)
