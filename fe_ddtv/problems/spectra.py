"""A picture cut into small blocks, and the power spectra of the flattest blocks."""

from functools import reduce
from math import ceil, prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

#: The side of a block, by number of axes. No side keeps step with the 8 pixels of a JPEG block.
SIDES = {1: 31, 2: 11, 3: 5}
# In a picture of at most so many cells, the blocks have smaller sides and overlap by half.
_SMALL_PICTURE = 60_000
_SMALL_SIDES = {1: 25, 2: 7, 3: 5}
# The fewest blocks that give a steady figure.
_ENOUGH = 12
#: The median of the square of a standard normal variable.
MEDIAN_SQUARE = 0.455
#: What is added to a measured power, so that it can be a divisor.
TINY = 1e-40


def _cosines(n: int) -> np.ndarray:
    """Return the orthonormal DCT-II matrix."""
    matrix = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


class Blocks:
    """The blocks of one channel, whose values lie between 0 and 1, or are NaN for no data.

    A cosine is even or odd as the sum of its indices is.

    Attributes
    ----------
    sides, cells, count
        The shape of a block, the number of its cells and so of its cosines, and that of the blocks.
    cover
        The number of blocks in which a cell lies.
    values, power, brightness
        For each block, its values, the squares of its cosine coefficients, and its mean.
    whole
        A mask of the blocks in which every cell has data.
    usable
        The indices of the blocks that can show the noise.
    cosines, index, frequency
        For each cosine, its values in a block, its index along each axis, and its frequency.
    """

    def __init__(self, picture: np.ndarray) -> None:
        ndim = picture.ndim
        if picture.size > _SMALL_PICTURE:
            longest = SIDES[min(ndim, 3)]
            self._steps_per_side = 1
        else:
            longest = _SMALL_SIDES[min(ndim, 3)]
            self._steps_per_side = 2
        self.sides = [min(n, longest) for n in picture.shape]
        self.cells = prod(self.sides)
        self.cover = self._steps_per_side**ndim
        steps = tuple(slice(None, None, ceil(side / self._steps_per_side)) for side in self.sides)
        windows = sliding_window_view(picture, self.sides)[steps]
        self._grid = windows.shape[:ndim]
        self.count = prod(self._grid)

        values = windows.reshape(self.count, self.cells)
        self.usable = np.flatnonzero(_usable(values, np.nanmin(picture), np.nanmax(picture)))
        self.whole = ~np.isnan(values).any(axis=1)
        self.values = np.nan_to_num(values)
        self.brightness = self.values.mean(axis=1)
        self.cosines = reduce(np.kron, map(_cosines, self.sides))
        self.power = np.square((self.values - self.brightness[:, None]) @ self.cosines.T)

        self.index = np.indices(self.sides).reshape(ndim, -1)
        self.frequency = np.linalg.norm(self.index.T / self.sides, axis=1)
        # For each cosine, the share of the cosines that have a lower frequency.
        self._order = np.argsort(np.argsort(self.frequency, kind="stable")) / self.cells
        self._even = self.index.sum(axis=0) % 2 == 0

        # A block's activity is the power of the low frequencies, in its neighbours and in itself.
        # The first row counts only the block's own odd cosines, and the second only its even ones.
        low = self.between(0, 0.4)
        odd = self.power[:, low & ~self._even].sum(axis=1)
        even = self.power[:, low & self._even].sum(axis=1)
        self._activity = self.around(odd + even) + 2 * np.array([odd, even])

    def between(self, first: float, last: float) -> np.ndarray:
        """Return a mask of the cosines whose frequencies lie between two quantiles."""
        return (first < self._order) & (self._order <= last)

    def around(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of a value per block over each block's neighbours."""
        values = values.reshape(self._grid)
        total = np.zeros(self._grid)
        for axis, n in enumerate(self._grid):
            for step in (-self._steps_per_side, self._steps_per_side):
                near = np.arange(n) + step
                # At the picture's edge, the neighbour on the other side counts twice.
                near = np.where((near >= 0) & (near < n), near, near - 2 * step)
                total += values.take(near, axis, mode="clip")
        return total.ravel() / (2 * values.ndim)

    def relative_activity(self, variance: np.ndarray) -> np.ndarray:
        """Return how much is seen in and around each usable block, over the noise's `variance`."""
        return (self._activity.sum(axis=0) / variance)[self.usable]

    def flattest(self, among: np.ndarray, share: float, variance: np.ndarray) -> np.ndarray:
        """Return two rows of flat blocks: to measure the even cosines in, and the odd cosines.

        A block is chosen by its neighbours and by the cosines that are not measured in it, relative
        to the noise's `variance` there. Stationary noise in these is independent of the noise that
        is measured, so the choice brings no bias.
        """
        fewest = min(_ENOUGH * self.cover, (len(among) + 1) // 2)
        count = max(int(share * len(among)), fewest)
        ranking = np.argsort((self._activity / variance)[:, among], kind="stable")
        return among[ranking[:, :count]]

    def powers(self, chosen: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return a row of `power` over `variance` for each pair of blocks that `flattest` chose."""
        for_even, for_odd = self.power[chosen] / variance[chosen, None]
        return np.where(self._even, for_even, for_odd)

    def spectrum(self, chosen: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the mean of the `powers`, which are cut off at three standard deviations."""
        powers = self.powers(chosen, variance)
        limit = 9 / MEDIAN_SQUARE * np.median(powers, axis=0)
        return np.minimum(powers, limit).mean(axis=0) + TINY

    def roughness(self, chosen: np.ndarray) -> float:
        """Return a measure of the noise's variance in some blocks that thin edges hardly move.

        It is the median over the blocks of the mean of the smaller half of the squared Laplacians.
        """
        values = self.values[chosen.ravel()].reshape(-1, *self.sides)
        axes = [axis for axis, side in enumerate(self.sides, 1) if side > 2]
        laplacian = sum(np.roll(values, k, axis) - values for axis in axes for k in (-1, 1))
        inner = tuple(slice(1, -1) if axis in axes else slice(None) for axis in range(values.ndim))
        squares = np.sort(np.square(laplacian)[inner].reshape(len(values), -1))
        smaller_half = squares[:, : (squares.shape[1] + 1) // 2]
        return float(np.median(smaller_half.mean(axis=1))) + TINY

    def by_brightness(self, most: int = 8) -> list[np.ndarray]:
        """Sort the usable blocks into bands, halfway between equal counts and equal widths."""
        blocks = self.usable[np.argsort(self.brightness[self.usable], kind="stable")]
        values = self.brightness[blocks]
        by_count = np.arange(len(blocks)) / len(blocks)
        by_width = np.interp(values, np.quantile(values, [0.005, 0.995]), [0, 0.999])
        count = min(most, len(blocks) // (16 * self.cover) + 1)
        cuts = np.searchsorted(by_count + by_width, 2 * np.arange(1, count) / count)
        bands = [band for band in np.split(blocks, cuts) if len(band) >= 8 * self.cover]
        return bands or [blocks]


def _usable(blocks: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return a mask of the blocks that can show the noise. `low` and `high` are the extremes."""
    # A block in which most cells repeat their neighbour is padding, or was drawn without noise.
    repeats = (blocks[:, 1:] == blocks[:, :-1]).sum(axis=1)
    usable = 2 * repeats < blocks.shape[1] - 1
    usable &= ~np.isnan(blocks).any(axis=1)
    if usable.any():
        # Clipping takes noise away, and would make a block look flat.
        clipped = ((blocks == low) | (blocks == high)).sum(axis=1)
        lower_quartile = np.sort(clipped[usable])[usable.sum() // 4]
        usable &= clipped <= max(2, lower_quartile)
    return usable
