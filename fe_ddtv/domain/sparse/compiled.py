"""A `SparseSpace` that iterates and measures in compiled kernels."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...kernels import sparse as kernels
from ...kernels.sparse import MassMatrix, Rows, Tables, padded
from ...kernels.tasks import new_counters
from ...parallel import ThreadPool
from ..objective import Index, Mass, Objective
from ..space import indicator, with_relaxation
from .reference import SparseSpace

# Entries of K below which a thread costs more than it saves, and after which a kernel returns to
# Python, which can then see Ctrl-C.
_WORK_PER_THREAD = 100_000
_WORK_PER_CALL = 400_000_000
_DOUBLE = np.dtype(np.float64)


class Entries(NamedTuple):
    """K, face by face: the number of each face's cells, those cells, and their coefficients.

    `values` has a row for each of `cells`, and a column for each component. A face has at least one
    cell, and belongs to the first that it lists.
    """

    lengths: np.ndarray
    cells: np.ndarray
    values: np.ndarray


class CompiledSpace(SparseSpace):
    """The space of DG0 on any mesh, and of the other elements.

    Parameters
    ----------
    entries
        K.
    cell_masses, face_masses, channels
        As for `SparseSpace`.
    norm2, monotone
        As in `Space`.
    """

    def __init__(
        self,
        entries: Entries,
        cell_masses: np.ndarray,
        face_masses: np.ndarray,
        norm2: float,
        channels: int = 1,
        monotone: bool = False,
    ) -> None:
        self._entries = entries
        self._starts = np.append(0, entries.lengths.cumsum())
        shape = (len(face_masses), len(cell_masses))
        blocks = [
            sparse.csr_array((v, entries.cells, self._starts), shape) for v in entries.values.T
        ]
        K = blocks[0].copy() if len(blocks) == 1 else sparse.vstack(blocks)
        super().__init__(K, cell_masses, face_masses, len(blocks), channels)
        self.norm2 = norm2
        self.monotone = monotone
        self.owners = entries.cells[self._starts[:-1]]
        self._tables: dict[np.dtype, Tables] = {}
        self._mass_rows: dict[np.dtype, tuple[Mass, Rows]] = {}
        self._indicators: dict[str, np.ndarray] = {}
        self._counted: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def tables(self, dtype: np.dtype) -> Tables:
        """Describe this space to a kernel, with coefficients of `dtype`."""
        if dtype not in self._tables:
            self._tables[dtype] = self._exact_tables.astype(dtype)
        return self._tables[dtype]

    @cached_property
    def _exact_tables(self) -> Tables:
        lengths, cells, values = self._entries
        channels, count = self.cell_shape
        faces = np.repeat(np.arange(len(lengths)), lengths)
        sums, sizes = (
            np.array([np.bincount(faces, column, len(lengths)) for column in terms.T])
            for terms in (values, np.abs(values))
        )
        # What is left of a constant in a row that removes it is rounding.
        sums = sums * (np.abs(sums) > 1e-9 * sizes.max(axis=0))
        others = np.ones(len(cells), bool)
        others[self._starts[:-1]] = False
        by_cell = np.argsort(cells, kind="stable")
        outflows = values * (-self.face_masses[faces] / self.cell_masses[cells])[:, np.newaxis]
        return Tables(
            channels=channels,
            cells=count,
            faces=len(lengths),
            firsts=padded(self.owners.astype(np.int32)),
            row_sums=sums if sums.any() else None,
            others=Rows.of(lengths - 1, cells[others], values[others]),
            divergence=Rows.of(
                np.bincount(cells, minlength=count), faces[by_cell], outflows[by_cell]
            ),
        )

    def _mass_matrix(self, mass: Mass, curvature: float, dtype: np.dtype) -> MassMatrix:
        if dtype not in self._mass_rows or self._mass_rows[dtype][0].matrix is not mass.matrix:
            matrix = mass.matrix
            if matrix.shape != (self.cell_shape[1],) * 2:
                raise ValueError(f"the mass matrix of shape {matrix.shape} does not fit this space")
            rows = Rows.of(np.diff(matrix.indptr), matrix.indices, matrix.data[:, np.newaxis])
            self._mass_rows[dtype] = (mass, rows.astype(dtype))
        return MassMatrix(self._mass_rows[dtype][1], float(curvature))

    def _indicator(self, cells: Index | None) -> np.ndarray:
        """Return 1 for each of `cells`, and 0 for the others."""
        key = repr(cells)
        if key not in self._indicators or not _are_slices(cells):
            self._indicators[key] = indicator(self, cells)[0].astype(np.int32)
        return self._indicators[key]

    def _counted_masses(
        self, free: Index | None, part: Index | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the masses of the cells and of the faces, with 0 for those that do not count."""
        key = repr((free, part))
        if key not in self._counted or not (_are_slices(free) and _are_slices(part)):
            cells = self.cell_masses * self._indicator(free or part)
            faces = self.face_masses * self._indicator(part)[self.owners]
            self._counted[key] = (cells, faces)
        return self._counted[key]

    @property
    def _work(self) -> int:
        """The entries of K that a step goes through."""
        return self.cell_shape[0] * self._entries.values.size

    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        u, out = self._for_grad(u, out)
        kernels.gradient(self.tables(_DOUBLE), u, out)
        return out

    def div(self, p: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        p, out = self._for_div(p, out)
        kernels.divergence(self.tables(_DOUBLE), p, out)
        return out

    def sweep(
        self,
        objective: Objective,
        state: tuple[np.ndarray, ...],
        schedule: np.ndarray,
        team: ThreadPool,
    ) -> None:
        fields = self._for_sweep(objective, state)
        dtype = fields.p.dtype
        tables = self.tables(dtype)
        data = objective.arguments(dtype)
        free = None if objective.free is None else self._indicator(objective.free)
        tangent = None
        if objective.mass is not None:
            mass = self._mass_matrix(objective.mass, objective.mass.greatest, dtype)
            tangent = (mass, np.empty(self.cell_shape, dtype))
        rows = with_relaxation(schedule, dtype)
        threads = max(min(team.size, self._work // _WORK_PER_THREAD), 1)
        batch = _WORK_PER_CALL // (self._work + 1) + 1
        for first in range(0, len(rows), batch):
            steps = (first, min(first + batch, len(rows)))
            run = kernels.sweep.bound(
                tables, steps, threads, new_counters(), free, data, fields, rows, tangent
            )
            team.together(run, threads)

    def measure(
        self,
        objective: Objective,
        u: np.ndarray,
        p: np.ndarray,
        part: Index | None,
        team: ThreadPool,
    ) -> np.ndarray:
        self._check(objective, u, p)
        tables = self.tables(_DOUBLE)
        masses = self._counted_masses(objective.free, part)
        data = objective.arguments(_DOUBLE)
        mass = None
        if objective.mass is not None:
            mass = self._mass_matrix(objective.mass, objective.mass.least, _DOUBLE)
        # The pieces, and so the sum, do not depend on the number of threads.
        pieces = 1 + self._work // _WORK_PER_THREAD
        sums = np.empty((pieces, 3))

        def run(k: int) -> None:
            kernels.certificate(
                tables, k, pieces, masses, data, mass, u, p, objective.clipped, sums
            )

        team.map(run, range(pieces))
        return sums.sum(axis=0)


def _are_slices(cells: Index | None) -> bool:
    """Tell whether the text of an index says all about it."""
    return all(isinstance(side, slice) for side in cells or ())
