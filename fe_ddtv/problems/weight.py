"""Choose the weight of L2 denoising: the one with the least estimated squared error."""

import math
from functools import cache
from typing import Any

import numpy as np

from ..domain import Domain, GridDomain
from ..domain.objective import Mass
from ..local import LocalProblem
from ..local.chambolle_pock import Relaxed
from ..model.checks import extremes
from ..model.outliers import bulk_of, drawn_in, sorted_sample
from ..options import Options
from ..regularisers import regulariser_of
from ..result import Noise
from .noise import jump_noise_level, noise_of, white_noise
from .sampling import Picker, tiles
from .scale import local_means
from .spectra import SIDES

# By number of axes: the side of a tile, and the cells beside a seam that do not count.
_TILES = {1: (1024, 32), 2: (32, 3), 3: (16, 2)}
# Cells in which the noise is measured. The trials take a sixteenth of the image, within limits.
_NOISE_CELLS, _FEWEST_CELLS, _MOST_CELLS = 200_000, 2**16, 2**20
# The size of the perturbation that measures the divergence, in standard deviations of the noise.
_PROBE = 0.05


class Risk:
    """Stein's unbiased estimate (SURE) of the squared error of denoising, less a constant.

    It is |u - f|² + 2 b · (u(f + eps b) - u(f)) / eps, for a random b with the covariance of the
    noise. So a trial solves two problems, each from its answer in the trial before.

    Parameters
    ----------
    domain, isotropic, paired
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
        isotropic: bool,
        f: np.ndarray,
        probe: np.ndarray,
        counted: np.ndarray,
        bound: Any,
        mass: Mass | None = None,
        paired: bool = False,
    ) -> None:
        dtype: Any = np.float32 if domain.layout.max(np.abs(f).max(initial=0)) < 1e4 else np.float64
        self.domain, self.counted = domain, counted.astype(dtype)
        f, probe, space, self.bound = (
            f.astype(dtype),
            probe.astype(dtype),
            domain.space,
            dtype(bound),
        )
        self.probe_weights = probe * self.counted * (2 / _PROBE)
        self.weight, self.iterations = 1.0, []
        for g in (f, f + _PROBE * probe):
            u, p = space.cells(dtype, g), space.faces(dtype)
            problem = LocalProblem(
                g=g, bound=0.0, isotropic=isotropic, paired=paired, space=space, u=u, p=p
            )
            if mass is not None:
                problem.mass, problem.convexity = mass, mass.least
            self.iterations.append(Relaxed(problem, Options(prefix=None), domain))

    def __call__(self, weight: float) -> np.ndarray:
        """Return the two terms of the estimate for `weight`."""
        for iteration in self.iterations:
            # Faces at the old bound are likely to be at the new one.
            iteration.problem.bound = weight * self.bound
            iteration.problem.p *= weight / self.weight
            iteration.restart()
            iteration.advance_together(2 + math.ceil((6 + 24 * weight) / iteration.rho))
        self.weight = weight
        first, second = (iteration.problem for iteration in self.iterations)
        terms = (
            np.square(first.u - first.g) * self.counted,
            (second.u - first.u) * self.probe_weights,
        )
        owned = (..., *self.domain.owned)
        return self.domain.layout.sum([term[owned].sum(dtype=np.float64) for term in terms])

    def minimiser(self, start: float, margin: float = 0.0, limit: int = 10) -> float:
        """Descend by up to `limit` factors of √2, and finish where the slope is zero.

        Noise that is underestimated stops the descent far too early where the picture is flat, and
        an overestimate does little harm there. So the `margin` counts more the larger the weight.
        """
        at = cache(lambda k: self(start * 2 ** (k / 2)))

        def slope(k: int) -> float:
            before = at(k)
            return (at(k + 1) - before) @ (1, 1 + margin * min(2**k / 64, 1))

        k, step = (0, 1) if slope(0) < 0 else (-1, -1)
        while abs(k) < limit and slope(k + (step > 0)) * step < 0:
            k += step
        if abs(k) == limit:
            return start * 2 ** (k / 2)
        return start * 2 ** ((k + 0.5 + slope(k) / (slope(k) - slope(k + 1) or 1.0)) / 2)


def _signs(count: int) -> np.ndarray:
    bits = np.frombuffer(np.random.default_rng(0).bytes(count // 8 + 1), np.uint8)
    return 2 * np.unpackbits(bits, count=count).astype(np.int8) - 1


def _clipped(domain: Domain, f: np.ndarray) -> np.ndarray:
    return drawn_in(f, bulk_of(sorted_sample(domain, f), extremes(domain, f)))


def _levels(domain: Domain, f: np.ndarray, known: Any, noise: Noise) -> np.ndarray:
    """Return the noise's relative level at each value."""
    levels = local_means(domain, f, known)
    for channel, brightness, level in zip(levels, noise.brightness, noise.levels, strict=True):
        channel[...] = np.interp(channel, brightness, level)
    return levels


def strength_of(domain: Domain, f: np.ndarray, known: Any, noise: Noise) -> np.ndarray | None:
    """Return the factor on the weight in each cell, unless it is 1."""
    if not noise.exponent:
        return None
    return np.square(_levels(domain, f, known, noise)).mean(0, keepdims=True) ** (
        noise.exponent / 2
    )


