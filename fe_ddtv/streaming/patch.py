"""The model of the whole image on a rank's share of one block: its problem, and its gap."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..domain import GridDomain, Objective
from ..domain.grid.decomposition import Box, extent, intersection, relative
from ..model import Problem, SeparableModel
from ..model.bounds import CellBounds, is_unbounded, rounded_inwards
from ..model.outliers import Range
from ..model.storage import Quantiser, Storage
from ..model.units import Units
from ..problems.traits import Traits
from ..problems.weight import strength_of
from ..regularisers import Bound, Regulariser
from ..result import Noise
from .tiling import AFTER, BEFORE, Tiling

#: The number of cells around a face on which its strength depends.
STRENGTH_MARGIN = 5


@dataclass(frozen=True, kw_only=True)
class WholeImage:
    """What is known of the whole image, from which each block's `Problem` is made.

    Attributes
    ----------
    weight, noise, regulariser, spacing, bounds
        What the caller gave, or what was chosen for the image.
    scales
        The divisor of each channel, as a field of one cell. The blocks' data, `box` and `bulk` are
        in these units.
    box
        An interval that holds the minimiser.
    bulk
        That interval without the outliers, or None if there are none.
    masked, partly_masked
        Whether any value is masked, and whether any cell has masked values beside unmasked ones.
    flatness
        About the ratio of the weight to the weight that is best for the noise.
    """

    weight: float
    noise: Noise | None
    regulariser: Regulariser
    spacing: tuple[float, ...]
    bounds: Range
    scales: np.ndarray
    box: Range
    bulk: Range | None
    masked: bool
    partly_masked: bool
    flatness: float

    @property
    def scaled(self) -> bool:
        """Whether the channels have different scales."""
        return bool(np.ptp(self.scales))

    @property
    def margin(self) -> int:
        """The number of cells around a patch that must be read too."""
        if self.noise is not None and self.noise.exponent:
            return STRENGTH_MARGIN
        return 0

    @property
    def traits(self) -> Traits:
        """What the data has that takes memory."""
        low, high = self.bulk or self.box
        units = Units.of(low, high)
        move = self.weight * math.hypot(*(2 / size for size in self.spacing))
        return Traits(
            masked=self.masked,
            missing=self.partly_masked,
            outliers=self.bulk not in (None, self.box),
            converted=units.converts,
            fine=move <= 1e-3 * max(abs(low - units.offset), abs(high - units.offset)),
            uneven=self.margin > 0,
            scaled=self.scaled,
        )

    def scaled_bounds(self, dtype: DTypeLike) -> np.ndarray:
        """Return the lower and the upper bound of each channel, in the units of `scales`."""
        exact = np.multiply.outer(self.bounds, 1 / self.scales.astype(float))
        return rounded_inwards(exact, dtype)


class Cut(NamedTuple):
    """A side of a rank's cells, at the start or the end of an axis, where another block lies."""

    axis: int
    at_end: bool

    @property
    def layer(self) -> tuple[slice | int, ...]:
        """The index, without a channel axis, of the rank's cells along the cut."""
        return (*[slice(None)] * self.axis, -1 if self.at_end else 0)


class Place:
    """Where a rank's share of a block lies in the image.

    Attributes
    ----------
    block, domain
        The block, and its cells on the ranks.
    own, cells
        This rank's cells, without and with their halo.
    patch
        `cells` with the ring around them that the gap needs.
    source
        The part of the image that is read for the patch: `margin` cells more on every side.
    """

    def __init__(self, tiling: Tiling, block: Box, domain: GridDomain, margin: int) -> None:
        self.tiling = tiling
        self.block = block
        self.domain = domain
        # The image as a box in the block's own indices.
        image = tuple(slice(-side.start, None) for side in block)
        self.own = relative(domain.box, image)
        self.cells = relative(domain.block, image)
        self.patch = tiling.grown(self.cells, BEFORE, AFTER)
        self.source = tiling.grown(self.patch, margin, margin)

    def cuts(self) -> list[Cut]:
        """Return the sides of `cells` that are sides of the block, but not of the image."""
        found = []
        for axis, (mine, side) in enumerate(zip(self.cells, self.block, strict=True)):
            if mine.start == side.start > 0:
                found.append(Cut(axis, at_end=False))
            if mine.stop == side.stop < self.tiling.shape[axis]:
                found.append(Cut(axis, at_end=True))
        return found


