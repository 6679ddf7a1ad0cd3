"""Choose the weight of L2 denoising: the one with the least estimated squared error."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from ..domain import Domain, GridDomain
from ..domain.space import Mass
from ..local import LocalProblem
from ..local.chambolle_pock import ChambollePock
from ..model.checks import extremes
from ..model.outliers import bulk_of, sorted_sample
from ..options import Options
from .noise import jump_noise_level, noise_level

# By number of axes: the side of a tile, and the cells beside a seam that do not count.
_TILES = {1: (1024, 32), 2: (32, 3), 3: (16, 2)}
# Cells in which the noise is measured. The trials take a sixteenth of the image, within limits.
_NOISE_CELLS, _FEWEST_CELLS, _MOST_CELLS = 160_000, 2**16, 2**20
# The size of the perturbation that measures the divergence, in standard deviations of the noise.
_PROBE = 0.05


def sample(domain: GridDomain, f: np.ndarray, budget: float) -> tuple[np.ndarray, np.ndarray]:
    """Return on every rank a mosaic of evenly spread tiles of `f`, and its cells away from seams.

    It has about `budget` cells. It is the same on any number of ranks, and so is the weight.
    """
    side, margin = _TILES[max(1, sum(n > 1 for n in domain.shape))]
    picks, inner = [np.arange(0)] * len(domain.shape), [np.ones(0, bool)] * len(domain.shape)
    for done, axis in enumerate(np.argsort(domain.shape, kind="stable")):
        n = domain.shape[axis]
        runs = max(1, round(budget ** (1 / (len(domain.shape) - done)) / side))
        if n < 1.25 * runs * side:
            picks[axis], inner[axis] = np.arange(n), np.ones(n, bool)
        else:
            starts, run = (2 * np.arange(runs) + 1) * n // (2 * runs) - side // 2, np.arange(side)
            picks[axis] = np.add.outer(starts, run).ravel()
            inner[axis] = np.tile((margin <= run) & (run < side - margin), runs)
        budget /= len(picks[axis])
    mosaic, mine = np.zeros((len(f), *map(len, picks))), []
    for axis, (box, block) in enumerate(zip(domain.box, domain.block, strict=True)):
        mine.append(slice(*np.searchsorted(picks[axis], (box.start, box.stop))))
        f = f.take(picks[axis][mine[-1]] - block.start, axis + 1)
    mosaic[(slice(None), *mine)] = f
    return domain.layout.sum(mosaic), reduce(np.logical_and.outer, inner)


class Risk:
    """Stein's unbiased estimate (SURE) of the squared error of denoising, less a constant.

    It is |u - f|² + 2 sigma² div u(f). The divergence is b · (u(f + eps b) - u(f)) / eps for random
    signs b, so a trial solves two problems, each from its answer in the trial before.

    Parameters
    ----------
    domain, isotropic
        The cells, and the total variation on them.
    f, levels
        The data and the level of each channel's noise, in units that make the latter about 1.
    signs, counted
        b, and the weight of each cell's error.
    width
        About that of a cell. Weights are given in this unit.
    mass
        The consistent mass of the fidelity, if it has one.
    """

    def __init__(
        self,
        domain: Domain,
        isotropic: bool,
        f: np.ndarray,
        levels: np.ndarray,
        signs: np.ndarray,
        counted: np.ndarray,
        width: float = 1.0,
        mass: Mass | None = None,
    ) -> None:
        dtype: Any = np.float32 if domain.layout.max(np.abs(f).max(initial=0)) < 1e4 else np.float64
        self.domain, self.width, self.counted = domain, width, counted.astype(dtype)
        f, signs, space = f.astype(dtype), signs.astype(dtype), domain.space
        scales = (2 / _PROBE * levels**2).astype(dtype).reshape(-1, *[1] * counted.ndim)
        self.probe_weights, self.weight, self.iterations = signs * self.counted * scales, 1.0, []
        for g in (f, f + _PROBE * signs):
            u, p = space.cells(dtype, g), space.faces(dtype)
            problem = LocalProblem(g=g, bound=0.0, isotropic=isotropic, space=space, u=u, p=p)
            if mass is not None:
                problem.mass, problem.convexity = mass, mass.least
            self.iterations.append(ChambollePock(problem, Options(prefix=None), domain))

    def __call__(self, weight: float) -> float:
        """Return the estimate for `weight`."""
        for iteration in self.iterations:
            # Faces at the old bound are likely to be at the new one.
            iteration.problem.bound = weight * self.width
            iteration.problem.p *= weight / self.weight
            iteration.restart()
            iteration.advance_together(8 + math.ceil(24 * weight))
        self.weight = weight
        first, second = (iteration.problem for iteration in self.iterations)
        terms = (
            np.square(first.u - first.g) * self.counted + (second.u - first.u) * self.probe_weights
        )
        return self.domain.layout.sum(terms[(..., *self.domain.owned)].sum(dtype=np.float64))


def _signs(count: int) -> np.ndarray:
    bits = np.frombuffer(np.random.default_rng(0).bytes(count // 8 + 1), np.uint8)
    return 2 * np.unpackbits(bits, count=count).astype(np.int8) - 1


def minimiser(risk: Callable[[float], float], start: float, limit: int) -> float:
    """Descend by up to `limit` factors of √2, and finish on a parabola."""
    at = cache(lambda k: risk(start * 2 ** (k / 2)))
    k, step = (1, 1) if at(0) > at(1) else (0, -1)
    while abs(k) < limit and at(k + step) < at(k):
        k += step
    if abs(k) == limit:
        return start * 2 ** (k / 2)
    before, after = at(k - 1) - at(k), at(k + 1) - at(k)
    return start * 2 ** ((k + (before - after) / (2 * (before + after) or 1.0)) / 2)


def _clipped(domain: Domain, f: np.ndarray) -> np.ndarray:
    """Return `f` with outliers too near to cause rounding, yet too far to be smoothed away."""
    first, last = bulk_of(sorted_sample(domain, f), extremes(domain, f))
    return np.clip(f, first - 100 * (last - first), last + 100 * (last - first))


def noise_levels(domain: GridDomain, f: np.ndarray) -> np.ndarray:
    """Return the estimated standard deviation of the noise in each channel."""
    levels = []
    for channel in sample(domain, f, _NOISE_CELLS)[0]:
        level = noise_level(channel)
        # A picture's finest texture passes for noise, and smoothing it away does harm.
        low, high = np.quantile(channel.ravel()[:: channel.size // 4096 | 1], [0.05, 0.95])
        grain = min((high - low) / 70 / level, 0.41) if level else 0.0
        levels.append(level * math.sqrt(1 - grain**2))
    return np.array(levels)


def weight_on_grid(
    domain: GridDomain, f: np.ndarray, isotropic: bool, sigma: float | None
) -> float:
    """Return the weight for finite data `f` with white noise of level `sigma`, if that is known."""
    levels = noise_levels(domain, f) if sigma is None else np.full(len(f), sigma)
    level = math.hypot(*levels) / math.sqrt(len(f))
    f, counted = sample(domain, f, min(max(domain.size / 16, _FEWEST_CELLS), _MOST_CELLS))
    f = _clipped(GridDomain(f.shape[1:], 1), f)
    # Noise below the resolution of the data cannot be told from rounding.
    if level <= 1e-14 * np.abs(f).max():
        return 0.0
    f -= f.mean(axis=tuple(range(1, f.ndim)), keepdims=True)
    h = min(domain.space.spacing)
    spacing = tuple(size / h for size in domain.space.spacing)
    mosaic, signs = GridDomain(f.shape[1:], 1, spacing, len(f)), _signs(f.size).reshape(f.shape)
    risk = Risk(mosaic, isotropic, f / level, levels / level, signs, counted)
    # Typical optima for photographs. A ball bounds more values than a box, so it must be larger.
    axes = sum(1 / size for size, n in zip(spacing, domain.shape, strict=True) if n > 1) or 1.0
    start = (math.sqrt(0.75 * axes * len(f)) if isotropic else 1.0) * 0.85 / axes
    return float(minimiser(risk, start, 10) * level * h)


def weight_on_mesh(
    domain: Domain, f: np.ndarray, isotropic: bool, sigma: float | None, mass: Mass | None
) -> float:
    """Return the weight as `weight_on_grid` does, from trials on the whole of a general mesh."""
    space, f = domain.space, _clipped(domain, f)
    cells, neighbours = space.neighbours()
    mine = cells < domain.owned[0].stop
    jumps = np.abs(f[:, cells[mine]] - f[:, neighbours[mine]])
    estimate = partial(jump_noise_level, layout=domain.layout)
    levels = np.array([estimate(channel) if sigma is None else sigma for channel in jumps])
    level = math.hypot(*levels) / math.sqrt(len(f))
    if not domain.layout.max(mine.any()) or level <= 1e-14 * np.abs(extremes(domain, f)).max():
        return 0.0
    f = (f - extremes(domain, f)[0]) / level
    # The cells' numbers depend on the ranks, so the signs come from the data's own late digits.
    signs = _signs(2**16)[(f * 1000 % 2**16).astype(int)]
    width, counted = math.sqrt(8 / space.norm2), space.cell_masses / domain.volume
    risk = Risk(domain, isotropic, f, levels / level, signs, counted, width, mass)
    return float(minimiser(risk, 0.42, 10) * level * width)
