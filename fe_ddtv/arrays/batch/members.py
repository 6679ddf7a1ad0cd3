"""Some members of a batch in memory, and their solve as one stack."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...result import Result
from ..call import ArrayCall, Earlier, Faces

#: The settings that may differ within a stack. The weights then become fields.
LOOSE = ("weight", "data_weight", "initial_weight", "initial_dual")


@dataclass(frozen=True)
class Task:
    """What a public call does with one problem.

    Attributes
    ----------
    solve
        Solves a call, given the arguments that a batch may have for each member.
    stacks
        Whether it can solve several members as one.
    denoises
        Whether its default weight is the automatic one.
    direct
        Whether it solves signals exactly, whatever their level.
    """

    solve: Callable[[ArrayCall, dict[str, Any]], Result]
    stacks: bool = False
    denoises: bool = False
    direct: bool = False


@dataclass(frozen=True)
class Members:
    """The arguments of some members. Arrays are in the order of `Layout`.

    Attributes
    ----------
    numbers
        Their places in the batch.
    cells
        The image, and the arguments with a value per cell or per face.
    settings
        The arguments with one value per member.
    shared
        The rest. An earlier result is taken apart into ``initial``, ``initial_p``,
        ``initial_weight`` and ``initial_dual``.
    """

    numbers: np.ndarray
    cells: dict[str, Any]
    settings: dict[str, np.ndarray]
    shared: dict[str, Any]

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, places: np.ndarray) -> Members:
        """Return those at some ascending places."""
        if len(places) == len(self):
            return self
        cells = {name: _each(lambda v: v[places], values) for name, values in self.cells.items()}
        settings = {name: values[places] for name, values in self.settings.items()}
        return Members(self.numbers[places], cells, settings, self.shared)

    def starting_from(self, result: Result) -> Members:
        """Return them with the answer of their `Stack` as the start."""
        start = {"initial": Earlier.of(result, (), None).u, "initial_p": result.p}
        cold = self.cold()
        return replace(cold, cells=cold.cells | start)

    def cold(self) -> Members:
        """Return them without a start."""
        cells, settings, shared = (
            {name: value for name, value in part.items() if not name.startswith("initial")}
            for part in (self.cells, self.settings, self.shared)
        )
        return Members(self.numbers, cells, settings, shared)


class Stack:
    """Members as one problem, in which no face joins two of them.

    They follow each other along their first axis. Signals get an axis of their own instead, which
    the direct solve needs.

    Parameters
    ----------
    members
        They agree in all settings but the `LOOSE` ones.
    axes
        The number of differenced axes.
    **call
        The other arguments of `ArrayCall`.
    """

    def __init__(self, members: Members, axes: int, **call: Any) -> None:
        image = members.cells["image"]
        grid = image.shape[1 : 1 + axes]
        self.count = len(members)
        self._own_axis = self.count > 1 and are_signals(grid)
        given = dict(members.shared)
        for name, values in members.settings.items():
            if name in ("weight", "data_weight") and np.any(values != values[0]):
                field = np.broadcast_to(values.reshape(-1, *[1] * axes), (self.count, *grid))
                given[name] = self._joined(field)
            elif name != "initial_weight" or np.all(values == values[0]):
                given[name] = values[0]
        for name, values in members.cells.items():
            given[name] = _each(self._joined, values)
            if self._own_axis and isinstance(values, Faces):
                given[name] = Faces([np.zeros_like(values[0]), *values])
        start = Earlier(
            given.pop("initial", None),
            given.pop("initial_p", None),
            given.pop("initial_weight", 0.0),
            given.pop("initial_dual", None),
        )
        self.call = ArrayCall(
            image=given.pop("image"),
            initial=None if start.u is None else start,
            period=0 if self.count == 1 else 1 if self._own_axis else grid[0],
            spacing=(1.0,) * self._own_axis + tuple(given.pop("spacing")),
            channel_axis=-1 if image.ndim > 1 + axes else None,
            **call,
        )
        self.call.solver.warns = False
        self._arguments = given

    def solve(self, task: Task, **options: Any) -> Result:
        """Solve with some other options. The result's arrays have an axis of members."""
        with self.call.solver.options.replaced(error_if_not_converged=False, **options):
            result = task.solve(self.call, self._arguments)
        faces = [part[(slice(None),) * a + (slice(1, None),)] for a, part in enumerate(result.p)]
        result.p = Faces(map(self._parted, faces[self._own_axis :]))
        for name in ("u", "mask", "strength"):
            if (values := getattr(result, name)) is not None:
                setattr(result, name, self._parted(values))
        if result._hidden is not None:
            result._hidden = (self._parted(result._hidden[0]), result._hidden[1])
        return result

    def _joined(self, values: np.ndarray) -> np.ndarray:
        return values if self._own_axis else values.reshape(-1, *values.shape[2:])

    def _parted(self, values: np.ndarray) -> np.ndarray:
        return values if self._own_axis else values.reshape(self.count, -1, *values.shape[1:])


def are_signals(grid: tuple[int, ...]) -> bool:
    """Tell whether members extend along one axis only, and leave room for one more."""
    return sum(n > 1 for n in grid) <= 1 and len(grid) < 4


def _each(change: Callable[[np.ndarray], np.ndarray], values: Any) -> Any:
    return Faces(map(change, values)) if isinstance(values, Faces) else change(values)
