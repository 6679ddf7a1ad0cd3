"""The spaces of any mesh, seen as a graph: cells with volumes, joined by faces with areas."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels import graph
from ...kernels.graph import Span
from ...parallel import ThreadPool
from ..checks import require_box, require_field
from ..phases import CELLS_PER_THREAD, in_phases, split
from ..space import Index, Objective, Space, with_relaxation

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Graph(Space):
    """Cells and the faces between them.

    A face field has one component: the flux density from a face's first cell to its second. A face
    belongs to its first cell. Sets of cells, such as `Objective.free`, are single slices.

    The mass of a face is no part of the model, which has only volumes and areas. It is the metric
    in which the methods step, and so it is how a single step size becomes one per face.

    Parameters
    ----------
    volumes
        Per cell.
    ends
        The two cells of each face, sorted by the first.
    areas, face_masses
        Per face.
    norm2
        A bound on the squared norm of the gradient, with those masses.
    channels
        Values per cell.
    """

    def __init__(
        self,
        volumes: np.ndarray,
        ends: np.ndarray,
        areas: np.ndarray,
        face_masses: np.ndarray,
        norm2: float,
        channels: int = 1,
    ) -> None:
        self.volumes = self.cell_masses = volumes
        self.areas, self.face_masses = areas, face_masses
        self.ends, self.norm2 = np.ascontiguousarray(ends, np.int32), norm2
        self.channels, self.slopes = channels, areas / face_masses
        self.cell_shape, self.face_shape = (channels, len(volumes)), (1, channels, len(areas))
        self._first_faces = np.searchsorted(self.ends[:, 0], np.arange(len(volumes) + 1))
        # Sorting the ends of all faces by cell lists each cell's faces.
        order = np.argsort(self.ends.ravel(), kind="stable")
        degrees = np.bincount(self.ends.ravel(), minlength=len(volumes))
        used = np.arange(degrees.max(initial=0)) < degrees[:, np.newaxis]
        self.around, self.outflow = np.zeros(used.shape, np.int32), np.zeros(used.shape)
        self.around[used] = order // 2
        self.outflow[used] = np.outer(areas, [1, -1]).ravel()[order]
        self.outflow /= volumes[:, np.newaxis]
        self._tables: dict[Any, tuple[Any, ...]] = {}

    def weighted(self, faces: np.ndarray, factor: float) -> Graph:
        """Return this graph with the masses of some faces multiplied by `factor`, above 1."""
        other = copy(self)
        other.face_masses, other._tables = self.face_masses.copy(), {}
        other.face_masses[faces] *= factor
        other.slopes = self.areas / other.face_masses
        return other

    def tables(self, dtype: Any) -> tuple[Any, ...]:
        """Describe this graph to a kernel, with coefficients of `dtype`."""
        if dtype not in self._tables:
            sizes = (*self.cell_shape, len(self.areas), np.size(self.around, 1))
            slopes, outflow = (x.astype(dtype, copy=False) for x in (self.slopes, self.outflow))
            self._tables[dtype] = (*sizes, self.ends, slopes, self.around, outflow)
        return self._tables[dtype]

    def span(self, owners: Index | None, cells: Index | None) -> Span:
        """Return the faces that `owners` own, and `cells`; by default all."""
        a, b = (part[0] if part else slice(0, len(self.volumes)) for part in (owners, cells))
        for side in (a, b):
            require_box((side,), self.cell_shape[1:])
        return Span(*map(int, (*self._first_faces[[a.start, a.stop]], b.start, b.stop)))

    def faces_around(self, cells: slice) -> np.ndarray:
        """Return the faces that touch `cells`, in ascending order."""
        return np.unique(self.around[cells][self.outflow[cells] != 0])

    def div(self, p: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        faces = self.checked_faces(p)
        require_field(out, self.cell_shape, "out", written=True)
        out = self.cells(faces.dtype) if out is None else out
        graph.divergence(faces, out, *self.tables(np.float64))
        return out

    def div_at(self, p: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return (p[0][:, self.around[cells]] * self.outflow[cells]).sum(axis=2)

    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self.faces(u.dtype) if out is None else out
        first, second = (u.reshape(self.cell_shape).take(end, axis=1) for end in self.ends.T)
        np.multiply(second - first, self.slopes, out=out.reshape(second.shape))
        return out

    def gradient_matrix(self) -> csr_array:
        from scipy import sparse

        entries, starts = np.outer(self.slopes, [-1, 1]), 2 * np.arange(len(self.areas) + 1)
        shape = (len(self.areas), len(self.volumes))
        one = sparse.csr_array((entries.ravel(), self.ends.flatten(), starts), shape)
        return sparse.csr_array(sparse.kron(sparse.eye_array(self.channels), one, "csr"))

    def masses(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(self.volumes, self.channels), np.tile(self.face_masses, self.channels)

    def face_means(self, values: np.ndarray) -> np.ndarray:
        return (values[self.ends[:, 0]] + values[self.ends[:, 1]])[np.newaxis] / 2

    def sweep(
        self,
        objective: Objective,
        state: tuple[np.ndarray, ...],
        schedule: np.ndarray,
        team: ThreadPool,
    ) -> None:
        self.check(objective, state, written=True)
        o, (u, ubar, p, q) = objective, state
        kernel = graph.sweep(o.term, q is not p, o.centre is not None)
        fields = (u, ubar, p, q, *o.arguments(p.dtype))
        steps = (with_relaxation(schedule, p.dtype), None, None, o.cell_steps, o.face_steps)
        tables, whole = self.tables(p.dtype), self.span(None, o.free)

        def run(first: int, end: int, span: Span) -> None:
            kernel(span, first, end, *tables, *fields, *steps, np.empty(graph.BLOCK, p.dtype), None)

        in_phases(run, whole, len(schedule), u.size, team)

    def measure(
        self,
        objective: Objective,
        u: np.ndarray,
        p: np.ndarray,
        part: Index | None,
        team: ThreadPool,
    ) -> np.ndarray:
        self.check(objective, (u, p), written=False)
        o, tables = objective, self.tables(np.float64)
        kernel = graph.certificate(o.term, o.centre is not None, o.clipped)
        fields = (u, p, *o.arguments(np.float64), self.face_masses, self.volumes)

        def run(span: Span) -> tuple[float, float, float]:
            return kernel(span, *tables, *fields, float(o.mu), np.empty(graph.BLOCK))

        # The pieces, and so the sum, do not depend on the number of threads.
        pieces = split(self.span(part, o.free or part), 1 + u.size // CELLS_PER_THREAD)
        return np.sum(team.map(run, pieces), axis=0)

    def label(
        self, bound: Any, u: np.ndarray, p: np.ndarray, ripple: float, part: Index, out: np.ndarray
    ) -> np.ndarray:
        self.check_regions(bound, u, p, out)
        span, count = self.span(part, part), 0
        size = span.end_cell - span.first_cell
        parent, totals = np.empty(size, np.int32), np.empty((len(u) * size, 2))
        limits = (bound if np.ndim(bound) else p.dtype.type(bound), u.dtype.type(ripple))
        for values, flux, labels in zip(u, p[0], out, strict=True):
            fields = (values, flux, *limits, count, labels, parent, totals[count:])
            count += graph.label(span, self.ends, self.volumes, *fields)
        return totals[:count].copy()

    def exits(self, part: Index) -> tuple[np.ndarray, ...]:
        span = self.span(part, part)
        others = self.ends[span.first_face : span.end_face, 1]
        faces = np.flatnonzero((others < span.first_cell) | (others >= span.end_cell))
        return 0 * faces, faces + span.first_face, *self.ends[faces + span.first_face].T