def _coloured(signs: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Filter white noise, so that it has one of the `Noise.spectra`."""
    if spectrum.size == 1:
        return signs
    white, gains = signs.squeeze(), np.log(spectrum) / 2
    if white.ndim != spectrum.ndim:
        raise ValueError(f"sigma is the noise of an image with {spectrum.ndim} axes")
    transform = np.fft.rfftn(white)
    for n, kept, side in zip(white.shape, transform.shape, spectrum.shape, strict=True):
        places = 2 * side * np.abs(np.fft.fftfreq(n)[:kept])
        gains = np.tensordot(
            gains, [np.interp(places, range(side), e) for e in np.eye(side)], (0, 0)
        )
    noise = np.fft.irfftn(transform * np.exp(gains), white.shape, range(white.ndim))
    return noise.reshape(signs.shape) / (np.sqrt(np.mean(noise**2)) or 1.0)


def noise_on_grid(shape: tuple[int, ...], pick: Picker) -> Noise:
    """Return the noise in an image, whose values are NaN where it has no data."""
    side = SIDES[min(max(sum(n > 1 for n in shape), 1), 3)]
    return noise_of(pick(tiles(shape, _NOISE_CELLS, 4 * side)[0]))


def weight_on_grid(
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    pick: Picker,
    isotropic: bool,
    noise: Noise,
    paired: bool = False,
) -> float:
    """Return the weight for that image, with its channels divided by the noise's scales."""
    budget = min(max(math.prod(shape) / 16, _FEWEST_CELLS), _MOST_CELLS)
    picks, counted = tiles(shape, budget, *_TILES[min(max(sum(n > 1 for n in shape), 1), 3)])
    f, h = pick(picks), min(spacing)
    spacing = tuple(size / h for size in spacing)
    mosaic = GridDomain(f.shape[1:], None, spacing, len(f))
    known = ~np.isnan(f)
    if not known.any():
        return 0.0
    f = _clipped(mosaic, np.where(known, f, np.median(f[known])) if not known.all() else f)
    scales = noise.scales.reshape(-1, *[1] * len(shape))
    level = math.hypot(*noise.sigma / noise.scales) / math.sqrt(len(f))
    # Noise below the resolution of the data cannot be told from rounding.
    if level <= 1e-14 * np.abs(f / scales).max():
        return 0.0
    probe = np.array([*map(_coloured, _signs(f.size).reshape(f.shape), noise.spectra)], float)
    probe *= noise.sigma.reshape(scales.shape) / scales / level
    if any(map(np.ptp, noise.levels)):
        probe *= _levels(mosaic, f, known, noise)
    strength = strength_of(mosaic, f, known, noise)
    bound: Any = 1.0
    if strength is not None or not known.all():
        bound = np.ones(counted.shape) if strength is None else strength[0]
        bound = regulariser_of("isotropic" if isotropic else "anisotropic").on_groups(
            mosaic.space, bound, ~known.all(axis=0)
        )
    f = (f - f.mean(axis=tuple(range(1, f.ndim)), keepdims=True)) / scales / level
    risk = Risk(mosaic, isotropic, f, probe, counted & known, bound, paired=paired)
    # Typical optima for photographs. A ball bounds more values than a box, so it must be larger.
    axes = sum(1 / size for size, n in zip(spacing, shape, strict=True) if n > 1) or 1.0
    start = (math.sqrt(0.75 * axes * len(f)) if isotropic else 1.0) * 0.85 / axes
    return float(risk.minimiser(start, noise.margin) * level * h)


def noise_on_mesh(domain: Domain, f: np.ndarray) -> Noise:
    """Return the noise on a general mesh, where it counts as white and even."""
    cells, neighbours = domain.space.neighbours()
    mine, f = cells < domain.owned[0].stop, _clipped(domain, f)
    jumps = np.abs(f[:, cells[mine]] - f[:, neighbours[mine]])
    return white_noise(np.array([jump_noise_level(channel, domain.layout) for channel in jumps]))


def weight_on_mesh(
    domain: Domain, f: np.ndarray, isotropic: bool, noise: Noise, mass: Mass | None
) -> float:
    """Return the weight as `weight_on_grid` does, from trials on the whole of a general mesh."""
    space, f, levels = domain.space, _clipped(domain, f), noise.sigma / noise.scales
    level = math.hypot(*levels) / math.sqrt(len(f))
    if not space.norm2 or level <= 1e-14 * np.abs(extremes(domain, f)).max():
        return 0.0
    f = (f - extremes(domain, f)[0]) / level / noise.scales[:, None]
    # The cells' numbers depend on the ranks, so the signs come from the data's own late digits.
    probe = _signs(2**16)[(f * 1000 % 2**16).astype(int)] * (levels / level)[:, None]
    width, counted = math.sqrt(8 / space.norm2), space.cell_masses / domain.volume
    risk = Risk(domain, isotropic, f, probe, counted, width, mass)
    return float(risk.minimiser(0.42) * level * width)
