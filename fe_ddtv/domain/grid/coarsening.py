"""A grid and the next coarser one, on the same ranks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels import transfer
from ...kernels.rows import Block, canonical
from ...kernels.transfer import SPARE, Levels, Nesting
from ..storage import filled
from .domain import GridDomain


class Coarsening:
    """Merges pairs of cells along the axes that `halve` marks with 1.

    A coarse cell belongs to the rank of its first fine cell, and holds the same values whichever
    rank that is.
    """

    def __init__(self, fine: GridDomain, halve: tuple[int, ...]) -> None:
        cut = fine.decomposition
        halvings = tuple(a + b for a, b in zip(cut.halvings, halve, strict=False))
        spacing = tuple(h * 2**k for h, k in zip(fine.space.spacing, halve, strict=True))
        self.fine = fine
        self.coarse = coarse = fine.resized(replace(cut, halvings=halvings), spacing)
        axes = range(fine.space.kernel_ndim)
        nestings = [Nesting(halve[a], fine.block[a].start, coarse.block[a].start) for a in axes]
        self._levels = Levels(
            fine.space.geometry,
            coarse.space.geometry,
            *canonical(tuple(nestings), Nesting(0, 0, 0)),
        )
        # The axis of the slabs, of the lines and of the columns, where the grid has one.
        self._axes = canonical(tuple(axes), None)

    @classmethod
    def of(cls, fine: GridDomain) -> Coarsening | None:
        """Halve the axes with the finest spacing; None if the subdomains are too small for that."""
        if len(fine.shape) == 4:
            return None
        spacing = fine.space.spacing
        # Every subdomain, and so every rank, must keep a few cells.
        counts = fine.decomposition.counts
        able = [n // count >= 8 for n, count in zip(fine.shape, counts, strict=True)]
        able[0] &= fine.space.period % 2 == 0
        finest = min((h for h, ok in zip(spacing, able, strict=True) if ok), default=0.0)
        halve = tuple(int(ok and h < 1.5 * finest) for h, ok in zip(spacing, able, strict=True))
        return cls(fine, halve) if any(halve) else None

    def restrict(self, u: np.ndarray) -> np.ndarray:
        """Return the coarse cell means of fine fields, along a first axis, with their halos."""
        coarse = self.coarse.space
        team = self.fine.team
        out = filled((len(u), *coarse.shape), u.dtype, None, None)

        def run(strip: Block) -> None:
            work = np.zeros(self._levels.fine.columns + SPARE, u.dtype)
            transfer.restrict(self._levels, strip, len(u), u, out, work)

        team.map(run, coarse.strips(coarse.block(self.coarse.owned), team))
        self.coarse.exchange(out)
        return out

    def prolong(self, coarse: tuple[np.ndarray, np.ndarray], u: np.ndarray, p: np.ndarray) -> None:
        """Write a coarse cell field and face field into fine ones, halos included."""
        coarse_u, coarse_p = coarse
        self.coarse.exchange_both([coarse_u], [coarse_p])
        fine = self.fine.space
        team = self.fine.team

        def run(strip: Block) -> None:
            work = np.empty(3 * self._levels.coarse.columns + SPARE, u.dtype)
            transfer.prolong(self._levels, strip, coarse_u, u, -1, work)
            for normal, axis in enumerate(self._axes):
                if axis is not None:
                    transfer.prolong(self._levels, strip, coarse_p[axis], p[axis], normal, work)

        team.map(run, fine.strips(fine.block(self.fine.owned), team))
        self.fine.exchange_both([u], [p])
