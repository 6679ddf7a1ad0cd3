"""A grid and the next coarser one, on the same ranks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels import transfer
from ...kernels.transfer import Nesting
from ...kernels.wavefront import Geometry, canonical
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
        self.fine, self.coarse = fine, fine.resized(replace(cut, halvings=halvings), spacing)
        self._ndim = fine.space.kernel_ndim
        starts = (tuple(side.start for side in d.block) for d in (fine, self.coarse))
        self._nesting = Nesting(*(canonical(v[: self._ndim], 0) for v in (halve, *starts)))

    @classmethod
    def of(cls, fine: GridDomain) -> Coarsening | None:
        """Halve the axes with the finest spacing; None if the subdomains are too small for that."""
        cut, spacing = fine.decomposition, fine.space.spacing
        # Every subdomain, and so every rank, must keep a few cells.
        able = [n // count >= 8 for n, count in zip(fine.shape, cut.counts, strict=True)]
        able[0] &= fine.space.period % 2 == 0
        able = able if len(able) < 4 else [False] * 4
        finest = min((h for h, ok in zip(spacing, able, strict=True) if ok), default=0.0)
        halve = tuple(int(ok and h < 1.5 * finest) for h, ok in zip(spacing, able, strict=True))
        return cls(fine, halve) if any(halve) else None

    def restrict(self, u: np.ndarray) -> np.ndarray:
        """Return the coarse cell means of fine fields, along a first axis, with their halos."""
        fine, coarse = self.fine.space, self.coarse.space
        out, source = filled((len(u), *coarse.shape), u.dtype, None, None), fine.geometry()

        def run(strip: Geometry) -> None:
            strip, scratch = strip._replace(channels=len(u)), np.empty(source.columns + 1, u.dtype)
            transfer.restrict(strip, source, self._nesting, u, out, scratch)

        self.fine.team.map(run, coarse.strips(self.coarse.owned, self.fine.team))
        self.coarse.exchange(out)
        return out

    def prolong(self, coarse: tuple[np.ndarray, np.ndarray], u: np.ndarray, p: np.ndarray) -> None:
        """Write a coarse cell field and face field into fine ones, halos included."""
        self.coarse.exchange_both([coarse[0]], [coarse[1]])
        source, axes = self.coarse.space.geometry(), canonical(tuple(range(self._ndim)), None)
        fields = [(coarse[1][a], p[a], normal) for normal, a in enumerate(axes) if a is not None]

        def run(strip: Geometry) -> None:
            scratch = np.empty(3 * source.columns + 1, u.dtype)
            for values, out, normal in [(coarse[0], u, -1), *fields]:
                transfer.prolong(strip, source, self._nesting, values, out, scratch, normal)

        self.fine.team.map(run, self.fine.space.strips(self.fine.owned, self.fine.team))
        self.fine.exchange_both([u], [p])
