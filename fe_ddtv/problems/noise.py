"""Estimate the noise in a picture: its level, its spectrum, and how it follows the brightness.

A picture's own texture looks like correlated noise that comes and goes. So the noise counts as
white and even, and is measured where it is least, but for evidence that texture does not give.
"""

from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from ..model.outliers import bulk_of, drawn_in
from ..parallel.communicator import Ranks
from ..result import Noise
from .spectra import MEDIAN_SQUARE, Blocks

# The shares of the blocks that are measured: for white noise, in a band of brightness, and at least
# for a spectrum.
_WHITE, _BAND, _SPECTRUM = 0.1, 0.15, 0.2
# The weight follows this power of the noise's level: more noise comes with more detail. For
# correlated noise, whose level is less certain, it is half as much.
_EXPONENT = 0.6


class _Channel(NamedTuple):
    """The noise in one channel. The last four are as in `Noise`."""

    sigma: float
    spectrum: np.ndarray = np.ones(1)
    brightness: np.ndarray = np.zeros(1)
    levels: np.ndarray = np.ones(1)
    margin: float = 0.0


def white_noise(sigma: np.ndarray) -> Noise:
    """Return even, white noise of a level per channel, for a solve that treats all alike."""
    return _combined([_Channel(level) for level in sigma], np.ones(len(sigma)))


def noise_of(picture: np.ndarray) -> Noise:
    """Return the noise in a picture with its channels first, and with NaN where it has no data."""
    picture = np.array([_clipped(channel) for channel in picture])
    channels = [_estimate(channel.squeeze()) for channel in picture]
    sigma = np.array([channel.sigma for channel in channels])
    widths = np.array([np.ptp(_ends(channel, 0.005)) for channel in picture])
    scales, noisy = np.ones(len(sigma)), sigma > 0
    if noisy.any():
        # A nearly clean channel would be magnified until the gap saw no other.
        least = widths / (16 * (widths[noisy] / sigma[noisy]).min() or inf)
        scales = np.where(widths > 0, np.maximum(sigma, least), sigma.max())
    alike = not scales.min() or scales.max() < 1.25 * scales.min()
    return _combined(channels, np.ones(len(sigma)) if alike else scales / scales.max())


