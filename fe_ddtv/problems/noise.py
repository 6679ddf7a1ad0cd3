"""Estimate the noise in a picture: its level, its spectrum, and how it follows the brightness.

A picture's own texture looks like correlated noise that comes and goes. So by default the noise
counts as white and even, and is measured where it is least. It counts as correlated, or as
following the brightness, only on evidence that texture does not give. The skewed noise of few
photons is left to `shot`.
"""

from dataclasses import replace
from itertools import pairwise
from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from ..model.outliers import bulk_of, drawn_in
from ..parallel.communicator import Ranks
from ..result import Noise, Shot
from .sampling import median
from .shot import noise_of_counts, shot_noise
from .spectra import MEDIAN_SQUARE, TINY, Blocks

# The share of the blocks that is measured for white noise.
_WHITE = 0.1
# The share that is measured in a band of brightness.
_BAND = 0.15
# The least share that is measured for a spectrum.
_SPECTRUM = 0.2
# The weight follows this power of the noise's level: more noise comes with more detail. The level
# of correlated noise is less certain, so its power is half as large.
_EXPONENT = 0.6
# The least variance at any brightness, relative to the mean variance.
_LEAST_VARIANCE = 0.002
# The median of the absolute difference of two standard normal variables.
_MEDIAN_JUMP = 0.6745 * sqrt(2)


class _Channel(NamedTuple):
    """The noise in one channel. The fields are those of `Noise`."""

    sigma: float
    spectrum: np.ndarray = np.ones(1)
    brightness: np.ndarray = np.zeros(1)
    levels: np.ndarray = np.ones(1)
    margin: float = 0.0
    shot: Shot | None = None


def white_noise(sigma: np.ndarray) -> Noise:
    """Return even, white noise of a level per channel, for a solve that scales no channel."""
    return _combined([_Channel(level) for level in sigma], np.ones(len(sigma)))


def noise_of(picture: np.ndarray, counts: bool = False) -> Noise:
    """Return the noise in a picture with its channels first, and with NaN where it has no data.

    The fidelity of `counts` follows their noise by itself, so their solve scales nothing.
    """
    if counts:
        return _for_counts([_estimate(channel.squeeze(), counts) for channel in picture])
    picture = np.array([_with_outliers_drawn_in(channel) for channel in picture])
    channels = [_estimate(channel.squeeze(), counts) for channel in picture]
    sigma = np.array([channel.sigma for channel in channels])
    widths = np.array([np.ptp(_ends(channel, 0.005)) for channel in picture])
    return _combined(channels, _scales(sigma, widths))


def noise_of_pairs(
    first: np.ndarray, second: np.ndarray, layout: Ranks, counts: bool = False
) -> Noise:
    """Return white noise, given for each channel all ranks' pairs of neighbouring values."""
    if not counts:
        jumps = np.abs(first - second)
        return white_noise(np.array([jump_noise_level(channel, layout) for channel in jumps]))
    channels = []
    for one, other in zip(first, second, strict=True):
        values = one[~np.isnan(one)]
        total, count = layout.sum([values.sum(dtype=np.float64), values.size])
        greatest = layout.max(values.max(initial=0))
        shot = noise_of_counts(one, other, layout)
        channels.append(_of_shot(shot, 0.0, total / max(count, 1), greatest))
    return _for_counts(channels)


def _for_counts(channels: list[_Channel]) -> Noise:
    return replace(_combined(channels, np.ones(len(channels))), exponent=0.0)


