"""Choose the weight of L2 denoising: the one with the least estimated squared error."""

import math
from typing import NamedTuple

import numpy as np

from ..domain import Domain, GridDomain
from ..domain.objective import Mass
from ..local import LocalProblem
from ..local.chambolle_pock import Relaxed
from ..model.checks import extremes
from ..model.outliers import bulk_of, drawn_in, sorted_sample
from ..options import Options
from ..regularisers import Bound, Regulariser, Smoothed
from ..result import Noise, Trial
from .noise import jump_noise_level, noise_of, white_noise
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
# The size of the perturbation that measures the divergence, in standard deviations of the noise.
_PROBE = 0.05
# Noise below this share of the largest value cannot be told from rounding.
_RESOLUTION = 1e-14


class Choice(NamedTuple):
    """A weight, with the noise that it is for and the trials that led to it, if it has any."""

    weight: float | np.ndarray
    noise: Noise | None = None
    trials: list[Trial] | None = None


class Risk:
    """Stein's unbiased estimate (SURE) of the squared error of denoising, less a constant.

    The estimate is |u - f|² + 2 b · (u(f + eps b) - u(f)) / eps, for a random b with the covariance
    of the noise. So a trial of a weight solves two problems. Each starts from its answer in the
    trial before.

    Parameters
    ----------
    domain, regulariser
        The cells, and the total variation on them.
    f, probe
        The data and b, in units that make the noise about 1.
    counted
        The weight of each cell's error.
    bound
        The bound on p for a weight of 1.
    mass
        The consistent mass of the fidelity, if it has one.
    """

    def __init__(
        self,
        domain: Domain,
        regulariser: Regulariser,
        f: np.ndarray,
        probe: np.ndarray,
        counted: np.ndarray,
        bound: Bound,
        mass: Mass | None = None,
    ) -> None:
        largest = domain.layout.max(np.abs(f).max(initial=0))
        dtype = np.dtype(np.float32 if largest < 1e4 else np.float64)
        f = f.astype(dtype)
        probe = probe.astype(dtype)
        self.domain = domain
        self.counted = counted.astype(dtype)
        self.bound = dtype.type(bound)
        self.probe_weights = probe * self.counted * (2 / _PROBE)
        self.last_weight = 1.0
        self.error_of_data = self._total(np.square(probe) * self.counted)
        self.iterations = []
        space = domain.space
        for g in (f, f + _PROBE * probe):
            u = space.cells(dtype, g)
            p = space.faces(dtype)
            problem = LocalProblem(g=g, bound=0.0, regulariser=regulariser, space=space, u=u, p=p)
            if mass is not None:
                problem.mass = mass
                problem.convexity = mass.least
            self.iterations.append(Relaxed(problem, Options(prefix=None), domain))

    def __call__(self, weight: float) -> np.ndarray:
        """Return the two terms of the estimate for `weight`."""
        for iteration in self.iterations:
            iteration.problem.bound = weight * self.bound
            # Faces at the old bound are likely to be at the new one.
            iteration.problem.p *= weight / self.last_weight
            iteration.restart()
            iteration.advance_together(2 + math.ceil((6 + 24 * weight) / iteration.rho))
        self.last_weight = weight
        plain, perturbed = (iteration.problem for iteration in self.iterations)
        residual = np.square(plain.u - plain.g) * self.counted
        divergence = (perturbed.u - plain.u) * self.probe_weights
        return np.array([self._total(residual), self._total(divergence)])

    def _total(self, field: np.ndarray) -> float:
        return float(self.domain.layout.sum(field[:, *self.domain.owned].sum(dtype=np.float64)))

    def choice(self, start: float, unit: float, noise: Noise, limit: int = 10) -> Choice:
        """Return the best weight, which is at most `limit` factors of √2 away from `start`.

        The search walks downhill by such factors, and then interpolates to where the slope is zero.
        A weight of 1 here is `unit` to the caller.

        Where the picture is flat, an underestimate of the noise stops the walk far too early, and
        an overestimate does little harm. So the noise's variance is raised by up to its `margin`,
        and by more the larger the weight is.
        """
        terms: dict[int, np.ndarray] = {}

        def weight(k: float) -> float:
            return start * 2 ** (k / 2)

        def slope(k: int) -> float:
            """Return by how much the estimate rises from weight k to weight k + 1."""
            # The order of the trials matters, since each starts from the one before.
            for step in (k, k + 1):
                if step not in terms:
                    terms[step] = self(weight(step))
            return (terms[k + 1] - terms[k]) @ (1, 1 + noise.margin * min(2**k / 64, 1))

        # The slope is to change its sign between k and k + 1.
        if slope(0) < 0:
            k = 0
            while k < limit and slope(k + 1) < 0:
                k += 1
        else:
            k = -1
            while k > -limit and slope(k) > 0:
                k -= 1
        best = float(k)
        if abs(k) < limit:
            best += 0.5 + slope(k) / (slope(k) - slope(k + 1) or 1.0)

        steps = sorted(terms)
        errors = np.cumsum([terms[steps[0]].sum(), *map(slope, steps[:-1])])
        scores = errors / (self.error_of_data or 1.0) - 1
        trials = [
            Trial(float(unit * weight(step)), float(score))
            for step, score in zip(steps, scores, strict=True)
        ]
        return Choice(float(unit * weight(best)), noise, trials)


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


