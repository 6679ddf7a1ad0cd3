"""The sweep, the certificate, the gradient and the divergence for any sparse K."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .generator import Fixed, Kernel, Lanes, Value, Variable, converted, fma, lanes, loop, when
from .sites import Site
from .steps import Data, State, Step, Terms, cell_terms, dual_step, face_terms, primal_step
from .sums import Sums
from .tasks import shared_tasks

#: The rows that are stored together. Any vector's width divides it.
SLICE = 16
_DOUBLE = np.dtype(np.float64)


class Rows(NamedTuple):
    """A matrix in the sliced ELLPACK format. An entry has a value for each component.

    Zeros pad the rows of a slice to the same length, and slot k has the k-th entry of each.

    Attributes
    ----------
    starts
        The first slot of each slice, and then the number of slots.
    columns, values
        Of shape ``(slots, SLICE)`` and ``(slots, components, SLICE)``.
    """

    components: Fixed
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, lengths: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Rows:
        """Convert compressed rows of these `lengths`; `values` has a column for each component."""
        widths = padded(lengths).reshape(-1, SLICE).max(axis=1, initial=0)
        starts = np.append(0, widths.cumsum()).astype(np.int64)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        places = np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]
        slots = starts[rows // SLICE] + places
        sliced_columns = np.zeros((starts[-1], SLICE), np.int32)
        sliced_columns[slots, rows % SLICE] = columns
        sliced_values = np.zeros((starts[-1], values.shape[1], SLICE))
        sliced_values[slots, :, rows % SLICE] = values
        return cls(Fixed(values.shape[1]), starts, sliced_columns, sliced_values)

    def astype(self, dtype: np.dtype) -> Rows:
        """Return the matrix in another precision."""
        return self._replace(values=self.values.astype(dtype, copy=False))

    def entries(self, rows: Lanes) -> Iterator[tuple[list[int], list[Value]]]:
        """Loop over the slots of some rows: each row's column, and a vector per component."""
        place = Lanes(rows.first % SLICE, rows.width)
        for slot in loop(self.starts[rows.first // SLICE], self.starts[rows.first // SLICE + 1]):
            first = place + slot * self.components * SLICE
            values = [self.values[first + a * SLICE] for a in range(self.components)]
            yield (place + slot * SLICE).each(self.columns), values


def padded(values: np.ndarray) -> np.ndarray:
    """Return an array with zeros added along its last axis, up to whole slices."""
    result = np.zeros((*values.shape[:-1], -(-values.shape[-1] // SLICE) * SLICE), values.dtype)
    result[..., : values.shape[-1]] = values
    return result


class Tables(NamedTuple):
    """A sparse space.

    A row of K acts on the differences from its first cell, so that a constant has no gradient even
    in rounded arithmetic.

    Attributes
    ----------
    firsts
        The first cell of each face, `padded`.
    row_sums
        What the rows of K make of a constant, with a row per component; or None if that is zero.
    others, divergence
        The other entries of K, and the matrix of div.
    """

    channels: int
    cells: int
    faces: int
    firsts: np.ndarray
    row_sums: np.ndarray | None
    others: Rows
    divergence: Rows

    def astype(self, dtype: np.dtype) -> Tables:
        """Return the tables in another precision."""
        return self._replace(
            row_sums=None if self.row_sums is None else self.row_sums.astype(dtype),
            others=self.others.astype(dtype),
            divergence=self.divergence.astype(dtype),
        )

    def sites(
        self, start: int, stop: int, dtype: np.dtype, free: np.ndarray | None = None
    ) -> Iterator[SparseSite]:
        """Loop over a range of the cells or of the faces. It must start where a slice does."""
        for some in lanes(start, stop, dtype):
            yield SparseSite(
                lanes=some,
                dtype=dtype,
                cell_stride=self.cells,
                face_stride=self.faces,
                component_stride=self.faces * self.channels,
                scales=[1.0] * self.others.components,
                held=None if free is None else free[some] == 0,
                tables=self,
            )


class MassMatrix(NamedTuple):
    """The matrix M of a quadratic fidelity, and one end of its spectrum."""

    rows: Rows
    curvature: float


@dataclass(kw_only=True)
class SparseSite(Site):
    """Some consecutive rows of K, or of the divergence."""

    tables: Tables

    def _zero(self) -> Variable:
        return Variable(converted(0.0, self.dtype, self.lanes.width))

    def gathered(self, u: np.ndarray, channel: int, cells: list[int]) -> Value:
        """Return one channel of a cell field in some cells."""
        return converted((u + channel * self.cell_stride)[cells], self.dtype)

    def jumps(self, u: np.ndarray, channel: int) -> list[Value]:
        tables = self.tables
        base = self.gathered(u, channel, self.lanes.each(tables.firsts))
        totals = [self._zero() for _ in self.scales]
        if tables.row_sums is not None:
            for a, total in enumerate(totals):
                total.set(self.read(tables.row_sums, a * tables.faces) * base)
        for cells, values in tables.others.entries(self.lanes):
            difference = self.gathered(u, channel, cells) - base
            for total, value in zip(totals, values, strict=True):
                total.set(fma(value, difference, total.get()))
        return [total.get() for total in totals]

    def divergence(self, p: np.ndarray, channel: int) -> Value:
        total = self._zero()
        for faces, values in self.tables.divergence.entries(self.lanes):
            for a, value in enumerate(values):
                flux = converted((p + self.face_offset(a, channel))[faces], self.dtype)
                total.set(fma(value, flux, total.get()))
        return total.get()

    def all_around(self, test: Callable[[Value], Value], u: np.ndarray, channel: int) -> Value:
        holds = Variable(test(self.gathered(u, channel, self.lanes.each(self.tables.firsts))))
        for cells, values in self.tables.others.entries(self.lanes):
            is_padding = sum(np.abs(value) for value in values) == 0
            holds &= is_padding | test(self.gathered(u, channel, cells))
        return holds.get()

    def product(self, matrix: Rows, field: Callable[[list[int]], Value]) -> Value:
        """Return these rows of a matrix times a field, which is given as a function of cells."""
        total = self._zero()
        for cells, (value,) in matrix.entries(self.lanes):
            total.set(fma(value, field(cells), total.get()))
        return total.get()


def _piece(count: int, k: int, pieces: int) -> tuple[int, int]:
    """Return the range of the k-th of some pieces of whole slices."""
    slices = (count + SLICE - 1) // SLICE
    return slices * k // pieces * SLICE, np.minimum(slices * (k + 1) // pieces * SLICE, count)


def _tangent(
    site: SparseSite, channel: int, mass: MassMatrix, u: np.ndarray, g: np.ndarray
) -> Value:
    """Return the datum of the separable quadratic of that curvature which touches F at u."""

    def residual(cells: list[int]) -> Value:
        return site.gathered(u, channel, cells) - site.gathered(g, channel, cells)

    return site.cell(u, channel) - site.product(mass.rows, residual) * (1 / mass.curvature)


@Kernel
def sweep(
    tables: Tables,
    steps: tuple[int, int],
    pieces: int,
    counters: np.ndarray,
    free: np.ndarray | None,
    data: Data,
    state: State,
    schedule: np.ndarray,
    tangent: tuple[MassMatrix, np.ndarray] | None,
) -> None:
    """Run a range of `steps`, as `Space.sweep` describes them, each in some `pieces`.

    With a mass matrix, a step minimises a separable fidelity that lies above F. Its datum goes into
    the field beside that matrix during the dual step, while u is at rest.
    """
    dtype = state.p.dtype
    first, end = steps
    count = 2 * pieces * (end - first)
    for task in shared_tasks(counters, count, lambda task: task - task % pieces):
        phase = task // pieces
        step = Step.of(schedule, first + phase // 2)
        cells = _piece(tables.cells, task % pieces, pieces)
        separable = data
        curvature = 1.0
        with when(phase % 2 == 0):
            for channel in loop(0, tables.channels, data.joined_channels):
                for site in tables.sites(*_piece(tables.faces, task % pieces, pieces), dtype):
                    dual_step(site, channel, data, state, step)
            if tangent is not None:
                mass, datum = tangent
                for channel in loop(0, tables.channels):
                    for site in tables.sites(*cells, dtype):
                        site.set_cell(
                            datum, channel, _tangent(site, channel, mass, state.u, data.g)
                        )
                separable = data._replace(g=datum)
                curvature = mass.curvature
        with when(phase % 2 == 1):
            for channel in loop(0, tables.channels):
                for site in tables.sites(*cells, dtype, free):
                    primal_step(site, channel, separable, state, step, curvature)


def _coupled_terms(
    site: SparseSite,
    channel: int,
    data: Data,
    mass: MassMatrix,
    fields: tuple[np.ndarray, np.ndarray],
    clipped: bool,
) -> Terms:
    """Return `cell_terms` with a mass matrix. The gap is that of a separable F that lies below."""
    u, p = fields
    box = data.box_at(site, channel)
    c = site.cell(data.data_weight, channel, 1.0)
    values = site.cell(u, channel)
    g = site.cell(data.g, channel)
    if clipped and box is not None:
        values = np.clip(values, *box)
        g = np.clip(g, *box)

    def residual(cells: list[int]) -> Value:
        ends = [site.gathered(field, channel, cells) for field in (u, data.g)]
        if clipped and data.box is not None:
            limits = list(data.box)
            if data.lower is not None and data.upper is not None:
                own = (site.gathered(side, channel, cells) for side in (data.lower, data.upper))
                limits = [np.clip(side, *data.box) for side in own]
            ends = [np.clip(end, *limits) for end in ends]
        return ends[0] - ends[1]

    z = site.divergence(p, channel) * (1 / mass.curvature)
    _, gap = data.term.measure(values, z, _tangent(site, channel, mass, u, data.g), c, box)
    return Terms(c * (values - g) * site.product(mass.rows, residual) / 2, mass.curvature * gap)


@Kernel
def certificate(
    tables: Tables,
    piece: int,
    pieces: int,
    masses: tuple[np.ndarray, np.ndarray],
    data: Data,
    mass: MassMatrix | None,
    u: np.ndarray,
    p: np.ndarray,
    clipped: bool,
    out: np.ndarray,
) -> None:
    """Write a piece's `Terms` into its row of `out`. What has no mass does not count."""
    cell_masses, face_masses = masses
    sums = Sums()

    def add(site: Site, terms: Terms, weights: np.ndarray) -> None:
        weight = site.read(weights, 0)
        terms = terms._replace(energy=weight * terms.energy, gap=weight * terms.gap)
        sums.add(terms, site.lanes.only(weight > 0))

    for channel in loop(0, tables.channels, data.joined_channels):
        for site in tables.sites(*_piece(tables.faces, piece, pieces), _DOUBLE):
            add(site, face_terms(site, channel, data, u, p, clipped), face_masses)
    for channel in loop(0, tables.channels):
        for site in tables.sites(*_piece(tables.cells, piece, pieces), _DOUBLE):
            if mass is None:
                add(site, cell_terms(site, channel, data, u, p, clipped), cell_masses)
            else:
                add(site, _coupled_terms(site, channel, data, mass, (u, p), clipped), cell_masses)
    sums.store(out, piece)


@Kernel
def gradient(tables: Tables, u: np.ndarray, out: np.ndarray) -> None:
    """Write K u, computed in float64."""
    for channel in loop(0, tables.channels):
        for site in tables.sites(0, tables.faces, _DOUBLE):
            for component, jump in enumerate(site.jumps(u, channel)):
                out[site.lanes + site.face_offset(component, channel)] = jump


@Kernel
def divergence(tables: Tables, p: np.ndarray, out: np.ndarray) -> None:
    """Write div p, computed in float64."""
    for channel in loop(0, tables.channels):
        for site in tables.sites(0, tables.cells, _DOUBLE):
            site.set_cell(out, channel, site.divergence(p, channel))