def _scales(sigma: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the divisors that even out the noise of channels whose values span `widths`."""
    unscaled = np.ones(len(sigma))
    noisy = sigma > 0
    if not noisy.any():
        return unscaled
    # A nearly clean channel would be magnified until the gap saw no other channel.
    greatest_width = 16 * (widths[noisy] / sigma[noisy]).min()
    least = widths / (greatest_width or inf)
    scales = np.where(widths > 0, np.maximum(sigma, least), sigma.max())
    if not scales.min() or scales.max() < 1.25 * scales.min():
        return unscaled
    return scales / scales.max()


def _combined(channels: list[_Channel], scales: np.ndarray) -> Noise:
    if not any(np.ptp(channel.levels) for channel in channels):
        exponent = 0.0
    elif any(channel.spectrum.size > 1 for channel in channels):
        exponent = _EXPONENT / 2
    else:
        exponent = _EXPONENT
    return Noise(
        sigma=np.array([channel.sigma for channel in channels]),
        scales=scales,
        exponent=exponent,
        brightness=tuple(channel.brightness for channel in channels),
        levels=tuple(channel.levels for channel in channels),
        spectra=tuple(channel.spectrum for channel in channels),
        margin=float(np.mean([channel.margin for channel in channels])),
        _shots={k: channel.shot for k, channel in enumerate(channels) if channel.shot},
    )


def _thinned(values: np.ndarray, count: int = 8192) -> np.ndarray:
    """Return about `count` of the values. The stride is odd, so it seldom stays in one column."""
    return values.ravel()[:: (values.size // count) | 1]


def _with_outliers_drawn_in(values: np.ndarray) -> np.ndarray:
    known = values[~np.isnan(values)]
    if not known.size:
        return values
    return drawn_in(values, bulk_of(np.sort(_thinned(known)), (known.min(), known.max())))


def _ends(values: np.ndarray, tail: float) -> np.ndarray:
    """Return the range of the values, without the share `tail` at either end."""
    values = _thinned(values)
    values = values[~np.isnan(values)]
    return np.quantile(values, [tail, 1 - tail]) if values.size else np.zeros(2)


def _ramp(value: float, low: float, high: float) -> float:
    """Return 0 up to `low` and 1 from `high` on. Between them, rise with the logarithm."""
    return min(log(max(value, low) / low) / log(high / low), 1.0)


def _estimate(picture: np.ndarray, counts: bool) -> _Channel:
    """Return the noise in one channel, in as much detail as its blocks can show."""
    known = picture[~np.isnan(picture)]
    if not known.size:
        return _Channel(0.0)
    unit = np.ptp(known)
    if unit == 0:
        return _Channel(0.0)
    low = known.min()
    picture = (picture - low) / unit
    blocks = Blocks(picture)
    if counts:
        before, after = (_thinned(side, 2**15) + low / unit for side in _neighbours(picture))
        counted = noise_of_counts(before, after, Ranks())
        shot = shot_noise(blocks, counted and counted._replace(zero=-low / unit))
    else:
        noise = _gaussian(picture, blocks)
        # Sparse counts leave few usable blocks, and that choice can feign a correlation.
        correlated = noise.spectrum.max() > 2 and 2 * len(blocks.usable) >= blocks.count
        shot = None if correlated else shot_noise(blocks)
        if shot is None:
            return noise._replace(
                sigma=unit * noise.sigma, brightness=low + unit * noise.brightness
            )
    if shot is None:
        return _Channel(0.0)
    shot = Shot(float(unit * shot.gain), float(low + unit * shot.zero))
    darkest = low + unit * blocks.brightness.min()
    # Padding may lie far below a camera's offset.
    return _of_shot(shot, darkest, np.maximum(known, shot.zero).mean(), known.max())


def _neighbours(picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values before and after each face."""
    lines = [np.moveaxis(picture, axis, 0) for axis in range(picture.ndim)]
    before = np.concatenate([line[:-1].ravel() for line in lines])
    after = np.concatenate([line[1:].ravel() for line in lines])
    return before, after


def _of_shot(shot: Shot | None, least: float, mean: float, greatest: float) -> _Channel:
    """Return shot noise, or none, in data with this range of brightness and this `mean`."""
    if shot is None or mean <= shot.zero:
        return _Channel(0.0)
    usual = mean - shot.zero
    above = np.geomspace(max(least - shot.zero, _LEAST_VARIANCE * usual), greatest - shot.zero, 32)
    return _Channel(
        sigma=sqrt(shot.gain) * sqrt(usual),
        brightness=shot.zero + above,
        levels=np.sqrt(above / usual),
        shot=shot,
    )


def _gaussian(picture: np.ndarray, blocks: Blocks) -> _Channel:
    """Return the noise in a picture with values from 0 to 1, on the view that it is Gaussian."""
    has_holes = np.isnan(picture).any()
    if has_holes and len(blocks.usable) < 8 * blocks.cover:
        jumps = np.subtract(*_neighbours(picture))
        return _Channel(jump_noise_level(np.abs(jumps[~np.isnan(jumps)]), Ranks()))
    if not len(blocks.usable):
        return _Channel(0.0)
    width = np.ptp(_ends(picture, 0.05))
    if len(blocks.usable) < 32 * blocks.cover or blocks.cells < 25:
        return _Channel(sqrt(_white_variance(blocks, np.ones(blocks.count), width)))

    # Small pieces, however many, cannot tell correlated noise from what they show.
    in_small_pieces = has_holes and _largest_piece(picture) < 32 * blocks.cells
    return _estimate_in_detail(picture, blocks, width, may_be_correlated=not in_small_pieces)


def _estimate_in_detail(
    picture: np.ndarray, blocks: Blocks, width: float, may_be_correlated: bool
) -> _Channel:
    """Return the noise with its spectrum and its levels, in a picture with values from 0 to 1."""
    # The belief that the noise is correlated, from 0 to 1.
    correlated = 0.0
    if may_be_correlated:
        even = np.ones(blocks.count)
        first_spectrum = blocks.spectrum(blocks.flattest(blocks.usable, _BAND, even), even)
        correlated = _correlation_evidence(_drops(blocks, first_spectrum))
    expected = first_spectrum if correlated else np.ones(blocks.cells)
    brightness, variances = _profile(blocks, expected, correlated)
    # The relative variance of the noise in each block.
    variance = np.interp(blocks.brightness, brightness, variances)

    margin = 0.0
    if correlated:
        measured = _spectrum(blocks, variance)
        trust = _trust(picture, blocks, measured, variance)
        correlated *= trust
        variances = variances**trust
        variance = np.interp(blocks.brightness, brightness, variances)
        # A spectrum that still rises at its lowest frequency has power that no block can see.
        margin = correlated * _ramp(_drops(blocks, measured)[0], 1.2, 2.2)

    white = _white_variance(blocks, variance, width)
    if correlated:
        spectrum = (white ** (1 - correlated) * measured**correlated).reshape(blocks.sides)
    else:
        spectrum = np.array([white])
    mean_variance = variance[blocks.usable].mean()
    return _Channel(
        sigma=sqrt(spectrum.mean() * mean_variance),
        spectrum=spectrum / spectrum.mean(),
        brightness=brightness,
        levels=np.sqrt(np.maximum(variances / mean_variance, _LEAST_VARIANCE)),
        margin=margin,
    )


def _largest_piece(picture: np.ndarray) -> int:
    """Return the number of cells in the largest box that no layer of NaNs cuts through."""
    cells = 1
    for axis, n in enumerate(picture.shape):
        empty_layers = np.isnan(picture).swapaxes(0, axis).reshape(n, -1).all(axis=1)
        distances = np.diff(np.flatnonzero(empty_layers), prepend=-1, append=n)
        cells *= int(distances.max()) - 1
    return cells


def _high_bands(blocks: Blocks) -> np.ndarray:
    """Return for each cosine the number of its band of high frequencies, or 0 if it is in none.

    Bands 1 and 2 are the lower and the upper cosines that vary alike along all axes. From 3 on,
    each axis has a band of the cosines that vary mainly along it.
    """
    index = blocks.index
    height = index.sum(axis=0) / index[:, -1].sum()
    oriented = np.ptp(index, axis=0) >= max(blocks.sides) / 2
    bands = np.where(oriented, 3 + index.argmax(axis=0), np.where(height > 0.7, 2, 1))
    return np.where(height > 0.42, bands, 0)


def _white_variance(
    blocks: Blocks, variance: np.ndarray, width: float, share: float = _WHITE
) -> float:
    """Measure the quietest band of high frequencies: white noise is in all, unlike a texture.

    The answer is the factor on the blocks' relative `variance`. The picture's values span `width`.
    """
    powers = blocks.powers(blocks.flattest(blocks.usable, share, variance), variance)
    # A hot pixel in the middle of a block does not show in the odd cosines, which chose the block.
    totals = powers[:, blocks.between(0.4, 1)].sum(axis=1)
    powers = powers[totals <= 10 * np.median(totals)]
    bands = _high_bands(blocks)
    measured = [powers[:, bands == band] for band in np.unique(bands[bands > 0])]
    # The least of a few means lies about one standard error too low.
    white = min(band.mean() * (1 + sqrt(2 / band.size)) for band in measured) + TINY
    # Where nearly all blocks show nothing but noise, more of them give a steadier figure.
    activity = blocks.relative_activity(variance)
    flat_share = np.mean(activity < 6 * white * blocks.between(0, 0.4).sum())
    if share == _WHITE and flat_share**3 > 2 * _WHITE:
        return _white_variance(blocks, variance, width, flat_share**3 / 2)
    # A picture's own grain passes for noise, and smoothing the grain away does harm.
    grain = min((width / 70) ** 2, 0.17 * white)
    return white - grain / variance.max()


def _drops(blocks: Blocks, spectrum: np.ndarray) -> np.ndarray:
    """Return by what factor the power falls from each of five bands of frequency to the next."""
    edges = (0, 0.07, 0.2, 0.45, 0.75, 1)
    powers = np.array([spectrum[blocks.between(low, high)].mean() for low, high in pairwise(edges)])
    return powers[:-1] / powers[1:]


def _correlation_evidence(drops: np.ndarray) -> float:
    """Return how surely a spectrum with these `_drops` is of correlated noise, from 0 to 1.

    The spectrum of texture with white noise falls ever more slowly, to a floor. That of filtered
    noise falls more steeply further on, or still falls at its end.
    """
    gentlest_before = np.minimum.accumulate(drops.clip(1))[:-1]
    steepening = (drops[1:] / gentlest_before).max()
    return max(_ramp(steepening, 1.2, 1.5), _ramp(drops[-1], 1.27, 1.46))


def _profile(
    blocks: Blocks, expected: np.ndarray, correlated: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return some brightnesses, and the relative variance of the noise at each.

    The noise's spectrum is a multiple of `expected`. What departs from that counts as texture.
    """
    # Two weightings of the cosines. Texture adds more to the coarse ones than to the fine ones.
    fine = blocks.frequency**2
    if correlated:
        coarse = np.where(fine > 0, 1 / np.maximum(fine, 2.25 * fine[1:].min()), 0)
    else:
        # Smooth objects do not reach the frequencies at which white noise is measured.
        coarse = blocks.between(0.15, 0.45).astype(float)

    even = np.ones(blocks.count)
    bands = blocks.by_brightness()
    brightness, measured, texture, error = np.empty((4, len(bands)))
    for k, band in enumerate(bands):
        chosen = blocks.flattest(band, _SPECTRUM if correlated else _BAND, even)
        spectrum = blocks.spectrum(chosen, even)
        coarse_power = spectrum @ coarse / (expected @ coarse)
        fine_power = spectrum @ fine / (expected @ fine)
        deviation = sqrt(blocks.cover / chosen.shape[1] * np.sum((expected * fine) ** 2))
        brightness[k] = np.median(blocks.brightness[chosen[0]])
        measured[k] = blocks.roughness(chosen)
        texture[k] = max(coarse_power / fine_power - 1, 0)
        error[k] = 3 * deviation / (expected @ fine)

    counts = [len(band) for band in bands]
    variances = measured
    if correlated:
        # Blurred edges have the spectrum of correlated noise, except in the coarse cosines.
        usual = 1.7 * np.median(np.repeat(measured, counts))
        variances = np.minimum(measured, np.maximum(usual, measured * (1 - 1.8 * texture)))
    # Photon noise is monotone in the brightness, and a camera's tone curve adds only a low hump.
    variances = np.minimum(variances, _monotone_below(variances, counts) * 2**correlated)

    # The variances count only as far as their differences exceed what texture and chance explain.
    texture_share = (0.3 if correlated else 0.8) * texture
    top_at_least = (variances * (1 - texture_share) * (1 - error)).max()
    bottom_at_most = (measured * (1 + error)).min()
    belief = _ramp(top_at_least / bottom_at_most, 1.4, 2.0)
    return brightness, (variances / variances.min()) ** belief


def _monotone_below(values: np.ndarray, counts: list[int]) -> np.ndarray:
    """Return the greater of the rising and the falling sequence that lie just below `values`."""
    falling = np.minimum.accumulate(values)
    # Noise fades near saturation. So a last band of few blocks does not pull the others down.
    last = values[-1]
    if 8 * counts[-1] < sum(counts):
        last = 4 * last
    rising = np.minimum.accumulate(np.append(values[:-1], last)[::-1])[::-1]
    if len(values) > 1:
        rising[-1] = min(values[-1], 3 * rising[-2])
    return max(falling, rising, key=lambda sequence: np.log(sequence) @ counts)


def _spectrum(blocks: Blocks, variance: np.ndarray) -> np.ndarray:
    """Measure the spectrum of correlated noise.

    The very flattest blocks also have the least noise. So the flatter the picture is, the more
    blocks are measured.
    """
    activity = blocks.relative_activity(variance)
    flat_share = np.mean(activity < 3 * np.quantile(activity, 0.1))
    chosen = blocks.flattest(blocks.usable, max(_SPECTRUM, flat_share**3), variance)
    spectrum = blocks.spectrum(chosen, variance)
    # A block's mean hides frequency 0, which takes the power of the next frequencies.
    spectrum[0] = spectrum[blocks.index.sum(axis=0) == 1].max()
    return spectrum


def _trust(
    picture: np.ndarray, blocks: Blocks, spectrum: np.ndarray, variance: np.ndarray
) -> float:
    """Return how far to trust that a measured `spectrum` is not of texture, from 0 to 1.

    Texture has heavier tails than noise. The more of the picture's contrast the supposed noise
    makes up, the more a mistake would lose.
    """
    contrast = np.nanstd(np.clip(picture, *_ends(picture, 0.005))) or 1.0
    stake = sqrt(spectrum.mean() * variance[blocks.usable].mean()) / contrast
    return 1 - _ramp((_tails(blocks, spectrum, variance) - 1) * stake, 0.08, 0.14)


def _tails(blocks: Blocks, spectrum: np.ndarray, variance: np.ndarray) -> float:
    """Return the mean of the strongest powers over their median, scaled to 1 for Gaussian noise."""
    strong = np.argsort(-spectrum * blocks.frequency)[: len(spectrum) // 4]
    local_variance = blocks.around((blocks.power[:, strong] / spectrum[strong]).mean(axis=1)) + TINY
    chosen = blocks.flattest(blocks.usable, 0.25, variance)
    powers = (blocks.powers(chosen, local_variance) / spectrum)[:, strong]
    return MEDIAN_SQUARE * powers.mean() / (np.median(powers) + TINY)


def jump_noise_level(jumps: np.ndarray, layout: Ranks) -> float:
    """Return the noise level that gives the median of all ranks' absolute `jumps` across faces."""
    return median(jumps, layout) / _MEDIAN_JUMP
