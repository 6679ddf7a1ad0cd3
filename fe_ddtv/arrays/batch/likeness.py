"""Which members are alike enough to share a solve or a weight."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...domain.base import scattered
from ..blocks import full_scale, precision
from ..request import Faces
from .members import LOOSE, Members, are_signals

# The cells of a member that tell its level and its scale.
_SAMPLE = 128
# The greatest ratio within a stack, either way, of the spreads and of the weights. The levels may
# differ by as many spreads, which makes no member an outlier.
_SPREADS = 3.0
# The same of the ranges.
_RANGES = 4.0
# How much more they and the levels may differ in a direct solve, which only rounding limits.
_DIRECT = 1e4
# Stands for the statistics of a member without data, and for the logarithm of 0.
_NONE = -1e300


class Summary(NamedTuple):
    """Statistics of each member's known values, in the units of u.

    Attributes
    ----------
    levels
        The median of each channel, or of its real and imaginary parts.
    spread, range
        The width of the central 90 % of the values and of all, in the widest channel. The range
        serves for a spread of 0.
    roughness
        The mean of the smaller jumps between neighbours, which mostly follows the noise.
    mean
        The mean modulus, which tells apart counts whose median is 0.
    """

    levels: np.ndarray
    spread: np.ndarray
    range: np.ndarray
    roughness: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, members: Members, grid: tuple[int, ...], cells: int) -> Summary:
        """Measure the range in all cells, and the rest in so many."""
        values = _known_values(members, math.prod(grid))
        picks = scattered(values.shape[-1], cells)
        sample = values[..., picks]
        parts = (np.real, np.imag) if np.iscomplexobj(values) else (np.real,)
        levels = []
        spread = 0.0
        width = 0.0
        for part in parts:
            low, middle, high = _quantiles(part(sample), (0.05, 0.5, 0.95))
            levels.append(middle)
            spread = np.hypot(spread, high - low)
            width = np.hypot(
                width, np.fmax.reduce(part(values), -1) - np.fmin.reduce(part(values), -1)
            )
        spread = np.nan_to_num(spread).max(axis=1)
        width = np.nan_to_num(width).max(axis=1)
        known = np.sum(~np.isnan(sample), axis=(1, 2))
        return cls(
            np.nan_to_num(np.concatenate(levels, axis=1, dtype=float), nan=_NONE),
            np.where(spread > 0, spread, width).astype(float),
            width.astype(float),
            _roughness(values, grid, picks),
            np.nansum(np.abs(sample), (1, 2), float) / np.maximum(known, 1),
        )


def stacks_of(members: Members, grid: tuple[int, ...], direct: bool) -> list[np.ndarray]:
    """Return the places of the members that go into each stack.

    A solve has one precision, one step size, one box around the answer and one idea of an outlier.
    So it serves a member as that member's own solve would only if all have about the same level,
    scale and weights. The data itself is left as it is, since a shift would round the answer.
    """
    if len(members) == 1:
        return [np.arange(1)]
    summary = Summary.of(members, grid, _SAMPLE)
    direct = direct and are_signals(grid) and max(grid) > 1
    slack = _DIRECT if direct else 1.0
    reach = slack * _SPREADS * summary.spread
    if direct:
        reach[summary.range == 0] = np.inf
    traits = [
        Trait.ratio(summary.spread, slack * _SPREADS),
        Trait.ratio(summary.range, slack * _RANGES),
        Trait(summary.levels, reach),
        *equal(values for name, values in members.settings.items() if name not in LOOSE),
    ]
    for name in ("weight", "data_weight"):
        if (values := (members.cells | members.settings).get(name)) is not None:
            parts = list(values) if isinstance(values, Faces) else [values]
            rows = [np.asarray(part).real.reshape(len(members), -1) for part in parts]
            means = np.mean([row.mean(1, float) for row in rows], axis=0)
            traits.append(Trait.ratio(means, slack * _SPREADS))
    return [places for _, places in groups(traits, np.arange(len(members)))]


class Trait(NamedTuple):
    """Some numbers for each member, and by how much those of another may differ from them."""

    values: np.ndarray
    reach: np.ndarray

    @classmethod
    def ratio(cls, sizes: np.ndarray, most: float) -> Trait:
        """Return the trait of sizes that may differ by a factor. A zero is like no other size."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithms = np.nan_to_num(np.log(sizes), nan=_NONE, neginf=_NONE, posinf=_NONE)
        return cls(logarithms[:, np.newaxis], np.full(len(sizes), math.log(most)))

    def near(self, leader: int, places: np.ndarray) -> np.ndarray:
        """Tell which of some members are like the leader."""
        return (np.abs(self.values[places] - self.values[leader]) <= self.reach[leader]).all(axis=1)


