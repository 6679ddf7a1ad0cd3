"""Move values between Functions, in the mesh's partition, and the solver's fields, in its own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..domain import Domain, GridDomain
from ..domain.layout import Route
from .lattice import Lattice
from .spaces import rt0_space


class Transfer(ABC):
    """A mesh as a `Domain`. All methods are collective."""

    domain: Domain

    @abstractmethod
    def read(self, function: Any) -> np.ndarray:
        """Return a DG0 Function as a cell field with its halo filled."""

    @abstractmethod
    def write(self, field: np.ndarray, function: Any) -> None:
        """Store a cell field in a DG0 Function."""

    @abstractmethod
    def flux(self, field: np.ndarray, shape: tuple[int, ...]) -> Any:
        """Return a face field as a new RT0 Function, for a u of that UFL `shape`."""


class GridTransfer(Transfer):
    """A mesh that is a pixel grid, as a `GridDomain`."""

    domain: GridDomain

    def __init__(self, mesh: Any, lattice: Lattice, domain: GridDomain) -> None:
        self.mesh, self.lattice, self.domain = mesh, lattice, domain
        self._cells = Route(domain.layout, *self._locate(lattice.cells))

    def _locate(self, cells: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's owner, and its flat index in the owner's fields."""
        domain = self.domain
        boxes = map(domain.box_of, range(domain.layout.size))
        blocks = [domain.decomposition.grown(box, domain.halo) for box in boxes]
        owners, places = domain.owners(cells), np.zeros_like(cells[0])
        for axis, index in enumerate(cells):
            start, stop = np.array([(b[axis].start, b[axis].stop) for b in blocks]).T
            places = places * (stop - start)[owners] + index - start[owners]
        return owners, places

    def read(self, function: Any) -> np.ndarray:
        """Return a DG0 Function as a cell field with its halo filled."""
        values = function.dat.data_ro.reshape(-1, function.dat.cdim)
        field = np.empty((values.shape[1], *self.domain.space.shape))
        for channel, arrived in zip(field, self._cells.send(values).T, strict=True):
            channel.reshape(-1)[self._cells.places] = arrived
        self.domain.exchange(field)
        return field

    def write(self, field: np.ndarray, function: Any) -> None:
        """Store a cell field in a DG0 Function."""
        rows = self._cells.fetch(field.reshape(len(field), -1).take(self._cells.places, axis=1).T)
        function.dat.data_wo.reshape(rows.shape)[...] = rows

    @cached_property
    def _faces(self) -> tuple[Route, np.ndarray]:
        axes, cells, unit = self.lattice.faces(self.mesh)
        owners, places = self._locate(cells)
        return Route(self.domain.layout, owners, places * len(cells) + axes), unit

    def flux(self, field: np.ndarray, shape: tuple[int, ...]) -> Any:
        """Return a face field as a new RT0 Function, for a u of that UFL `shape`."""
        route, unit = self._faces
        cells, axes = np.divmod(route.places, len(field))
        rows = route.fetch(field.reshape(*field.shape[:2], -1)[axes, :, cells])
        p = fd.Function(rt0_space(self.mesh, shape), name="p")
        p.dat.data_wo.reshape(rows.shape)[...] = rows * unit[:, np.newaxis]
        return p
