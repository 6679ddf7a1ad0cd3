"""A picture cut into small blocks, and the power spectra of the flattest."""

from functools import reduce
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

#: The side of a block, by number of axes. None keeps step with the 8 of JPEG.
SIDES = {1: 31, 2: 11, 3: 5}
# In a picture of no more cells than this, blocks are smaller and overlap.
_LARGE, _SMALL_SIDES = 60_000, {1: 25, 2: 7, 3: 5}
# The fewest blocks that give a steady figure.
_ENOUGH = 12
#: The median of the square of a standard normal variable.
MEDIAN_SQUARE = 0.455


def _cosines(n: int) -> np.ndarray:
    """Return the orthonormal DCT-II matrix."""
    matrix = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


class Blocks:
    """The blocks of one channel, whose values are about 1 or NaN for none.

    Attributes
    ----------
    power, brightness
        For each block, the squares of its cosine coefficients, and its mean.
    usable
        The numbers of the blocks that can show the noise.
    index, frequency, order
        For each cosine its indices, its frequency, and the share of the cosines below that.
    cover
        In how many blocks a cell lies.
    """

    def __init__(self, picture: np.ndarray) -> None:
        ndim = picture.ndim
        self._shift = 1 if picture.size > _LARGE else 2
        side = (SIDES if self._shift == 1 else _SMALL_SIDES)[min(ndim, 3)]
        self.sides = sides = [min(n, side) for n in picture.shape]
        steps = tuple(slice(None, None, -(-side // self._shift)) for side in sides)
        windows = sliding_window_view(picture, sides)[steps]
        self._grid, self.cover = windows.shape[:ndim], self._shift**ndim
        values = windows.reshape(-1, prod(sides))
        self.usable = np.flatnonzero(_usable(values, np.nanmin(picture), np.nanmax(picture)))
        self._values = values = np.nan_to_num(values)
        self.brightness = values.mean(axis=1)
        cosines = reduce(np.kron, map(_cosines, sides))
        self.power = np.square((values - self.brightness[:, None]) @ cosines.T)

        self.index = np.indices(sides).reshape(ndim, -1)
        self.frequency = np.linalg.norm(self.index.T / sides, axis=1)
        self.order = np.argsort(np.argsort(self.frequency, kind="stable")) / prod(sides)
        self._even = self.index.sum(axis=0) % 2 == 0
        low = self.between(0, 0.4)
        odd, even = (self.power[:, low & (self._even == k)].sum(axis=1) for k in (0, 1))
        self.activity = self.around(odd + even) + 2 * np.array([odd, even])

    def between(self, first: float, last: float) -> np.ndarray:
        """Tell the cosines whose `order` lies in an interval."""
        return (first < self.order) & (self.order <= last)

    def around(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of a value per block over each block's neighbours."""
        total, values = np.zeros(self._grid), values.reshape(self._grid)
        for axis, n in enumerate(self._grid):
            for step in (-self._shift, self._shift):
                near = np.arange(n) + step
                near = np.where((near >= 0) & (near < n), near, near - 2 * step)
                total += values.take(near, axis, mode="clip")
        return total.ravel() / (2 * values.ndim)

    def flattest(self, among: np.ndarray, share: float, variance: np.ndarray) -> np.ndarray:
        """Return two choices of flat blocks: to measure the even cosines in, and the odd ones.

        Each goes by the block's neighbours and by its other cosines, against the noise's `variance`
        there. Stationary noise in those is independent, so the choice biases nothing.
        """
        count = max(int(share * len(among)), min(_ENOUGH * self.cover, (len(among) + 1) // 2))
        return among[np.argsort((self.activity / variance)[:, among], kind="stable")[:, :count]]

    def powers(self, chosen: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return a row of `power` over `variance` for each pair of the `flattest`."""
        return np.where(self._even, *(self.power[chosen] / variance[chosen, None]))

    def spectrum(self, chosen: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the mean of those rows, without what lies beyond three standard deviations."""
        powers = self.powers(chosen, variance)
        limit = 9 / MEDIAN_SQUARE * np.median(powers, axis=0)
        return np.minimum(powers, limit).mean(axis=0) + 1e-40

    def roughness(self, chosen: np.ndarray) -> float:
        """Return a measure of the noise's variance in some blocks that thin edges hardly move."""
        values = self._values[chosen.ravel()].reshape(-1, *self.sides)
        axes = [axis for axis, side in enumerate(self.sides, 1) if side > 2]
        laplacian = sum(np.roll(values, k, axis) - values for axis in axes for k in (-1, 1))
        inner = tuple(slice(1, -1) if axis in axes else slice(None) for axis in range(values.ndim))
        squares = np.sort(np.square(laplacian)[inner].reshape(len(values), -1))
        return float(np.median(squares[:, : (squares.shape[1] + 1) // 2].mean(axis=1))) + 1e-40

    def by_brightness(self, most: int = 8) -> list[np.ndarray]:
        """Sort the usable blocks into bands, between equal counts and equal widths."""
        blocks = self.usable[np.argsort(self.brightness[self.usable], kind="stable")]
        values = self.brightness[blocks]
        low, high = np.quantile(values, [0.005, 0.995])
        place = np.arange(len(blocks)) / len(blocks) + np.interp(values, [low, high], [0, 0.999])
        count = min(most, len(blocks) // (16 * self.cover) + 1)
        bands = np.split(blocks, np.searchsorted(place, 2 * np.arange(1, count) / count))
        return [band for band in bands if len(band) >= 8 * self.cover] or [blocks]


def _usable(blocks: np.ndarray, low: float, high: float) -> np.ndarray:
    # A block in which most cells repeat their neighbour is padding, or was drawn without noise.
    usable = 2 * (blocks[:, 1:] == blocks[:, :-1]).sum(axis=1) < blocks.shape[1] - 1
    usable &= ~np.isnan(blocks).any(axis=1)
    if usable.any():
        # Clipping takes noise away, and would make a block look flat.
        clipped = ((blocks == low) | (blocks == high)).sum(axis=1)
        usable &= clipped <= max(2, np.sort(clipped[usable])[usable.sum() // 4])
    return usable
