"""A `SparseSpace` that iterates in a compiled kernel."""

from typing import Any

import numpy as np
from scipy import sparse

from ...kernels import sparse as kernels
from ...kernels.graph import BLOCK, Span
from ...parallel import ThreadPool
from ..checks import require_field
from ..phases import in_phases
from ..space import Objective
from ..sparse import SparseSpace


class NodalSpace(SparseSpace):
    """Nodal values, and groups that each have a few components.

    Parameters
    ----------
    blocks
        K, with a block of shape ``(components, 1)`` for each node of each group. A group belongs
        to the node that it lists first.
    cell_masses, face_masses, channels
        As for `SparseSpace`.
    norm2
        A bound on the squared norm of K with those masses.
    """

    # On an obtuse triangle, or with a higher degree, clipping nodal values can steepen u.
    monotone = False

    def __init__(
        self,
        blocks: sparse.bsr_array,
        cell_masses: np.ndarray,
        face_masses: np.ndarray,
        norm2: float,
        channels: int = 1,
    ) -> None:
        starts, nodes, values = blocks.indptr, blocks.indices, blocks.data[..., 0]
        shape = (len(face_masses), len(cell_masses))
        parts = [sparse.csr_array((part, nodes, starts), shape) for part in values.T]
        super().__init__(sparse.vstack(parts), cell_masses, face_masses, len(parts), channels)
        self.norm2, self.owners = norm2, nodes[starts[:-1]]
        self.pattern = sparse.csr_array((np.ones(len(nodes)), nodes, starts), shape)

        differences = values.copy()
        sums, sizes = (np.add.reduceat(x, starts[:-1]) for x in (values, abs(values)))
        differences[starts[:-1]] = sums * (abs(sums) > 1e-9 * sizes.max(axis=1, keepdims=True))
        order, groups = np.argsort(nodes, kind="stable"), _rows_of(starts)
        outflows = values * (-face_masses[groups] / cell_masses[nodes])[:, np.newaxis]
        node_starts = np.append(0, np.bincount(nodes, minlength=shape[1]).cumsum())
        self._gradient = _table(starts, nodes, differences)
        self._divergence = _table(node_starts, groups[order], outflows[order])
        self._tables: dict[Any, tuple[Any, ...]] = {}

    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        require_field(out, self.face_shape, "out", written=True)
        u = self.checked_cells(u)
        out, sizes = self.faces() if out is None else out, (*self.cell_shape, self.face_shape[2])
        kernels.gradient(len(out))(np.ascontiguousarray(u, float), out, *sizes, *self._gradient)
        return out

    def sweep(
        self,
        objective: Objective,
        state: tuple[np.ndarray, ...],
        schedule: np.ndarray,
        team: ThreadPool,
    ) -> None:
        self.check(objective, state, written=True)
        o, (u, _, p, q) = objective, state
        plain = q is p and schedule.shape[1] == 4
        if not plain or o.centre is not None or o.free is not None or o.smoothing:
            return super().sweep(objective, state, schedule, team)
        kernel = kernels.sweep(len(p), o.isotropic, o.term, o.mass is not None)
        offset = None if o.offset is None else o.offset.astype(u.dtype, copy=False)
        steps = (schedule.astype(u.dtype), None, None, o.cell_steps, o.face_steps)
        arguments = (*self._described(o, u.dtype), offset, *state, *o.arguments(u.dtype), *steps)

        def run(first: int, end: int, span: Span) -> None:
            kernel(span, first, end, *arguments, np.empty(BLOCK, u.dtype), None)

        whole, work = Span(0, p.shape[2], 0, u.shape[1]), len(u) * len(self._gradient[1])
        in_phases(run, whole, len(schedule), work, team)

    def _described(self, o: Objective, dtype: np.dtype) -> tuple[Any, ...]:
        """Return the kernel's `Tables`, but for the offset."""
        if (key := (dtype, o.mass is not None)) not in self._tables:
            tables: list[Any] = [*self._gradient, *self._divergence, None, None, None]
            curvature, data = 1.0, None
            if o.mass is not None:
                matrix, _, curvature = o.mass
                tables[6:] = _table(matrix.indptr, matrix.indices, matrix.data / curvature)
                data = self.cells(dtype)
            tables[2::3] = [v if v is None else v.astype(dtype, copy=False) for v in tables[2::3]]
            sizes = (*self.cell_shape, self.face_shape[2])
            self._tables[key] = (*sizes, *tables, dtype.type(curvature), data)
        return self._tables[key]


def _rows_of(starts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _table(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    return starts.astype(np.int64), columns.astype(np.int32), np.ascontiguousarray(values)
