"""Choose the weight of L2 denoising: the one with the least estimated squared error."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np

from .domain import Grid, GridDomain
from .local import LocalProblem
from .local.chambolle_pock import ChambollePock
from .model.noise import noise_level
from .options import Options
from .parallel import Team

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
    signs b, so a trial solves two problems, each from the answer of the nearest trial before.

    Parameters
    ----------
    f, counted
        The data in units of the noise, and the cells over which the error is summed.
    variances
        The variance of the noise in each channel.
    spacing, isotropic
        Those of the total variation.
    """

    def __init__(
        self,
        f: np.ndarray,
        counted: np.ndarray,
        variances: np.ndarray,
        spacing: tuple[float, ...],
        isotropic: bool,
    ) -> None:
        dtype: Any = np.float32 if np.abs(f).max() < 1e4 else np.float64
        space, self.counted = Grid(f.shape[1:], spacing, len(f)), counted.astype(dtype)
        probe = _signs(f.size).reshape(f.shape).astype(dtype)
        scales = (2 / _PROBE * variances).astype(dtype).reshape(-1, *[1] * counted.ndim)
        self.gauge, self.weight, self.iterations = probe * self.counted * scales, 1.0, []
        f = f.astype(dtype)
        for g in (f, f + _PROBE * probe):
            u, p = space.cells(dtype, g), space.faces(dtype)
            problem = LocalProblem(g=g, bound=0.0, isotropic=isotropic, space=space, u=u, p=p)
            self.iterations.append(ChambollePock(problem, Options(prefix=None)))

    def __call__(self, weight: float) -> float:
        """Return the estimate for `weight`."""
        for iteration in self.iterations:
            # Faces at the old bound are likely to be at the new one.
            iteration.problem.bound = weight
            iteration.problem.p *= weight / self.weight
            iteration.restart()
            iteration.advance(8 + math.ceil(24 * weight), Team())
        self.weight = weight
        first, second = (iteration.problem for iteration in self.iterations)
        terms = np.square(first.u - first.g) * self.counted + (second.u - first.u) * self.gauge
        return float(terms.sum(dtype=np.float64))


def _signs(count: int) -> np.ndarray:
    bits = np.frombuffer(np.random.default_rng(0).bytes(count // 8 + 1), np.uint8)
    return 2 * np.unpackbits(bits, count=count).astype(np.int8) - 1


def minimiser(risk: Callable[[float], float], start: float, reach: int) -> float:
    """Walk downhill by up to `reach` factors of √2, and finish on a parabola."""
    at = cache(lambda k: risk(start * 2 ** (k / 2)))
    k, step = (1, 1) if at(0) > at(1) else (0, -1)
    while abs(k) < reach and at(k + step) < at(k):
        k += step
    if abs(k) == reach:
        return start * 2 ** (k / 2)
    before, after = at(k - 1) - at(k), at(k + 1) - at(k)
    return start * 2 ** ((k + (before - after) / (2 * (before + after) or 1.0)) / 2)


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


def chosen_weight(domain: GridDomain, f: np.ndarray, isotropic: bool, sigma: float | None) -> float:
    """Return the weight for finite data `f` with white noise of level `sigma`, if that is known."""
    levels = noise_levels(domain, f) if sigma is None else np.full(len(f), sigma)
    level = math.hypot(*levels) / math.sqrt(len(f))
    f, counted = sample(domain, f, min(max(domain.size / 16, _FEWEST_CELLS), _MOST_CELLS))
    # Noise below the resolution of the data cannot be told from rounding.
    if level <= 1e-14 * np.abs(f).max():
        return 0.0
    f -= f.mean(axis=tuple(range(1, f.ndim)), keepdims=True)
    h = min(domain.space.spacing)
    spacing = tuple(size / h for size in domain.space.spacing)
    risk = Risk(f / level, counted, (levels / level) ** 2, spacing, isotropic)
    # Typical optima for photographs. A ball bounds more values than a box, so it must be larger.
    axes = sum(1 / size for size, n in zip(spacing, domain.shape, strict=True) if n > 1) or 1.0
    start = (math.sqrt(0.75 * axes * len(f)) if isotropic else 1.0) * 0.85 / axes
    return float(minimiser(risk, start, 10) * level * h)