def equal(settings: Iterable[np.ndarray]) -> Iterator[Trait]:
    """Yield for each setting the trait of having the same value."""
    for values in settings:
        keys = np.array([*map(id, values)]) if values.dtype == object else values
        kinds = np.unique(keys.reshape(len(keys), -1), axis=0, return_inverse=True)[1]
        yield Trait(kinds.reshape(-1, 1), np.zeros(len(values)))


def groups(traits: list[Trait], places: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Sort some members into groups, and yield the leader and the ascending places of each.

    A leader has the median of the first trait among those that are left. Its group is like it in
    every trait.
    """
    left = places[np.argsort(traits[0].values[places, 0], kind="stable")]
    while len(left):
        leader = int(left[len(left) // 2])
        alike = np.logical_and.reduce([trait.near(leader, left) for trait in traits])
        yield leader, np.sort(left[alike])
        left = left[~alike]


def in_units_of_u(image: np.ndarray) -> np.ndarray:
    """Return a copy of some data in floating point, scaled as a solve scales it."""
    values = image.astype(np.result_type(precision(image.dtype), image.dtype), order="C")
    if full_scale(image.dtype) != 1:
        values /= full_scale(image.dtype)
    return values


def _known_values(members: Members, size: int) -> np.ndarray:
    """Return the data by member, channel and cell, with NaN for what a solve ignores."""

    def arranged(values: np.ndarray | Faces) -> np.ndarray:
        return np.asarray(values).reshape(len(members), size, -1).swapaxes(1, 2)

    cells = members.cells
    values = in_units_of_u(arranged(members.image))
    unknown = ~np.isfinite(values)
    if np.ma.is_masked(members.image):
        unknown |= arranged(np.ma.getmaskarray(members.image))
    if "missing" in cells:
        unknown |= arranged(cells["missing"]) != 0
    if "data_weight" in cells:
        unknown |= arranged(cells["data_weight"]) == 0
    values[unknown] = complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan
    return values


def _roughness(values: np.ndarray, grid: tuple[int, ...], picks: np.ndarray) -> np.ndarray:
    axis = int(np.argmax(grid))
    stride = math.prod(grid[axis + 1 :])
    inner = picks[picks // stride % grid[axis] > 0]
    jumps = np.abs(values[..., inner] - values[..., inner - stride])
    smaller = jumps <= _quantiles(jumps, (0.75,))[0][..., np.newaxis]
    return np.sum(jumps, (1, 2), float, where=smaller) / np.maximum(smaller.sum(axis=(1, 2)), 1)


def _quantiles(values: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """Return, for each share, that quantile along the last axis without NaNs."""
    if not values.shape[-1]:
        return np.full((len(shares), *values.shape[:-1]), np.nan)
    last = np.maximum(np.sum(~np.isnan(values), axis=-1, keepdims=True) - 1, 0)
    places = np.rint(last * np.array(shares)).astype(np.intp)
    return np.moveaxis(np.take_along_axis(np.sort(values), places, -1), -1, 0)
