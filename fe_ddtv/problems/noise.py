"""Estimate the level of white noise in a picture, or on a mesh."""

from functools import reduce
from math import prod, sqrt

import numpy as np

from ..parallel.communicator import Ranks

# The share of the blocks that is measured, and the least number that gives a steady figure.
_FLATTEST, _ENOUGH = 0.1, 32


def _cosines(n: int) -> np.ndarray:
    """Return the orthonormal DCT-II matrix."""
    matrix = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def _blocks(picture: np.ndarray, sides: list[int]) -> np.ndarray:
    """Return the whole blocks of a picture, one to a row."""
    counts = [n // side for n, side in zip(picture.shape, sides, strict=True)]
    split = [size for pair in zip(counts, sides, strict=True) for size in pair]
    whole = picture[tuple(slice(count * side) for count, side in zip(counts, sides, strict=True))]
    order = [*range(0, len(split), 2), *range(1, len(split), 2)]
    return whole.reshape(split).transpose(order).copy().reshape(-1, prod(sides))


def _bands(sides: list[int]) -> np.ndarray:
    """Label the cosines of a block: -1 for the mean, 0 for low ones, and the bands from 1 on."""
    index = np.indices(sides).reshape(len(sides), -1)
    height = index.sum(axis=0) / index[:, -1].sum()
    oriented = np.ptp(index, axis=0) >= max(sides) / 2
    bands = np.where(oriented, 3 + index.argmax(axis=0), 1 + (height > 0.7))
    return np.where(height > 0.42, bands, -1 + (height > 0))


def noise_level(picture: np.ndarray) -> float:
    """Return the standard deviation of the white noise in one channel.

    Blocks of 64 cells are ranked by the energy of their low frequencies, and the noise is measured
    in the high frequencies of the flattest. White noise has independent cosine coefficients, so the
    ranking does not bias the measurement; edges, texture and hot pixels all rank last. White noise
    is also in every band of frequencies, unlike the picture's own grain, so the quietest counts.
    """
    picture = picture.squeeze()
    if not picture.ndim:
        return 0.0
    sides = [min(n, round(64 ** (1 / picture.ndim))) for n in picture.shape]
    blocks = _blocks(picture, sides)
    # A block in which most cells repeat their neighbour is padding, or was drawn without noise.
    usable = 2 * _count(blocks[:, 1:] == blocks[:, :-1]) < blocks.shape[1] - 1
    if not usable.any():
        return 0.0
    # Clipping takes noise away, and would make a block look flat.
    low, high = picture.min(), picture.max()
    clipped = _count((blocks == low) | (blocks == high))
    usable &= clipped <= max(2, np.sort(clipped[usable])[usable.sum() // 4])

    blocks -= blocks[:, :1].copy()
    blocks /= high - low
    bands, cosines = _bands(sides), reduce(np.kron, map(_cosines, sides)).T
    coarse = blocks @ cosines[:, bands == 0]
    ranking = np.argsort(np.where(usable, np.einsum("ij,ij->i", coarse, coarse), np.inf))
    count = max(int(_FLATTEST * usable.sum()), min(_ENOUGH, (usable.sum() + 1) // 2))
    power = np.square(blocks[ranking[:count]] @ cosines)
    measured = [power[:, bands == band] for band in set(bands[bands > 0].tolist())]
    # The least of a few means lies about one standard error too low.
    return (high - low) * min(sqrt(band.mean() * (1 + sqrt(2 / band.size))) for band in measured)


def jump_noise_level(jumps: np.ndarray, layout: Ranks) -> float:
    """Return the noise level that gives the median of all ranks' absolute `jumps` across faces."""
    jumps = np.sort(jumps.astype(np.float64))
    half = layout.sum(len(jumps)) / 2
    # Bisect on the bits, which order floating-point numbers as they do integers.
    low, high, bits = -1, 2**63 - 1, jumps.view(np.int64)
    while high - low > 1:
        middle = (low + high) // 2
        below = layout.sum(np.searchsorted(bits, middle, "right"))
        low, high = (middle, high) if below < half else (low, middle)
    return float(np.int64(high).view(np.float64)) / (0.6745 * sqrt(2))


def _count(flags: np.ndarray) -> np.ndarray:
    return flags.view(np.uint8).sum(axis=1, dtype=np.uint8).astype(int)