def _with_outliers_drawn_in(domain: Domain, f: np.ndarray) -> np.ndarray:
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


def _common_level(noise: Noise) -> float:
    """Return the root mean square of the channels' noise, once they are divided by their scales."""
    return math.hypot(*(noise.sigma / noise.scales)) / math.sqrt(len(noise.sigma))


def sampled_cells(shape: tuple[int, ...]) -> tuple[float, float]:
    """Return about in how many cells the noise is measured, and on how many the trials run."""
    return _NOISE_CELLS, min(max(math.prod(shape) / 16, _FEWEST_CELLS), _MOST_CELLS)


def noise_on_grid(shape: tuple[int, ...], pick: Picker) -> Noise:
    """Return the noise in an image, whose values are NaN where it has no data."""
    picks, _ = tiles(shape, _NOISE_CELLS, 4 * SIDES[_long_axes(shape)])
    return noise_of(pick(picks))


def weight_on_grid(
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    pick: Picker,
    regulariser: Regulariser,
    noise: Noise,
) -> Choice:
    """Return the weight for an image whose channels are divided by the noise's scales.

    The trials run on a mosaic of tiles. Their unit of length is the shortest side of a cell, and
    their unit of value is the level of the noise.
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
    f = _with_outliers_drawn_in(mosaic, f)
    scales = noise.scales.reshape(-1, *[1] * len(shape))
    level = _common_level(noise)
    if level <= _RESOLUTION * np.abs(f / scales).max():
        return Choice(0.0, noise)

    signs = _signs(f.size).reshape(f.shape)
    probe = np.array(list(map(_coloured, signs, noise.spectra)), float)
    probe *= noise.sigma.reshape(scales.shape) / scales / level
    if any(np.ptp(levels) for levels in noise.levels):
        probe *= _levels(mosaic, f, known, noise)

    strength = strength_of(mosaic, f, known, noise)
    bound: Bound = 1.0
    if strength is not None or not known.all():
        per_cell = np.ones(counted.shape) if strength is None else strength[0]
        excluded = np.asarray(~known.all(axis=0))
        bound = regulariser.on_groups(mosaic.space, per_cell, excluded)

    means = f.mean(axis=tuple(range(1, f.ndim)), keepdims=True)
    risk = Risk(mosaic, regulariser, (f - means) / scales / level, probe, counted & known, bound)
    start = _typical_weight(shape, spacing, len(f), regulariser)
    return risk.choice(start, level * shortest, noise)


def _typical_weight(
    shape: tuple[int, ...], spacing: tuple[float, ...], channels: int, regulariser: Regulariser
) -> float:
    """Return about the best weight for a photograph with noise of level 1."""
    axes = sum(1 / size for size, n in zip(spacing, shape, strict=True) if n > 1) or 1.0
    if regulariser.joins_axes:
        # The entries of a group share one bound, so that bound must be larger.
        return math.sqrt(0.75 * axes * channels) * 0.85 / axes
    return 0.85 / axes


def noise_on_mesh(domain: Domain, f: np.ndarray) -> Noise:
    """Return the noise on a general mesh, where it counts as white and even."""
    cells, neighbours = domain.space.neighbours()
    mine = cells < domain.owned[0].stop
    f = _with_outliers_drawn_in(domain, f)
    jumps = np.abs(f[:, cells[mine]] - f[:, neighbours[mine]])
    return white_noise(np.array([jump_noise_level(channel, domain.layout) for channel in jumps]))


def weight_on_mesh(
    domain: Domain, f: np.ndarray, regulariser: Regulariser, noise: Noise, mass: Mass | None
) -> Choice:
    """Return the weight as `weight_on_grid` does, from trials on the whole of a general mesh."""
    regulariser = _for_trials(regulariser)
    space = domain.space
    f = _with_outliers_drawn_in(domain, f)
    low, high = extremes(domain, f)
    level = _common_level(noise)
    if not space.norm2 or level <= _RESOLUTION * max(abs(low), abs(high)):
        return Choice(0.0, noise)
    f = (f - low) / level / noise.scales[:, None]
    # The cells' numbers depend on the ranks, so the signs come from the data's own late digits.
    signs = _signs(2**16)[(f * 1000 % 2**16).astype(int)]
    probe = signs * (noise.sigma / noise.scales / level)[:, None]
    # A square pixel of this width has a gradient of the same norm.
    width = math.sqrt(8 / space.norm2)
    counted = np.asarray(space.cell_masses / domain.volume)
    risk = Risk(domain, regulariser, f, probe, counted, width, mass)
    return risk.choice(0.42, level * width, noise)
