"""The answer of a batch, put together from those of its members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...domain.grid.decomposition import extent
from ...parallel.communicator import Ranks
from ...result import Record, Result, constant
from ..types import Writable
from .layout import Box, Labels, Layout


class Outcome(NamedTuple):
    """How some members have ended. The attributes are as in `Result`."""

    energy: float
    gap: float
    iterations: int
    converged: bool
    reason: str
    history: list[Record]

    @classmethod
    def of(cls, result: Result) -> Outcome:
        """Return that of one solve."""
        return cls(*(getattr(result, name) for name in cls._fields))

    @classmethod
    def of_all(cls, outcomes: Sequence[Outcome]) -> Outcome:
        """Return the total energy, the most iterations, and otherwise the worst."""
        worst = max(outcomes, key=lambda outcome: (not outcome.converged, outcome.gap))
        return worst._replace(
            energy=sum(outcome.energy for outcome in outcomes),
            gap=max(outcome.gap for outcome in outcomes),
            iterations=max(outcome.iterations for outcome in outcomes),
        )


class Chunk:
    """The answers of some members, in our order of axes.

    The keys of `arrays` are ``u``, ``mask``, ``strength``, ``masked`` for the mask of u, the
    number of each component of p, and ``hides`` and ``hidden`` for `Result._hidden`.
    """

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers
        self.arrays: dict[str | int, np.ndarray] = {}

    def put(self, numbers: np.ndarray, result: Result) -> None:
        """Keep the arrays of a `Stack`'s result for these members."""
        arrays: dict[str | int, np.ndarray | None] = {
            "u": np.asarray(result.u),
            "masked": result.u.mask if np.ma.is_masked(result.u) else None,
            "mask": result.mask,
            "strength": result.strength,
        }
        arrays.update(enumerate(result.p))
        if result._hidden is not None:
            hides, known = result._hidden
            hidden = np.zeros_like(np.asarray(result.u))
            hidden[hides] = known
            arrays.update(hides=hides, hidden=hidden)
        for key, values in arrays.items():
            if values is None:
                continue
            if len(numbers) == len(self.numbers):
                self.arrays[key] = values
                continue
            if key not in self.arrays:
                self.arrays[key] = np.zeros((len(self.numbers), *values.shape[1:]), values.dtype)
            self.arrays[key][np.searchsorted(self.numbers, numbers)] = values


class Answer:
    """The arrays of all members, in the caller's order of axes.

    Parameters
    ----------
    layout
        The axes.
    out
        Where u goes, or None.
    keeps
        Whether to keep p and the strength.

    Attributes
    ----------
    arrays
        As in `Chunk`; also ``means``, which has a row for each member.
    duals
        The `Result._dual` of each member that has one.
    """

    def __init__(self, layout: Layout, out: Writable | None, keeps: bool) -> None:
        self.layout = layout
        self.out = out
        self.keeps = keeps
        self.arrays: dict[str | int, np.ndarray] = {}
        self.duals: np.ndarray | None = None

    def note(self, number: int, result: Result) -> None:
        """Keep what only a member that is solved alone can have."""
        if result.means is not None:
            means = np.asarray(result.means)
            self._array("means", (self.layout.count, *means.shape), float)[number] = means
        if result._dual is not None and self.keeps:
            if self.duals is None:
                self.duals = np.full(self.layout.count, None)
            self.duals[number] = result._dual

    def store(self, box: Box, chunk: Chunk) -> None:
        """Put the arrays of a box of members in their places."""
        layout = self.layout
        arrays = {key: self._in_callers_order(box, values) for key, values in chunk.arrays.items()}
        if self.out is not None:
            u = arrays.pop("u")
            if "masked" in arrays:
                u = np.ma.array(u, mask=arrays.pop("masked"))
            self.out[layout.index(box, self._labels(u))] = u
        for key, values in arrays.items():
            if self.keeps or key == "mask":
                labels = self._labels(values)
                index = list(layout.index(box, labels))
                longer = layout.axes[key] if isinstance(key, int) else None
                if longer is not None:
                    index[labels.index(longer)] = slice(1, None)
                whole = self._array(key, layout.shape_of(labels, longer), values.dtype)
                whole[tuple(index)] = values

    def share(self, ranks: Ranks, box: Box) -> None:
        """Join the answers of ranks that have each solved a `box`, or with `out` keep only that."""
        kinds = {}
        for key, array in self.arrays.items():
            if self.out is None or key == "means":
                kinds[key] = (array.shape, array.dtype)
            else:
                self.arrays[key] = array[self.layout.index(box, self._labels(array))]
        for theirs in ranks.gather(kinds):
            kinds = kinds | theirs
        for key in sorted(kinds, key=str):
            ranks.add_up(self._array(key, *kinds[key]))

    def attributes(self) -> dict[str, Any]:
        """Return the arrays as the attributes of a `Result`."""
        layout = self.layout
        arrays = self.arrays
        u = arrays["u"] if self.out is None else self.out
        if (means := arrays.get("means")) is not None:
            means = means.reshape(*layout.counts, *means.shape[1:])
        if (strength := arrays.get("strength")) is not None:
            strength[strength == 0] = 1  # in the members whose noise is even
        hides = arrays.get("hides")
        p = tuple(arrays[k] for k in range(len(layout.axes))) if self.keeps else None
        return {
            "u": np.ma.array(u, mask=arrays["masked"]) if "masked" in arrays else u,
            "mask": arrays.get("mask"),
            "means": means,
            "strength": strength,
            "_p": constant(p),
            "_hidden": None if hides is None else (hides, arrays["hidden"][hides]),
            "_dual": self.duals if self.duals is None or layout.others else self.duals[0],
        }

    def _in_callers_order(self, box: Box, values: np.ndarray) -> np.ndarray:
        values = values.reshape(*extent(box), *values.shape[1:])
        return values.transpose(np.argsort(self.layout.order(self._labels(values))))

    def _labels(self, array: np.ndarray) -> Labels:
        return self.layout.every_axis(array.ndim == len(self.layout.shape))

    def _array(self, key: str | int, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        if key not in self.arrays:
            # Another thread may be doing the same.
            self.arrays.setdefault(key, np.zeros(shape, dtype))
        return self.arrays[key]