class Patch:
    """The terms of the whole image's model at a `Place`, given the field `f` of its `source`.

    A `state` is an array on the patch, with u as its first entry and the components of p after it.

    Attributes
    ----------
    inner
        The index of the place's `cells` in a field on the patch.
    given, f
        The data on the patch as it was read, and as the model has it.
    masked
        The masked values, or None if the block has none on any rank.
    bound
        The bound on p.
    """

    def __init__(self, whole: WholeImage, place: Place, f: np.ndarray) -> None:
        self.whole = whole
        self.place = place
        self._cells = relative(place.cells, place.patch)
        self.inner: tuple[EllipsisType | slice, ...] = (..., *self._cells)
        masked = None
        if place.domain.layout.max(np.ma.is_masked(f)):
            masked = np.ma.getmaskarray(f)
        f = np.asarray(f)
        in_source = relative(place.patch, place.source)
        self.bound = self._bound(f, masked, in_source)
        self.given = np.ascontiguousarray(f[:, *in_source])
        self.f = self.given / whole.scales if whole.scaled else self.given
        self.masked = None
        if masked is not None:
            self.masked = np.ascontiguousarray(masked[:, *in_source])
            self.f = np.where(self.masked, self._neutral(), self.f)
        self.grid = GridDomain(self.f.shape[1:], None, whole.spacing, len(f)).space

    def _neutral(self) -> np.ndarray:
        """Return a value for masked cells that is no outlier, and is within the bounds."""
        whole = self.whole
        low, high = whole.bulk or whole.box
        middle = np.full_like(whole.scales, (low + high) / 2)
        return np.clip(middle, *whole.scaled_bounds(middle.dtype))

    def _bound(self, f: np.ndarray, masked: np.ndarray | None, patch: Box) -> Bound:
        """Return the bound on p in the part `patch` of the source, whose data is `f`."""
        whole = self.whole
        if masked is None and not whole.margin:
            return whole.weight
        source = GridDomain(f.shape[1:], None, whole.spacing, len(f))
        weight = np.full(f.shape[1:], whole.weight, float)
        if whole.noise is not None:
            known = None if masked is None else ~masked
            strength = strength_of(source, f, known, whole.noise)
            if strength is not None:
                weight *= strength[0]
        excluded = None if masked is None else np.asarray(masked.all(axis=0))
        bound = whole.regulariser.on_groups(source.space, weight, excluded)
        index: tuple[EllipsisType | slice, ...] = (..., *patch)
        return np.ascontiguousarray(bound[index])

    def _cell_bounds(self, shape: tuple[int, ...]) -> CellBounds | None:
        """Return the bounds as fields of this shape, if they differ between channels."""
        whole = self.whole
        if not whole.scaled or is_unbounded(whole.bounds):
            return None
        sides = whole.scaled_bounds(self.f.dtype)
        lower, upper = (np.broadcast_to(side, shape).copy() for side in sides)
        return CellBounds(lower, upper)

    def local_model(self, state: np.ndarray, first: bool) -> SeparableModel:
        """Return the block's problem, with the flux of `state` frozen on the cuts.

        `first` tells that this is the first sweep.
        """
        whole = self.whole
        g = self.f[self.inner].copy()
        missing = self._hold_missing_on_cuts(g, state[0][self.inner])
        for cut in self.place.cuts():
            flux = self._flux(state, cut)
            outflow = flux if cut.at_end else -flux
            g[:, *cut.layer] += outflow / whole.spacing[cut.axis]

        bound = self.bound[self.inner] if isinstance(self.bound, np.ndarray) else self.bound
        # In the first sweep later blocks replace the last layer, so it need not be feasible.
        if whole.regulariser.joins_axes and not first:
            bound = self._left_by_frozen_faces(bound, state)
        weight = bound
        group_weights = None
        if isinstance(bound, np.ndarray):
            weight = np.full_like(g[:1], whole.weight)
            group_weights = bound
        problem = Problem(
            self.place.domain,
            g,
            weight,
            whole.regulariser,
            bounds=self._cell_bounds(g.shape) or whole.bounds,
            missing=missing,
            group_weights=group_weights,
        )
        return SeparableModel(problem)

    def _hold_missing_on_cuts(self, g: np.ndarray, u: np.ndarray) -> np.ndarray | None:
        """Put `u` into the data `g` where a value on a cut is missing; return what stays missing.

        A missing value has no datum to take up the frozen flux, so a proximal term holds it.
        """
        if self.masked is None or not self.whole.partly_masked:
            return None
        missing = (self.masked & ~self.masked.all(axis=0))[self.inner]
        for cut in self.place.cuts():
            held = np.clip(u[:, *cut.layer], *self.whole.box)
            np.copyto(g[:, *cut.layer], held, where=missing[:, *cut.layer])
            missing[:, *cut.layer] = False
        return missing

    def _flux(self, state: np.ndarray, cut: Cut) -> np.ndarray:
        """Return p on the faces of a cut. A face has the index of the cell before it."""
        side = self._cells[cut.axis]
        faces: list[slice | int] = list(self._cells)
        faces[cut.axis] = side.stop - 1 if cut.at_end else side.start - 1
        return state[1 + cut.axis][:, *faces]

    def _left_by_frozen_faces(self, bound: Bound, state: np.ndarray) -> Bound:
        """Return the radius of what a cell's frozen faces leave of the ball to its other faces."""
        used = np.zeros(extent(self._cells))
        for cut in self.place.cuts():
            if cut.at_end:
                used[cut.layer] += np.square(self._flux(state, cut), dtype=float).sum(axis=0)
        if not self.place.domain.layout.max(used.any()):
            return bound
        rest = np.sqrt(np.maximum((1 - 1e-14) * bound**2 - used, 0))
        return np.where(used > 0, rest, bound)

    def take(self, state: np.ndarray, u: np.ndarray, p: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Put a local solution into `state`, and return what an output of `dtype` gets."""
        whole = self.whole
        inside = state[self.inner]
        inside[0] = u
        for axis, component in enumerate(p):
            # The last faces along the axis lead out of the cells, and keep their flux.
            solved = (*[slice(None)] * axis, slice(-1))
            inside[1 + axis][:, *solved] = component[:, *solved]
        if whole.scaled or not np.can_cast(u.dtype, dtype):
            # The gap is to be that of u as the output holds it.
            limits = rounded_inwards(whole.bounds, np.dtype(dtype))
            u = np.clip((u * whole.scales).astype(dtype), *limits)
            inside[0] = np.clip(u / whole.scales, *whole.scaled_bounds(inside.dtype))
        if self.masked is None:
            return u
        np.copyto(state[0], self.f, where=self.masked.all(axis=0))
        masked = self.masked[self.inner]
        return np.ma.array(np.where(masked, self.given[self.inner], u), mask=masked)

    def _objectives(self) -> list[Objective]:
        """Return the objective of the gap, and then that of the bulk's gap if it differs."""
        whole = self.whole
        exact = Objective(g=self.f, bound=self.bound, regulariser=whole.regulariser)
        if whole.partly_masked or not is_unbounded(whole.bounds):
            exact.parameters = np.array(whole.box)
            cell_bounds = self._cell_bounds(self.f.shape)
            if cell_bounds is not None:
                exact.lower, exact.upper = cell_bounds
        if whole.partly_masked and self.masked is not None:
            exact.data_weight = (~self.masked).astype(self.f.dtype)
        if whole.bulk is None:
            return [exact]
        return [exact, replace(exact, parameters=np.array(whole.bulk), clipped=True)]

    def measure_quantised(self, state: np.ndarray, quantiser: Quantiser) -> np.ndarray:
        """Return `measure` with u rounded to the integers of the output."""
        u = state[0].copy()
        state[0] = Storage(quantiser=quantiser, scales=self.whole.scales).quantised(u)
        if self.masked is not None:
            np.copyto(state[0], u, where=self.masked)
        sums = self.measure(state)
        state[0] = u
        return sums

    def measure(self, state: np.ndarray) -> np.ndarray:
        """Return this rank's part of the energy, the error, and the bulk's two, tile by tile.

        The tiles are those of the block and of the layer before it, whose faces lead into it.
        """
        place = self.place
        tiling = place.tiling
        changed = tiling.grown(place.block, 1, 0)
        # A rank at the start of the block also measures the layer before its cells.
        mine = tuple(
            slice(grown.start if own.start == side.start else own.start, own.stop)
            for own, side, grown in zip(place.own, place.block, changed, strict=True)
        )
        u = state[0]
        p = state[1:]
        self.grid.close(p)
        objectives = self._objectives()
        tiles = tiling.tiles(changed)
        sums = np.zeros((*extent(tiles), 4))
        indices = product(*(range(side.start, side.stop) for side in tiles))
        for row, index in zip(sums.reshape(-1, 4), indices, strict=True):
            part = intersection(tiling.tile(index), mine)
            if part is not None:
                box = relative(part, place.patch)
                found = [self._measure_box(objective, u, p, box) for objective in objectives]
                # Without outliers the first objective is also the last, that of the bulk.
                row[:] = (*found[0], *found[-1])
        return sums

    def _measure_box(
        self, objective: Objective, u: np.ndarray, p: np.ndarray, box: Box
    ) -> tuple[float, float]:
        """Return the energy and the error in a box. An infeasible p makes the error infinite."""
        energy, error, excess = self.grid.measure(objective, u, p, box, self.place.domain.team)
        return energy, math.inf if excess else error
