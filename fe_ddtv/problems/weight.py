"""Choose the weight of L2 or Poisson denoising: the one with the least estimated squared error."""

import math
from typing import NamedTuple

import numpy as np

from ..domain import Domain, GridDomain
from ..domain.objective import Mass
from ..model.checks import extremes
from ..model.data import filled
from ..model.outliers import bulk_of, drawn_in, sorted_sample
from ..regularisers import Bound, Regulariser, Smoothed
from ..result import Noise, Shot, Trial
from .noise import noise_of, noise_of_pairs
from .risk import Probe, Risk
from .sampling import Picker, tiles
from .scale import local_means
from .spectra import SIDES

# By number of axes: the side of a tile, and the cells beside a seam that do not count.
_TILES = {1: (1024, 32), 2: (32, 3), 3: (16, 2)}
# The number of cells in which the noise is measured.
_NOISE_CELLS = 200_000
# The trials run on a sixteenth of the image, within these limits.
_FEWEST_CELLS = 2**16
_MOST_CELLS = 2**20
# Noise below this share of the largest value cannot be told from rounding.
_RESOLUTION = 1e-14


class Choice(NamedTuple):
    """A weight, with the noise that it is for and the trials that led to it, if it has any."""

    weight: float | np.ndarray
    noise: Noise | None = None
    trials: list[Trial] | None = None


def _for_trials(regulariser: Regulariser) -> Regulariser:
    """Return the regulariser without its smoothing, or refuse one that is not ours.

    The first weight of the search and the number of steps in a trial assume the scale of our norms.
    """
    if "own regulariser" in regulariser.features:
        raise ValueError(
            f"there is no automatic weight for {type(regulariser).__name__}, which is a "
            "regulariser of your own; give the weight as a number"
        )
    return regulariser.unsmoothed if isinstance(regulariser, Smoothed) else regulariser


def _long_axes(shape: tuple[int, ...]) -> int:
    """Return the number of axes with more than one cell, but at least 1 and at most 3."""
    return min(max(sum(n > 1 for n in shape), 1), 3)


