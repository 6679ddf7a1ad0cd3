"""Where a step reads and writes: a vector of cells or of faces, on any kind of space."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .generator import Lanes, Value, converted
from .groups import Group, channel_range

#: A field, a number that stands for a constant field, or None for one that is absent.
Coefficient = np.ndarray | float | None


@dataclass(kw_only=True)
class FaceSite(ABC):
    """The faces with the indices `lanes`.

    Attributes
    ----------
    dtype
        The precision of the arithmetic.
    cell_stride, face_stride
        The distance from one channel to the next in a cell field and in a face field.
    component_stride
        The distance from one component to the next in a face field.
    scales
        For each component, the factor that turns `jumps` into K u.
    """

    lanes: Lanes
    dtype: np.dtype
    cell_stride: int
    face_stride: int
    component_stride: int
    scales: Sequence[float]

    def read(self, field: Coefficient, offset: int, default: float = 0.0) -> Value:
        """Return the values of a coefficient, `offset` places after the lanes."""
        if field is None or isinstance(field, Value | float):
            return converted(default if field is None else field, self.dtype)
        return converted(field[self.lanes + offset], self.dtype)

    def face_offset(self, component: int, channel: int) -> int:
        """Return where a component and a channel of a face field begin."""
        return component * self.component_stride + channel * self.face_stride

    @abstractmethod
    def jumps(self, u: np.ndarray, channel: int) -> list[Value]:
        """Return each component of K u on the faces, divided by its scale."""


@dataclass(kw_only=True)
class Site(FaceSite):
    """The cells, or the faces, with the indices `lanes`.

    Attributes
    ----------
    held
        Which of the cells keep their values, or None.
    """

    held: Value | None = None

    def cell(self, field: Coefficient, channel: int, default: float = 0.0) -> Value:
        """Return one channel of a cell field."""
        return self.read(field, channel * self.cell_stride, default)

    def set_cell(self, field: np.ndarray, channel: int, values: Value) -> None:
        """Write one channel of a cell field, except in the cells that are held."""
        if self.held is not None:
            values = np.where(self.held, self.cell(field, channel), values)
        field[self.lanes + channel * self.cell_stride] = values

    @abstractmethod
    def divergence(self, p: np.ndarray, channel: int) -> Value:
        """Return div p in the cells."""

    @abstractmethod
    def all_around(self, test: Callable[[Value], Value], u: np.ndarray, channel: int) -> Value:
        """Tell whether `test` holds for u in every cell that the faces touch."""

    def inner(self) -> list[Value | bool]:
        """Tell for each component whether the face lies inside the domain."""
        return [True] * len(self.scales)


@dataclass
class Groups:
    """The groups of a site that have the `channels` channels from `first` on."""

    site: FaceSite
    first: int
    channels: int
    joins_axes: bool

    def of(self, row: Callable[[int], Sequence[Value]]) -> Group:
        """Return the entries that `row` gives for each channel of a field."""
        return Group(lambda k: row(self.first + k), self.channels, self.joins_axes)

    def per_component(self, values: Sequence[Value | float]) -> Group:
        """Return entries that are the same in all channels."""
        return Group(lambda _: values, 1, self.joins_axes)

    def read(self, p: Coefficient, default: float = 0.0) -> Group:
        """Return the entries of a face field."""
        site = self.site
        components = range(len(site.scales))
        return self.of(
            lambda channel: [
                site.read(p, site.face_offset(a, channel), default) for a in components
            ]
        )

    def write(self, *pairs: tuple[np.ndarray, Group]) -> None:
        """Write entries into face fields. All are computed from what the fields held before."""
        site = self.site
        for k in channel_range(0, self.channels):
            rows = [entries.row(k) for _, entries in pairs]
            for (field, _), row in zip(pairs, rows, strict=True):
                for component, values in enumerate(row):
                    field[site.lanes + site.face_offset(component, self.first + k)] = values

    def radius(self, bound: Coefficient) -> Group | Value:
        """Return the bound on each group."""
        site = self.site
        if self.joins_axes:
            return site.read(bound, 0)
        components = range(len(site.scales))
        return self.per_component([site.read(bound, a * site.face_stride) for a in components])

    def jumps(self, u: np.ndarray) -> Group:
        """Return the entries of K u, divided by their `scales`."""
        return self.of(lambda channel: self.site.jumps(u, channel))

    def scales(self) -> Group:
        """Return the factors that turn `jumps` into K u."""
        return self.per_component([converted(scale, self.site.dtype) for scale in self.site.scales])

    def gradient(self, u: np.ndarray) -> Group:
        """Return the entries of K u."""
        return self.scales() * self.jumps(u)
