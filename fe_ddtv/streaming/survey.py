"""What one pass over the image finds: its range, its masks, and a coarse copy to start from."""

from __future__ import annotations

import math

import numpy as np

from ..domain import GridDomain
from ..domain.grid.decomposition import Box
from ..model import Problem
from ..model.bounds import within
from ..model.checks import require_finite
from ..model.outliers import Range, bulk_of, fences
from ..parallel import collective
from ..problems.restoration import restore
from ..problems.sampling import tiles
from ..regularisers import Regulariser
from ..result import Noise
from ..solver import Solver
from .patch import WholeImage
from .scratch import Scratch
from .tiling import Tiling, covering
from .transfer import Transfer


class Survey:
    """Reads all of an image, so that bad data is refused before any solve.

    Parameters
    ----------
    transfer, spacing
        The image, and the size of its cells.
    cells
        The most cells that the coarse copy may have.

    Attributes
    ----------
    ranges
        A row with the least value of each channel, and a row with the greatest.
    span
        The least and the greatest value of all.
    masked, partly_masked
        Whether any value is masked, and whether any cell has masked values beside unmasked ones.
    """

    def __init__(self, transfer: Transfer, spacing: tuple[float, ...], cells: float) -> None:
        self.transfer = transfer
        self.spacing = spacing
        layout = transfer.layout
        shape = np.array(transfer.shape)
        cells = min(cells, shape.prod() / 2 ** len(shape))
        self._coarse_shape = _coarse_shape(shape, np.array(spacing), cells)
        self._coarse_spacing = tuple((shape * spacing / self._coarse_shape).tolist())

        sums, counts = np.zeros((2, transfer.channels, *self._coarse_shape))
        least = np.full(transfer.channels, np.inf)
        greatest = np.full(transfer.channels, -np.inf)
        masked = False
        partly_masked = False
        with collective(layout.comm), np.errstate(invalid="ignore", over="ignore"):
            for box, field in transfer.share():
                low, high = _channel_ranges(field)
                least = np.minimum(least, low)
                greatest = np.maximum(greatest, high)
                self._add(sums, box, np.ma.filled(field, 0))
                if np.ma.is_masked(field):
                    known = ~np.ma.getmaskarray(field)
                    masked = True
                    partly_masked |= bool((known != known[0]).any())
                    self._add(counts, box, known)
                else:
                    self._add_ones(counts, box)

        least = -layout.max(-least)
        greatest = layout.max(greatest)
        self.ranges = np.array([least, greatest])
        self.masked = bool(layout.max(masked))
        self.partly_masked = bool(layout.max(partly_masked))
        if least.min() <= greatest.max():
            self.span = require_finite((float(least.min()), float(greatest.max())))
        else:  # every value is masked
            self.span = (0.0, 0.0)

        sums = layout.sum(sums)
        counts = layout.sum(counts)
        self._empty = counts == 0
        # Rounding would give a constant channel means that differ, and so a flux to start from.
        limits = np.nan_to_num(self.ranges).reshape(2, -1, *[1] * len(shape))
        means = np.clip(sums / np.maximum(counts, 1), *limits)
        self._means = np.where(self._empty, 0, means).astype(transfer.dtype)

    def _coarse_cells(self, box: Box) -> list[np.ndarray]:
        """Return along each axis the coarse cell of each fine cell in a box."""
        axes = zip(box, self._coarse_shape, self.transfer.shape, strict=True)
        return [np.arange(side.start, side.stop) * coarse // fine for side, coarse, fine in axes]

    def _add(self, totals: np.ndarray, box: Box, field: np.ndarray) -> None:
        """Add a field on a box to the `totals` of its coarse cells."""
        coarse_cells = self._coarse_cells(box)
        for axis, cells in enumerate(coarse_cells, 1):
            _, starts = np.unique(cells, return_index=True)
            if axis == len(box):
                field = np.add.reduceat(field, starts, axis, float)
            else:  # reduceat is ten times slower along the other axes
                parts = np.split(field, starts[1:], axis)
                field = np.stack([part.sum(axis, float) for part in parts], axis)
        totals[:, *covering(coarse_cells)] += field

    def _add_ones(self, totals: np.ndarray, box: Box) -> None:
        """Do as `_add` does for a field of ones, without making that field."""
        coarse_cells = self._coarse_cells(box)
        counts = np.ones(1)
        for cells in coarse_cells:
            _, sizes = np.unique(cells, return_counts=True)
            counts = np.multiply.outer(counts, sizes)
        totals[:, *covering(coarse_cells)] += counts

    def whole_image(
        self, weight: float, noise: Noise | None, regulariser: Regulariser, bounds: Range
    ) -> WholeImage:
        """Return what the blocks' problems share, with these arguments of `denoise`."""
        transfer = self.transfer
        dtype = transfer.dtype
        scales = np.ones(transfer.channels, dtype) if noise is None else noise.scales.astype(dtype)
        span = self.span
        if span != (0, 0):
            least, greatest = self.ranges.astype(dtype) / scales
            span = (float(least.min()), float(greatest.max()))
        # Over the channels, the range of the lower bounds and the range of the upper bounds.
        lower, upper = np.sort(np.divide.outer(bounds, scales.astype(float)))[:, [0, -1]]
        scales = scales.reshape(-1, *[1] * len(self.spacing))

        picks, _ = tiles(transfer.shape, 2**14, 4)
        sample = transfer.pick(picks).astype(dtype) / scales
        greatest_move = weight * math.hypot(*(2 / h for h in self.spacing))
        usual = fences(bulk_of(np.sort(sample[~np.isnan(sample)]), span), span, greatest_move)
        low, high = within(span, lower, upper)
        bulk = within(usual, lower, upper)
        return WholeImage(
            weight=weight,
            noise=noise,
            regulariser=regulariser,
            spacing=self.spacing,
            bounds=bounds,
            scales=scales,
            box=(float(low), float(high)),
            bulk=None if bulk == span else tuple(np.array(bulk, dtype).tolist()),
            masked=self.masked,
            partly_masked=self.partly_masked,
            flatness=self._flatness(np.clip(sample, *usual), weight, regulariser),
        )

    def _flatness(self, sample: np.ndarray, weight: float, regulariser: Regulariser) -> float:
        """Return about the ratio of `weight` to the best weight, from the jumps in a sample."""
        longest = 1 + int(np.argmax(self.transfer.shape))
        # Every second jump lies within a tile, and not across a seam.
        jumps = np.abs(np.moveaxis(np.diff(sample, axis=longest), longest, 0)[::2])
        mean_jump = np.nansum(jumps, dtype=float) / max(np.sum(~np.isnan(jumps)), 1)
        if not mean_jump:
            return math.inf
        pull = sum(1 / h for h in self.spacing)
        if regulariser.joins_axes:
            # The axes share one bound, so the same smoothing takes a larger weight.
            pull /= math.sqrt(len(self.spacing))
        return 0.6 * weight * pull / mean_jump

    def start(self, whole: WholeImage, tiling: Tiling, scratch: Scratch) -> None:
        """Put the flux of the coarse minimiser on the faces where the first sweep's blocks end.

        Without that flux, a flat region that spans several blocks would get another level in each.
        """
        layout = self.transfer.layout
        p = self._coarse_flux(whole)
        del self._means, self._empty  # the blocks need the memory
        with collective(layout.comm):
            for block in tiling.blocks()[layout.rank :: layout.size]:
                for axis, n in enumerate(tiling.shape):
                    stop = block[axis].stop
                    if stop < n:
                        plane = (*block[:axis], slice(stop - 1, stop), *block[axis + 1 :])
                        scratch.write_flux(plane, axis, self._interpolated(p[axis], axis, plane))

    def _coarse_flux(self, whole: WholeImage) -> np.ndarray:
        """Solve the coarse copy, which every rank does alone, and return p in the blocks' units."""
        f = self._means
        domain = GridDomain(self._coarse_shape, None, self._coarse_spacing, len(f))
        solver = Solver({"ddtv_threads": 1} if self.transfer.layout.comm else {}, None)
        solver.warns = False
        masked = None
        if self._empty.any():
            masked = self._empty.any(axis=0, keepdims=True).repeat(len(f), axis=0)
        weight = whole.weight
        problem = Problem(domain, f, weight, whole.regulariser, bounds=whole.bounds)
        return restore(solver, problem, sigma=whole.noise, masked=masked).p() / whole.scales

    def _interpolated(self, p: np.ndarray, axis: int, plane: Box) -> np.ndarray:
        """Interpolate one component to the forward faces of a layer of fine cells, as RT0 does."""
        position = plane[axis].stop * self._coarse_shape[axis] / self.transfer.shape[axis]
        cell, share = divmod(position, 1)
        cells = self._coarse_cells(plane)
        # The face before the first cell is on the boundary, and so is the face of index -1.
        cells[axis] = np.array([int(cell) - 1, int(cell)])
        before, after = np.split(p[np.ix_(np.arange(len(p)), *cells)], 2, 1 + axis)
        return (1 - share) * before + share * after


def _channel_ranges(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest unmasked value of each channel, infinite if one is NaN."""
    values = field.reshape(len(field), -1)
    low = np.ma.filled(values.min(axis=1), np.inf)
    high = np.ma.filled(values.max(axis=1), -np.inf)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _coarse_shape(shape: np.ndarray, spacing: np.ndarray, cells: float) -> tuple[int, ...]:
    """Return a shape of at most so many `cells`, which are as near to cubes as may be."""
    size = spacing.min()
    while True:
        coarse = np.ceil(shape * np.minimum(spacing / size, 1))
        if math.prod(coarse) <= max(cells, 1):
            return tuple(map(int, coarse))
        size *= 1.05