def _signs(count: int) -> np.ndarray:
    """Return random signs, which are the same in every call."""
    bits = np.frombuffer(np.random.default_rng(0).bytes(count // 8 + 1), np.uint8)
    return 2 * np.unpackbits(bits, count=count).astype(np.int8) - 1


def _with_outliers_drawn_in(domain: Domain, f: np.ndarray, counts: bool) -> np.ndarray:
    if counts:
        # The noise of a bright count is as large as it seems, and rounding does not swamp the rest.
        return f
    return drawn_in(f, bulk_of(sorted_sample(domain, f), extremes(domain, f)))


def _levels(domain: Domain, f: np.ndarray, known: np.ndarray | None, noise: Noise) -> np.ndarray:
    """Return the noise's relative level at each value."""
    levels = local_means(domain, f, known)
    for channel, brightness, level in zip(levels, noise.brightness, noise.levels, strict=True):
        channel[...] = np.interp(channel, brightness, level)
    return levels


def strength_of(
    domain: Domain, f: np.ndarray, known: np.ndarray | None, noise: Noise
) -> np.ndarray | None:
    """Return the factor on the weight in each cell, or None if it is 1 everywhere."""
    if not noise.exponent:
        return None
    variance = np.square(_levels(domain, f, known, noise)).mean(0, keepdims=True)
    return variance ** (noise.exponent / 2)


def _coloured(signs: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Filter white noise, so that it has one of the `Noise.spectra`."""
    if spectrum.size == 1:
        return signs
    white = signs.squeeze()
    if white.ndim != spectrum.ndim:
        raise ValueError(f"sigma is the noise of an image with {spectrum.ndim} axes")
    transform = np.fft.rfftn(white)
    # Interpolate the gains from a block's frequencies to the picture's, one axis at a time.
    log_gains = np.log(spectrum) / 2
    for n, kept, side in zip(white.shape, transform.shape, spectrum.shape, strict=True):
        places = 2 * side * np.abs(np.fft.fftfreq(n)[:kept])
        interpolation = [np.interp(places, range(side), unit) for unit in np.eye(side)]
        log_gains = np.tensordot(log_gains, interpolation, (0, 0))
    noise = np.fft.irfftn(transform * np.exp(log_gains), white.shape, range(white.ndim))
    deviation = np.sqrt(np.mean(noise**2))
    return noise.reshape(signs.shape) / (deviation or 1.0)


def _probe(domain: Domain, f: np.ndarray, known: np.ndarray, noise: Noise, level: float) -> Probe:
    """Return the probe for the `noise` in `f`, with each channel over its scale and `level`."""
    signs = _signs(f.size).reshape(f.shape)
    uneven = any(np.ptp(levels) for levels in noise.levels)
    levels = _levels(domain, f, known, noise) if uneven else np.ones(len(f))
    generator = np.random.default_rng(0)
    probes = []
    for k, unit in enumerate(level * noise.scales):
        if shot := noise._shot(k):
            probes.append(_shot_probe(domain, f[k], shot, unit, generator.random(f[k].shape)))
        else:
            draw = _coloured(signs[k], noise.spectra[k])
            probes.append(Probe.gaussian(noise.sigma[k] / unit * levels[k] * draw))
    return _stacked(probes)


def _shot_probe(
    domain: Domain, values: np.ndarray, shot: Shot, unit: float, draws: np.ndarray
) -> Probe:
    """Return the probe for one channel's `values` over `unit`."""
    variance = shot.gain / unit * (values - shot.zero) / unit
    return Probe.shot(domain, variance, shot.gain / unit, draws)


def _stacked(probes: list[Probe]) -> Probe:
    return Probe(*(np.array(parts) for parts in zip(*probes, strict=True)))


def _lit_level(
    domain: Domain, f: np.ndarray, known: np.ndarray, level: float
) -> tuple[float, float]:
    """Return the noise's level where the typical photon falls, and the brightness there.

    The noise has `level` at the mean brightness. On a dark field that would be far too low a unit.
    """
    mean = domain.means(f * known).mean()
    brightness = domain.means(f / mean * local_means(domain, f, known)).mean()
    return level * math.sqrt(brightness / mean * domain.means(known).mean()), float(brightness)


def _common_level(noise: Noise) -> float:
    """Return the root mean square of the channels' noise, once they are divided by their scales."""
    return math.hypot(*(noise.sigma / noise.scales)) / math.sqrt(len(noise.sigma))


def sampled_cells(shape: tuple[int, ...]) -> tuple[float, float]:
    """Return about in how many cells the noise is measured, and on how many the trials run."""
    return _NOISE_CELLS, min(max(math.prod(shape) / 16, _FEWEST_CELLS), _MOST_CELLS)


def noise_on_grid(shape: tuple[int, ...], pick: Picker, counts: bool = False) -> Noise:
    """Return the noise in an image, whose values are NaN where it has no data."""
    picks, _ = tiles(shape, _NOISE_CELLS, 4 * SIDES[_long_axes(shape)])
    return noise_of(pick(picks), counts)


def weight_on_grid(
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    pick: Picker,
    regulariser: Regulariser,
    noise: Noise,
    counts: bool = False,
) -> Choice:
    """Return the weight for an image whose channels are divided by the noise's scales.

    The trials run on a mosaic of tiles. Their unit of length is the shortest side of a cell, and
    their unit of value is the level of the noise. The fidelity is L2, or for `counts` Poisson.
    """
    regulariser = _for_trials(regulariser)
    _, budget = sampled_cells(shape)
    side, seam = _TILES[_long_axes(shape)]
    picks, counted = tiles(shape, budget, side, seam)
    f = pick(picks)
    shortest = min(spacing)
    spacing = tuple(size / shortest for size in spacing)
    mosaic = GridDomain(f.shape[1:], None, spacing, len(f))

    known = ~np.isnan(f)
    if not known.any():
        return Choice(0.0, noise)
    if not known.all():
        f = np.where(known, f, np.median(f[known]))
    f = _with_outliers_drawn_in(mosaic, f, counts)
    scales = noise.scales.reshape(-1, *[1] * len(shape))
    level = _common_level(noise)
    if level <= _RESOLUTION * np.abs(f / scales).max():
        return Choice(0.0, noise)

    strength = strength_of(mosaic, f, known, noise)
    bound: Bound = 1.0
    if strength is not None or not known.all():
        per_cell = np.ones(counted.shape) if strength is None else strength[0]
        excluded = np.asarray(~known.all(axis=0))
        bound = regulariser.on_groups(mosaic.space, per_cell, excluded)

    if counts:
        level, brightness = _lit_level(mosaic, f, known, level)
    probe = _probe(mosaic, f, known, noise, level)
    counted = counted & known
    start = _typical_weight(shape, spacing, len(f), regulariser)
    if counts:
        risk = Risk(mosaic, regulariser, f / level, probe, counted, bound, None, brightness / level)
        unit = shortest * level / brightness
    else:
        means = f.mean(axis=tuple(range(1, f.ndim)), keepdims=True)
        risk = Risk(mosaic, regulariser, (f - means) / scales / level, probe, counted, bound)
        unit = shortest * level
    weight, trials = risk.search(start, unit, noise.margin)
    return Choice(weight, noise, trials)


def _typical_weight(
    shape: tuple[int, ...], spacing: tuple[float, ...], channels: int, regulariser: Regulariser
) -> float:
    """Return about the best weight for a photograph with noise of level 1."""
    axes = sum(1 / size for size, n in zip(spacing, shape, strict=True) if n > 1) or 1.0
    if regulariser.joins_axes:
        # The entries of a group share one bound, so that bound must be larger.
        return math.sqrt(0.75 * axes * channels) * 0.85 / axes
    return 0.85 / axes


def noise_on_mesh(domain: Domain, f: np.ndarray, counts: bool) -> Noise:
    """Return the noise on a general mesh, where it counts as white, and but for `counts` as even.

    Counts are NaN where there is no data.
    """
    cells, neighbours = domain.space.neighbours()
    mine = cells < domain.owned[0].stop
    f = _with_outliers_drawn_in(domain, f, counts)
    return noise_of_pairs(f[:, cells[mine]], f[:, neighbours[mine]], domain.layout, counts)


def weight_on_mesh(
    domain: Domain,
    f: np.ndarray,
    regulariser: Regulariser,
    noise: Noise,
    mass: Mass | None,
    counts: bool,
) -> Choice:
    """Return the weight as `weight_on_grid` does, from trials on the whole of a general mesh."""
    regulariser = _for_trials(regulariser)
    space = domain.space
    known = ~np.isnan(f)
    f = _with_outliers_drawn_in(domain, filled(domain, f, known), counts)
    low, high = extremes(domain, f)
    level = _common_level(noise)
    if not space.norm2 or level <= _RESOLUTION * max(abs(low), abs(high)):
        return Choice(0.0, noise)
    # A square pixel of this width has a gradient of the same norm.
    width = math.sqrt(8 / space.norm2)
    counted = known * space.cell_masses / domain.volume
    # The cells' numbers depend on the ranks, so chance comes from the late digits of the data.
    if counts:
        level, brightness = _lit_level(domain, f, known, level)
        f = f.astype(np.float64)
        # Counts have no late digits, but their means have.
        digits = local_means(domain, local_means(domain, f / level)) * 1e6 * math.pi
        draws = np.random.default_rng(0).random(2**16)[(digits % 2**16).astype(int) % 2**16]
        shots = [noise._shot(k) or Shot(0.0, 0.0) for k in range(len(f))]
        probe = _stacked(
            [_shot_probe(domain, f[k], shot, level, draws[k]) for k, shot in enumerate(shots)]
        )
        risk = Risk(domain, regulariser, f / level, probe, counted, width, None, brightness / level)
        unit = width * level / brightness
    else:
        f = (f - low) / level / noise.scales[:, None]
        signs = _signs(2**16)[(f * 1000 % 2**16).astype(int)]
        probe = Probe.gaussian(signs * (noise.sigma / noise.scales / level)[:, None])
        risk = Risk(domain, regulariser, f, probe, counted, width, mass)
        unit = width * level
    weight, trials = risk.search(0.42, unit, 0.0)
    return Choice(weight, noise, trials)
