"""The model of the whole image on a rank's share of one block: its problem, and its gap."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ..domain import GridDomain, Objective
from ..domain.grid.decomposition import Box, extent, intersection, relative
from ..model import Problem, SeparableModel
from ..model.bounds import CellBounds, rounded_inwards
from ..model.outliers import Range
from ..model.storage import Quantiser, Storage
from ..problems.weight import strength_of
from ..regularisers import regulariser_of
from ..result import Noise
from .tiling import AFTER, BEFORE, Tiling

#: The cells by which the strength of a face reaches into the image.
STRENGTH_MARGIN = 5
#: Those of `Statement.features` that only the data shows.
FEATURES = frozenset({"varying weight", "missing", "copy", "cell bounds"})


@dataclass(frozen=True, kw_only=True)
class Statement:
    """What all blocks share. Data, `box` and `bulk` are in units of the channels' `scales`.

    Attributes
    ----------
    weight, noise, tv, spacing, bounds
        As for `denoise`.
    scales
        A field of one cell, as in `Noise`.
    box, bulk
        An interval that holds the minimiser, and that without the outliers if there are any.
    masked, partly_masked
        Whether any value is masked, and whether any cell has such values beside others.
    flatness
        About the weight over the one that is best for the noise.
    """

    weight: float
    noise: Noise | None
    tv: str
    spacing: tuple[float, ...]
    bounds: Range
    scales: np.ndarray
    box: Range
    bulk: Range | None
    masked: bool
    partly_masked: bool
    flatness: float

    @property
    def margin(self) -> int:
        """The cells around a patch that must be read too."""
        return STRENGTH_MARGIN * bool(self.noise and self.noise.exponent)

    @property
    def features(self) -> set[str]:
        """What takes memory, as `bytes_per_value` names it."""
        scaled = bool(np.ptp(self.scales))
        present = {
            "varying weight": self.masked or self.margin,
            "isotropic": self.tv == "isotropic",
            "missing": self.partly_masked,
            "copy": self.masked or scaled or self.bulk,
            "cell bounds": scaled and np.isfinite(self.bounds).any(),
        }
        return {name for name, there in present.items() if there}


class Place:
    """Where a rank's share of a block lies in the image.

    Attributes
    ----------
    block, domain
        The block, and its cells on the ranks.
    own, cells
        This rank's cells, without and with their halo.
    patch, source
        The latter with the ring that the gap needs, and with what that needs of the image.
    """

    def __init__(self, tiling: Tiling, block: Box, domain: GridDomain, margin: int) -> None:
        self.tiling, self.block, self.domain = tiling, block, domain
        origin = tuple(slice(-side.start, None) for side in block)
        self.own, self.cells = relative(domain.box, origin), relative(domain.block, origin)
        self.patch = tiling.grown(self.cells, BEFORE, AFTER)
        self.source = tiling.grown(self.patch, margin, margin)

    def cuts(self) -> list[tuple[int, int]]:
        """Return the axis and the end (0 or -1) of each side of `cells` that lies on a cut."""
        found = []
        for axis, (mine, side) in enumerate(zip(self.cells, self.block, strict=True)):
            found += [(axis, 0)] * (mine.start == side.start > 0)
            found += [(axis, -1)] * (mine.stop == side.stop < self.tiling.shape[axis])
        return found


class Patch:
    """The terms of the whole image's model at a `Place`, given the field of its `source`."""

    def __init__(self, statement: Statement, place: Place, f: np.ndarray) -> None:
        self.statement, self.place = s, _ = statement, place
        self.inner: Any = (..., *relative(place.cells, place.patch))
        self.regulariser = regulariser_of(s.tv)
        masked = np.ma.getmaskarray(f) if place.domain.layout.max(np.ma.is_masked(f)) else None
        f = np.asarray(f)
        part: Any = (..., *relative(place.patch, place.source))
        self.bound, self.masked = self._bound(f, masked, part), None
        self.given = f = np.ascontiguousarray(f[part])
        f = f / s.scales if np.ptp(s.scales) else f
        if masked is not None:
            self.masked = np.ascontiguousarray(masked[part])
            f = np.where(self.masked, self._neutral(), f)
        self.f = f
        self.grid = GridDomain(f.shape[1:], None, s.spacing, len(f)).space

    def _neutral(self) -> np.ndarray:
        """Return a value for masked cells that is no outlier, and within the bounds."""
        s = self.statement
        middle = np.full_like(s.scales, sum(s.bulk or s.box) / 2)
        return np.clip(middle, *self._limits(s.scales.dtype))

    def _limits(self, dtype: Any) -> np.ndarray:
        s = self.statement
        return rounded_inwards(np.multiply.outer(s.bounds, 1 / s.scales.astype(float)), dtype)

    def _bound(self, f: np.ndarray, masked: np.ndarray | None, part: Any) -> Any:
        s = self.statement
        if masked is None and not s.margin:
            return s.weight
        domain = GridDomain(f.shape[1:], None, s.spacing, len(f))
        known = None if masked is None else ~masked
        strength = strength_of(domain, f, known, s.noise) if s.noise else None
        weight = np.full(f.shape[1:], s.weight) * (1 if strength is None else strength[0])
        excluded = None if masked is None else masked.all(axis=0)
        return np.ascontiguousarray(
            self.regulariser.on_groups(domain.space, weight, excluded)[part]
        )

    def _cell_bounds(self, shape: tuple[int, ...]) -> CellBounds | None:
        """Return the bounds as fields, if they differ between channels."""
        s = self.statement
        if not np.ptp(s.scales) or np.isinf(s.bounds).all():
            return None
        return CellBounds(*(np.broadcast_to(x, shape).copy() for x in self._limits(self.f.dtype)))

    def local_model(self, state: np.ndarray, first: bool) -> SeparableModel:
        """Return the block's problem, with the flux of `state` frozen on the cuts."""
        s, place, layout = self.statement, self.place, self.place.domain.layout
        g, u, p = self.f[self.inner].copy(), state[0][self.inner], state[1:]
        missing, layer = None, tuple[Any, ...]()
        if self.masked is not None and s.partly_masked:
            missing = (self.masked & ~self.masked.all(axis=0))[self.inner]
            # A missing value has no datum to take up the flux, so a proximal term holds it.
            for axis, end in place.cuts():
                layer = (slice(None),) * (1 + axis) + (end,)
                np.copyto(g[layer + (...,)], np.clip(u[layer], *s.box), where=missing[layer])
                missing[layer] = False
        # In the first sweep later blocks replace the last layer, so it need not be feasible.
        used = np.zeros(g.shape[1:]) if s.tv == "isotropic" and not first else None
        for axis, end in place.cuts():
            faces, layer = list(self.inner[1:]), (slice(None),) * axis + (end, ...)
            faces[axis] = faces[axis].stop - 1 if end else faces[axis].start - 1
            flux = p[axis][:, *faces]
            g[:, *layer] += (flux if end else -flux) / s.spacing[axis]
            if end and used is not None:
                used[layer] += np.square(flux, dtype=float).sum(axis=0)
        bound = self.bound[self.inner] if np.ndim(self.bound) else self.bound
        if used is not None and layout.max(used.any()):
            # A frozen face leaves the others of its cell the rest of the ball.
            rest = np.sqrt(np.maximum((1 - 1e-14) * bound**2 - used, 0))
            bound = np.where(used > 0, rest, bound)
        varies = np.ndim(bound) > 0
        problem = Problem(
            place.domain,
            g,
            np.full_like(g[:1], s.weight) if varies else bound,
            self.regulariser,
            missing=missing,
            bounds=self._cell_bounds(g.shape) or s.bounds,
            group_weights=bound if varies else None,
        )
        return SeparableModel(problem)

    def take(self, state: np.ndarray, u: np.ndarray, p: np.ndarray, dtype: Any) -> np.ndarray:
        """Put a local solution into `state`, and return what an output of `dtype` gets."""
        s, inside = self.statement, state[self.inner]
        frozen = [(1 + axis, slice(None)) + (slice(None),) * axis + (-1,) for axis in range(len(p))]
        fluxes = [inside[layer].copy() for layer in frozen]
        inside[0], inside[1:] = u, p
        for layer, flux in zip(frozen, fluxes, strict=True):
            inside[layer] = flux
        if np.ptp(s.scales) or not np.can_cast(u.dtype, dtype):
            u = np.clip((u * s.scales).astype(dtype), *rounded_inwards(s.bounds, np.dtype(dtype)))
            inside[0] = np.clip(u / s.scales, *self._limits(inside.dtype))
        if self.masked is None:
            return u
        np.copyto(state[0], self.f, where=self.masked.all(axis=0))
        masked = self.masked[self.inner]
        return np.ma.array(np.where(masked, self.given[self.inner], u), mask=masked)

    def _objectives(self) -> list[Objective]:
        """Return that of the gap, and that of the bulk's gap if it differs."""
        s = self.statement
        exact = Objective(g=self.f, bound=self.bound, regulariser=self.regulariser)
        if s.partly_masked or np.isfinite(s.bounds).any():
            exact.parameters = np.array(s.box)
            exact.lower, exact.upper = self._cell_bounds(self.f.shape) or (None, None)
        if s.partly_masked and self.masked is not None:
            exact.data_weight = (~self.masked).astype(self.f.dtype)
        if s.bulk is None:
            return [exact]
        return [exact, replace(exact, parameters=np.array(s.bulk), clipped=True)]

    def measure_quantised(self, state: np.ndarray, quantiser: Quantiser) -> np.ndarray:
        """Return `measure` with u rounded to the integers of the output."""
        u = state[0].copy()
        state[0] = Storage(quantiser=quantiser, scales=self.statement.scales).quantised(u)
        if self.masked is not None:
            np.copyto(state[0], u, where=self.masked)
        sums = self.measure(state)
        state[0] = u
        return sums

    def measure(self, state: np.ndarray) -> np.ndarray:
        """Return this rank's part of the energy, the error and the bulk's two, tile by tile.

        The tiles are those of the block and of the layer before it, whose faces lead into it.
        """
        place, grid, tiling = self.place, self.grid, self.place.tiling
        changed = tiling.grown(place.block, 1, 0)
        mine = tuple(
            slice(whole.start if own.start == side.start else own.start, own.stop)
            for own, side, whole in zip(place.own, place.block, changed, strict=True)
        )
        tiles = tiling.tiles(changed)
        edges = [e[t.start : t.stop + 1] for e, t in zip(tiling.edges, tiles, strict=True)]
        sums, objectives = np.zeros((*extent(tiles), 2, 2)), self._objectives()
        grid.close(state[1:])
        for at in product(*map(range, extent(tiles))):
            tile = tuple(slice(e[k], e[k + 1]) for e, k in zip(edges, at, strict=True))
            if part := intersection(tile, mine):
                arguments = (state[0], state[1:], relative(part, place.patch), place.domain.team)
                found = [grid.measure(objective, *arguments) for objective in objectives]
                sums[at] = [(e, math.inf if excess else error) for e, error, excess in found]
        return sums.reshape(*extent(tiles), 4)