def _clipped(values: np.ndarray) -> np.ndarray:
    known = values[~np.isnan(values)]
    if not known.size:
        return values
    sample = np.sort(known[:: known.size // 8192 | 1])
    return drawn_in(values, bulk_of(sample, (known.min(), known.max())))


def _combined(channels: list[_Channel], scales: np.ndarray) -> Noise:
    sigma, spectra, brightness, levels, margins = zip(*channels, strict=True)
    exponent = _EXPONENT * any(map(np.ptp, levels)) / (1 + any(s.size > 1 for s in spectra))
    margin = float(np.mean(margins))
    return Noise(np.array(sigma), scales, exponent, brightness, levels, spectra, margin)


def _ends(values: np.ndarray, tail: float) -> np.ndarray:
    values = values.ravel()[:: values.size // 8192 | 1]
    values = values[~np.isnan(values)]
    return np.quantile(values, [tail, 1 - tail]) if values.size else np.zeros(2)


def _ramp(value: float, low: float, high: float) -> float:
    """Return 0 up to `low`, 1 from `high` on, and between them a share."""
    return min(log(max(value, low) / low) / log(high / low), 1.0)


def _estimate(picture: np.ndarray) -> _Channel:
    known = picture[~np.isnan(picture)]
    if not known.size or (unit := np.ptp(known)) == 0:
        return _Channel(0.0)
    blocks = Blocks(picture := (picture - known.min()) / unit)
    if len(blocks.usable) < 8 * blocks.cover and known.size < picture.size:
        jumps = np.concatenate([np.diff(picture, axis=a).ravel() for a in range(picture.ndim)])
        return _Channel(unit * jump_noise_level(np.abs(jumps[~np.isnan(jumps)]), Ranks()))
    if not len(blocks.usable):
        return _Channel(0.0)
    even, width = np.ones(len(blocks.power)), np.ptp(_ends(picture, 0.05))
    if len(blocks.usable) < 32 * blocks.cover or len(blocks.order) < 25:
        return _Channel(unit * sqrt(_white_variance(blocks, even, width)))

    shape = blocks.spectrum(blocks.flattest(blocks.usable, _BAND, even), even)
    correlated = _correlation_evidence(_drops(blocks, shape))
    # Small pieces, however many, cannot tell correlated noise from what they show.
    if known.size < picture.size and _largest_piece(picture) < 32 * len(blocks.order):
        correlated = 0.0
    brightness, variances = _profile(blocks, shape if correlated else 0 * shape + 1, correlated)
    variance = np.interp(blocks.brightness, brightness, variances)
    spectrum, margin = np.ones(1), 0.0
    if correlated:
        spectrum = _spectrum(blocks, variance)
        contrast = np.nanstd(np.clip(picture, *_ends(picture, 0.005))) or 1.0
        # Texture has heavier tails than noise, and the more of the picture it is, the more is lost.
        stake = sqrt(spectrum.mean() * variance[blocks.usable].mean()) / contrast
        trust = 1 - _ramp((_tails(blocks, spectrum, variance) - 1) * stake, 0.08, 0.14)
        correlated, variances = correlated * trust, variances**trust
        variance = np.interp(blocks.brightness, brightness, variances)
        # A spectrum that still rises at its lowest frequency has power that no block can see.
        margin = correlated * _ramp(_drops(blocks, spectrum)[0], 1.2, 2.2)
    white = _white_variance(blocks, variance, width)
    spectrum = white ** (1 - correlated) * spectrum**correlated if correlated else np.array([white])
    mean = variance[blocks.usable].mean()
    return _Channel(
        unit * sqrt(spectrum.mean() * mean),
        (spectrum / spectrum.mean()).reshape(blocks.sides if correlated else 1),
        known.min() + unit * brightness,
        np.sqrt(np.maximum(variances / mean, 0.002)),
        margin,
    )


def _largest_piece(picture: np.ndarray) -> int:
    """Return the cells of the largest box that no layer of NaNs cuts through."""
    cells = 1
    for axis, n in enumerate(picture.shape):
        cuts = np.flatnonzero(np.isnan(picture).swapaxes(0, axis).reshape(n, -1).all(axis=1))
        cells *= int(np.diff(cuts, prepend=-1, append=n).max()) - 1
    return cells


def _white_variance(
    blocks: Blocks, variance: np.ndarray, width: float, share: float = _WHITE
) -> float:
    """Measure the quietest band of high frequencies: white noise is in all, unlike a texture."""
    powers = blocks.powers(blocks.flattest(blocks.usable, share, variance), variance)
    # A hot pixel in the middle of a block does not show in the odd cosines, which chose it.
    totals = powers[:, blocks.between(0.4, 1)].sum(axis=1)
    powers, index = powers[totals <= 10 * np.median(totals)], blocks.index
    height = index.sum(axis=0) / index[:, -1].sum()
    oriented = np.ptp(index, axis=0) >= max(blocks.sides) / 2
    bands = np.where(oriented, 3 + index.argmax(axis=0), 1 + (height > 0.7)) * (height > 0.42)
    measured = [powers[:, bands == band] for band in set(bands[bands > 0].tolist())]
    # The least of a few means lies about one standard error too low.
    white = min(band.mean() * (1 + sqrt(2 / band.size)) for band in measured) + 1e-40
    # Where nearly all blocks show nothing else, more of them give a steadier figure.
    activity = (blocks.activity.sum(axis=0) / variance)[blocks.usable]
    flat = np.mean(activity < 6 * white * blocks.between(0, 0.4).sum())
    if share == _WHITE and flat**3 > 2 * _WHITE:
        return _white_variance(blocks, variance, width, flat**3 / 2)
    # The grain of a picture of this `width` passes for noise, and smoothing it away does harm.
    return white - min((width / 70) ** 2, 0.17 * white) / variance.max()


def _drops(blocks: Blocks, spectrum: np.ndarray) -> np.ndarray:
    """Return by what factor the power falls from each of five bands of frequency to the next."""
    edges = (0, 0.07, 0.2, 0.45, 0.75, 1)
    bands = np.array([spectrum[blocks.between(*edges[k : k + 2])].mean() for k in range(5)])
    return bands[:-1] / bands[1:]


def _correlation_evidence(drops: np.ndarray) -> float:
    """Texture with white noise falls ever more slowly, to a floor. Filtered noise does not."""
    steepening = (drops[1:] / np.minimum.accumulate(drops.clip(1))[:-1]).max()
    return max(_ramp(steepening, 1.2, 1.5), _ramp(drops[-1], 1.27, 1.46))


def _profile(blocks: Blocks, shape: np.ndarray, correlated: float) -> tuple[np.ndarray, np.ndarray]:
    """Return some brightnesses and the relative variance there, for a spectrum of this `shape`."""
    even, bands, rows = np.ones(len(blocks.power)), blocks.by_brightness(), []
    fine = blocks.frequency**2
    coarse = (fine > 0) / np.maximum(fine, 2.25 * fine[1:].min())
    if not correlated:
        # Smooth objects do not reach the frequencies at which white noise is measured.
        coarse = 1.0 * blocks.between(0.15, 0.45)
    for band in bands:
        chosen = blocks.flattest(band, _SPECTRUM if correlated else _BAND, even)
        spectrum = blocks.spectrum(chosen, even)
        # Texture adds more to the coarse cosines than to the fine ones.
        texture = (spectrum @ coarse / (shape @ coarse)) / (spectrum @ fine / (shape @ fine)) - 1
        error = (
            3 * sqrt(blocks.cover / len(chosen[0]) * np.sum((shape * fine) ** 2)) / (shape @ fine)
        )
        middle = np.median(blocks.brightness[chosen[0]])
        rows.append((middle, blocks.roughness(chosen), max(texture, 0), error))
    brightness, measured, texture, error = np.transpose(rows)
    counts, variances = [len(band) for band in bands], measured
    if correlated:
        # Blurred edges have the spectrum of such noise, but for their coarse part.
        usual = 1.7 * np.median(np.repeat(measured, counts))
        variances = np.minimum(measured, np.maximum(usual, measured * (1 - 1.8 * texture)))
    # Photon noise is monotone in the brightness, and a camera's tone curve adds only a low hump.
    variances = np.minimum(variances, _monotone_below(variances, counts) * 2**correlated)
    certain = (variances * (1 - (0.3 if correlated else 0.8) * texture) * (1 - error)).max() / (
        measured * (1 + error)
    ).min()
    return brightness, (variances / variances.min()) ** _ramp(certain, 1.4, 2.0)


def _monotone_below(values: np.ndarray, counts: list[int]) -> np.ndarray:
    """Return the greater of the rising and the falling sequence that lie just below `values`."""
    # Noise fades near saturation, which few blocks reach.
    last = values[-1] * (4 if 8 * counts[-1] < sum(counts) else 1)
    rising = np.minimum.accumulate(np.append(values[:-1], last)[::-1])[::-1]
    rising[1:][-1:] = np.minimum(values[-1], 3 * rising[-2:-1])
    return max(np.minimum.accumulate(values), rising, key=lambda below: np.log(below) @ counts)


def _spectrum(blocks: Blocks, variance: np.ndarray) -> np.ndarray:
    """Measure more blocks the flatter the picture is: the very flattest also have least noise."""
    activity = (blocks.activity.sum(axis=0) / variance)[blocks.usable]
    flat = np.mean(activity < 3 * np.quantile(activity, 0.1))
    chosen = blocks.flattest(blocks.usable, max(_SPECTRUM, flat**3), variance)
    spectrum = blocks.spectrum(chosen, variance)
    spectrum[0] = spectrum[blocks.index.sum(axis=0) == 1].max()
    return spectrum


def _tails(blocks: Blocks, spectrum: np.ndarray, variance: np.ndarray) -> float:
    """Return the mean of the strongest powers over their median, which is 1 for Gaussian noise."""
    strong = np.argsort(-spectrum * blocks.frequency)[: len(spectrum) // 4]
    local = blocks.around((blocks.power[:, strong] / spectrum[strong]).mean(axis=1)) + 1e-40
    powers = blocks.powers(blocks.flattest(blocks.usable, 0.25, variance), local) / spectrum
    return MEDIAN_SQUARE * powers[:, strong].mean() / (np.median(powers[:, strong]) + 1e-40)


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
