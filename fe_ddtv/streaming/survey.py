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
from ..regularisers import regulariser_of
from ..result import Noise
from ..solver import Solver
from .patch import Statement
from .scratch import Scratch
from .tiling import Tiling
from .transfer import Transfer


class Survey:
    """Reads all of an image, so that bad data is refused before any solve.

    Parameters
    ----------
    transfer, spacing
        The image, and the size of its cells.
    cells
        The most that the coarse copy may have.

    Attributes
    ----------
    ranges, span
        The least and the greatest value of each channel, and of all.
    masked, partly_masked
        Whether any value is masked, and whether any cell has such values beside others.
    """

    def __init__(self, transfer: Transfer, spacing: tuple[float, ...], cells: float) -> None:
        self.transfer, layout, fine = transfer, transfer.layout, np.array(transfer.shape)
        self._fine_spacing = spacing
        self.shape = _coarse_shape(
            fine, np.array(spacing), min(cells, fine.prod() / 2 ** len(fine))
        )
        self.spacing = tuple((fine * spacing / self.shape).tolist())
        sums, counts = np.zeros((2, transfer.channels, *self.shape))
        ends, masks = np.full((2, transfer.channels), -np.inf), np.zeros(2)
        with collective(layout.comm), np.errstate(invalid="ignore", over="ignore"):
            for box, field in transfer.share():
                values = field.reshape(len(field), -1)
                found = [np.ma.filled(x, -np.inf) for x in (-values.min(1), values.max(1))]
                ends = np.maximum(ends, np.where(np.isnan(found), np.inf, found))
                self._add(sums, box, np.ma.filled(field, 0))
                known = ~np.ma.getmaskarray(field) if np.ma.is_masked(field) else None
                if known is not None:
                    masks = np.maximum(masks, [1, (known != known[0]).any()])
                self._add(counts, box, known)
        self.ranges = layout.max(ends) * [[-1], [1]]
        self.masked, self.partly_masked = map(bool, layout.max(masks))
        low, high = float(self.ranges[0].min()), float(self.ranges[1].max())
        self.span = require_finite((low, high) if low <= high else (0.0, 0.0))
        sums, counts = layout.sum(sums), layout.sum(counts)
        self._empty = counts == 0
        # Rounding would give a constant channel means that differ, and so a flux to start from.
        least, greatest = np.nan_to_num(self.ranges).reshape(2, -1, *[1] * len(fine))
        means = np.clip(sums / np.maximum(counts, 1), least, greatest)
        self._means = np.where(self._empty, 0, means).astype(transfer.dtype)

    def _coarse(self, box: Box) -> list[np.ndarray]:
        """Return along each axis the coarse cell of each fine one."""
        sizes = zip(box, self.shape, self.transfer.shape, strict=True)
        return [np.arange(side.start, side.stop) * m // n for side, m, n in sizes]

    def _add(self, totals: np.ndarray, box: Box, field: np.ndarray | None) -> None:
        """Add a field on a box, or for None a field of ones, to its coarse cells."""
        places, sums = self._coarse(box), np.ones(1) if field is None else field
        for axis, cells in enumerate(places):
            _, starts, sizes = np.unique(cells, return_index=True, return_counts=True)
            if field is None:
                sums = np.multiply.outer(sums, sizes)
            elif axis == len(places) - 1:
                sums = np.add.reduceat(sums, starts, -1, float)
            else:  # reduceat is ten times slower here
                parts = np.split(sums, starts[1:], 1 + axis)
                sums = np.stack([part.sum(1 + axis, float) for part in parts], 1 + axis)
        totals[:, *(slice(cells[0], cells[-1] + 1) for cells in places)] += sums

    def statement(self, weight: float, noise: Noise | None, tv: str, bounds: Range) -> Statement:
        """Return the problem with these arguments of `denoise`."""
        transfer, dtype, spacing = self.transfer, self.transfer.dtype, self._fine_spacing
        scales = (np.ones(transfer.channels) if noise is None else noise.scales).astype(dtype)
        ends = self.ranges.astype(dtype) / scales
        span = (float(ends[0].min()), float(ends[1].max())) if any(self.span) else self.span
        limits = np.sort(np.divide.outer(bounds, scales.astype(float)))[:, [0, -1]]
        scales = scales.reshape(-1, *[1] * len(spacing))
        sample = transfer.pick(tiles(transfer.shape, 2**14, 4)[0]).astype(dtype) / scales
        moves = weight * math.hypot(*(2 / h for h in spacing))
        usual = fences(bulk_of(np.sort(sample[~np.isnan(sample)]), span), span, moves)
        jumps = np.diff(np.clip(sample, *usual), axis=1 + int(np.argmax(transfer.shape)))
        jumps = np.abs(np.moveaxis(jumps, 1 + np.argmax(transfer.shape), 0)[::2])
        jump = np.nansum(jumps, dtype=float) / max(np.sum(~np.isnan(jumps)), 1)
        # A ball bounds more values than a box, so the same smoothing takes a larger weight.
        pull = sum(1 / h for h in spacing) / math.sqrt(len(spacing) if tv == "isotropic" else 1)
        box, bulk = within(span, *limits), within(usual, *limits)
        return Statement(
            weight=weight,
            noise=noise,
            tv=tv,
            spacing=spacing,
            bounds=bounds,
            scales=scales,
            box=(float(box[0]), float(box[1])),
            bulk=None if bulk == span else tuple(np.array(bulk, dtype).tolist()),
            masked=self.masked,
            partly_masked=self.partly_masked,
            flatness=0.6 * weight * pull / jump if jump else math.inf,
        )

    def start(self, statement: Statement, tiling: Tiling, scratch: Scratch) -> None:
        """Put the flux of the coarse minimiser on the faces where the first sweep's blocks end.

        Without it a flat region that spans several blocks would get another level in each.
        """
        s, layout, f = statement, self.transfer.layout, self._means
        domain = GridDomain(self.shape, None, self.spacing, len(f))
        solver = Solver({"ddtv_threads": 1} if layout.comm else {}, None)
        solver.warns, masked = False, self._empty.any(axis=0) & np.ones(f.shape, bool)
        problem = Problem(domain, f, s.weight, regulariser_of(s.tv), bounds=s.bounds)
        solution = restore(solver, problem, sigma=s.noise, masked=masked if masked.any() else None)
        p = solution.p() / s.scales
        del problem, solution
        del self._means, self._empty
        with collective(layout.comm):
            for block in tiling.blocks()[layout.rank :: layout.size]:
                for axis, n in enumerate(tiling.shape):
                    if (stop := block[axis].stop) < n:
                        plane = (*block[:axis], slice(stop - 1, stop), *block[axis + 1 :])
                        scratch.write_flux(plane, axis, self._flux(p[axis], axis, plane))

    def _flux(self, p: np.ndarray, axis: int, plane: Box) -> np.ndarray:
        """Interpolate one component to the forward faces of a layer of fine cells, as RT0 does."""
        cells = self._coarse(plane)
        k, share = divmod(plane[axis].stop * self.shape[axis] / self.transfer.shape[axis], 1)
        # The face before the first cell is the boundary, and so is that of index -1.
        cells[axis] = np.array([int(k) - 1, int(k)])
        before, after = np.split(p[np.ix_(np.arange(len(p)), *cells)], 2, 1 + axis)
        return (1 - share) * before + share * after


def _coarse_shape(shape: np.ndarray, spacing: np.ndarray, cells: float) -> tuple[int, ...]:
    """Return the shape of about so many cells that are as near to cubes as may be."""
    size = spacing.min()
    while math.prod(coarse := np.ceil(shape * np.minimum(spacing / size, 1))) > max(cells, 1):
        size *= 1.05
    return tuple(map(int, coarse))
