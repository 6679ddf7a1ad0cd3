"""Measure shot noise: in counts, and in any data whose noise has the skew of few photons.

Such noise is mostly rare, bright events. An estimate that expects Gaussian noise takes those for
the picture, or takes sparse counts for a drawing. So here a block is chosen by how white it is, and
not by how quiet.
"""

from math import inf, sqrt

import numpy as np

from ..parallel.communicator import Ranks
from ..result import Shot
from .sampling import median
from .spectra import MEDIAN_SQUARE, TINY, Blocks

#: The noise of more photons than this is as good as Gaussian: its skewness is below a tenth.
FEW_PHOTONS = 100
# The fewest blocks, without overlap, that can show the noise.
_FEWEST = 8
# The share of the cosines, from the lowest frequency on, that a smooth object can reach.
_SMOOTH = 0.2


def shot_noise(blocks: Blocks, counted: Shot | None = None) -> Shot | None:
    """Return the shot noise that a picture's blocks show, or else `counted`.

    That is the `noise_of_counts`, if the values are known to be counts. For other values the
    evidence is the noise's skew.
    """
    if blocks.cells < 25:
        return counted
    fine = blocks.power[:, blocks.between(0.5, 1)].mean(axis=1)
    candidates = _candidates(blocks, fine)
    white = candidates & _are_white(blocks, fine)
    if white.sum() < _FEWEST * blocks.cover or _has_pattern(blocks, white):
        return counted
    skew = _skew(blocks, white)
    if not (skew or counted):
        return None

    brightness = blocks.brightness
    darker = white & (brightness <= np.median(brightness[white]))
    dark = brightness[darker].mean()
    variance = fine[darker].mean()
    if counted:
        ratio = variance / (counted.gain * (dark - counted.zero))
        # An excess is the picture's grain, unless it is in most blocks, and is large or skewed.
        grain = 2 * white.sum() < candidates.sum() or (ratio < 1.6 and not skew)
        if ratio > 0.9 and (ratio < 1.1 or grain):
            return counted

    brighter = white & ~darker
    # This is the median of a block's power over its mean, as for chi-squared.
    typical = 1 - 4 / (3 * blocks.cells)
    gain = _median_slope(brightness[brighter] - dark, fine[brighter] / typical - variance)
    # Edges and texture only add power, so the brightest blocks limit the gain, white or not.
    brightest = np.argsort(-brightness * candidates, kind="stable")[: 2 * blocks.cover]
    limit = np.median(fine[brightest]) * (1 + 4 / sqrt(blocks.cells))
    rise = np.median(brightness[brightest]) - dark
    gain = min(gain, float((limit - variance) / rise) if rise > 0 else 0.0)
    # Magnitudes and clipped values are skewed as well, but their noise stops growing.
    if not (counted or 3 * gain > skew):
        return None
    # There is no noise at a count of 0, or where a whole block has the least value.
    floor = 0.0 if (blocks.whole & (brightness == 0)).any() else -inf
    if counted:
        floor = counted.zero
    gain = max(gain, float(variance / (dark - floor)))
    return Shot(gain, float(dark - variance / gain))


def noise_of_counts(first: np.ndarray, second: np.ndarray, layout: Ranks) -> Shot | None:
    """Return the noise in counts times a gain, from all ranks' pairs of neighbouring values.

    Two counts of one mean share their sum as tosses of a coin would. So their squared difference
    over their sum is on average the gain, however few the photons are. Pairs with NaN are ignored.
    """
    lit = first + second > 0
    sums = (first + second)[lit].astype(np.float64)
    jumps = np.abs(first - second)[lit].astype(np.float64)
    ratios = jumps / sums * jumps
    gain = median(ratios, layout) / MEDIAN_SQUARE
    for _ in range(2):
        # Beyond four standard deviations a jump is an edge.
        usual = ratios <= 16 * gain
        total, count = layout.sum([ratios[usual].sum(), usual.sum()])
        gain = float(total / max(count, 1))
    # Texture adds to the jumps, but whole counts also show their gain as the least jump.
    jumps = jumps[jumps > 1e-6 * sums]
    least = -float(layout.max(-jumps.min(initial=inf)))
    if layout.sum(np.count_nonzero(jumps < 1.05 * least)) >= 8:
        gain = min(gain, least)
    return Shot(gain, 0.0) if gain else None


def _candidates(blocks: Blocks, fine: np.ndarray) -> np.ndarray:
    """Return a mask of the blocks that are whole and vary, without saturation or a hot pixel."""
    values = blocks.values
    candidates = blocks.whole & (np.ptp(values, axis=1) > 0)
    if not candidates.any():
        return candidates
    usual = blocks.around(fine) + np.median(fine[candidates])
    return candidates & (fine < 4 * usual) & ((values == 1).sum(axis=1) <= 2)


def _are_white(blocks: Blocks, fine: np.ndarray) -> np.ndarray:
    """Tell in which blocks, and around them, the middle frequencies have the `fine` power."""
    band = blocks.between(_SMOOTH, 0.5)
    power = blocks.power[:, band].mean(axis=1)
    error = sqrt(2 / band.sum() + 4 / blocks.cells)
    neighbours = 2 * len(blocks.sides)
    around = blocks.around(power) <= (1 + 2 * error / sqrt(neighbours)) * blocks.around(fine)
    # A strict test of the block itself would favour those whose fine power is large by chance.
    return around & (power <= (1 + 4 * error) * fine)


def _median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Return the slope of the line through 0 with the least absolute deviations from some points.

    The corner of a sharp object is white too, and would outweigh all other blocks in a mean.
    """
    if not x.sum() > 0:
        return 0.0
    return float(np.quantile(y / (x + TINY), 0.5, weights=x, method="inverted_cdf"))


def _has_pattern(blocks: Blocks, white: np.ndarray) -> bool:
    """Tell whether some cosines stand out in the `white` blocks, as those of thin lines do."""
    power = blocks.power[np.ix_(white, blocks.between(_SMOOTH, 1))]
    shares = np.mean(power / (power.mean(axis=1, keepdims=True) + TINY), axis=0)
    return bool(shares.max() > 1.5 + 5 * sqrt(2 * blocks.cover / len(power)))


def _skew(blocks: Blocks, white: np.ndarray) -> float:
    """Return the noise's third cumulant over its variance, or 0 if it is not clearly skewed.

    For Poisson counts that ratio is the gain.
    """
    cosines = blocks.cosines[blocks.between(_SMOOTH, 1)]
    high_pass = cosines.T @ cosines
    noise = blocks.values[white] @ high_pass
    # The filter lowers a cumulant by the sum of that power of its taps.
    second = np.sum(noise * noise, axis=1) / np.sum(high_pass**2) + TINY
    third = np.sum(noise * noise * noise, axis=1) / np.sum(high_pass**3)
    # The median ignores the blocks that hold a hot pixel or a star.
    skewness = np.median(third / second**1.5)
    chance = sqrt(6 * blocks.cover / len(noise) / np.sum(high_pass**3))
    if skewness < max(FEW_PHOTONS**-0.5, 3 * chance):
        return 0.0
    return float(np.mean(third / second))
