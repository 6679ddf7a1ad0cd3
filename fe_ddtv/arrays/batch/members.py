"""Some members of a batch in memory, and their solve as one stack."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...result import Result
from ..memory import loaded
from ..request import Earlier, Faces, Request

#: The settings that may differ within a stack. The weights then become fields.
LOOSE = ("weight", "data_weight", "initial_weight", "initial_dual")


@dataclass(frozen=True)
class Members:
    """The arguments of some members. Arrays are in the order of `Layout`.

    Attributes
    ----------
    numbers
        Their places in the batch.
    image
        Their data.
    cells
        The arguments with a value per cell or per face, by their names in `Request`. An earlier
        result is taken apart into ``initial`` and ``initial_p``.
    settings
        Likewise the arguments with one value per member, with ``initial_weight`` and
        ``initial_dual`` of an earlier result.
    shared
        The other arguments. Its `initial` has what the members' earlier results have in common.
    """

    numbers: np.ndarray
    image: np.ndarray
    cells: dict[str, np.ndarray | Faces]
    settings: dict[str, np.ndarray]
    shared: Request

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, places: np.ndarray) -> Members:
        """Return those at some ascending places."""
        if len(places) == len(self):
            return self
        cells = {name: _each(lambda v: v[places], values) for name, values in self.cells.items()}
        settings = {name: values[places] for name, values in self.settings.items()}
        return Members(self.numbers[places], self.image[places], cells, settings, self.shared)

    def starting_from(self, result: Result) -> Members:
        """Return them with the answer of their `Stack` as the start."""
        cold = self.cold()
        u = np.asanyarray(Earlier.of(result, (), None).u)
        return replace(cold, cells=cold.cells | {"initial": u, "initial_p": Faces(result.p)})

    def cold(self) -> Members:
        """Return them without a start."""
        cells = {k: v for k, v in self.cells.items() if not k.startswith("initial")}
        settings = {k: v for k, v in self.settings.items() if not k.startswith("initial")}
        shared = replace(self.shared, initial=None)
        return Members(self.numbers, self.image, cells, settings, shared)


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
    """

    def __init__(self, members: Members, axes: int) -> None:
        self.count = len(members)
        self._grid = members.image.shape[1 : 1 + axes]
        self._own_axis = self.count > 1 and are_signals(self._grid)
        self.call = loaded(self._request(members))
        self.call.solver.warns = False

    def _request(self, members: Members) -> Request:
        """Return the request for all the members together."""
        shared = members.shared
        own = self._own_arguments(members)
        common = shared.initial if isinstance(shared.initial, Earlier) else Earlier()
        start = Earlier(
            own.pop("initial", None),
            own.pop("initial_p", None),
            own.pop("initial_weight", common.weight),
            own.pop("initial_dual", common.dual),
        )
        spacing = tuple(own.pop("spacing", shared.spacing))
        if "kernel" in own:
            from ...model.inverse.kernel import operator_of

            own["operator"] = operator_of(own["kernel"], shared.boundary)
        if self.count == 1:
            period = 0
        elif self._own_axis:
            period = 1
            spacing = (1.0, *spacing)
        else:
            period = self._grid[0]
        return replace(
            shared,
            image=self._joined(members.image),
            initial=None if start.u is None else start,
            period=period,
            spacing=spacing,
            channel_axis=-1 if members.image.ndim > 1 + len(self._grid) else None,
            **own,
        )

    def _own_arguments(self, members: Members) -> dict[str, Any]:
        """Return the members' settings and cells as arguments of one problem."""
        grid = self._grid
        own: dict[str, Any] = {}
        for name, values in members.settings.items():
            if name in ("weight", "data_weight") and np.any(values != values[0]):
                field = np.broadcast_to(values.reshape(-1, *[1] * len(grid)), (self.count, *grid))
                own[name] = self._joined(field)
            elif name != "initial_weight" or np.all(values == values[0]):
                own[name] = values[0]
        for name, cells in members.cells.items():
            if self._own_axis and isinstance(cells, Faces):
                own[name] = Faces([np.zeros_like(cells[0]), *cells])
            else:
                own[name] = _each(self._joined, cells)
        return own

    def solve(self, **options: object) -> Result:
        """Solve with some other options. The result's arrays have an axis of members."""
        with self.call.solver.options.replaced(error_if_not_converged=False, **options):
            result = self.call.solve()
        faces = [part[(slice(None),) * a + (slice(1, None),)] for a, part in enumerate(result.p)]
        result.p = Faces(map(self._parted, faces[1:] if self._own_axis else faces))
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


def _each(
    change: Callable[[np.ndarray], np.ndarray], values: np.ndarray | Faces
) -> np.ndarray | Faces:
    return Faces(map(change, values)) if isinstance(values, Faces) else change(values)
