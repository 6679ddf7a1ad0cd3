"""DG0 on any mesh, seen as a graph: cells with volumes, joined by faces with areas."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...kernels.regions import Flatness, label_graph
from ...regularisers import Bound
from ..checks import require_box
from ..objective import Index
from ..sparse.compiled import CompiledSpace, Entries


class Graph(CompiledSpace):
    """A sparse space whose faces have two cells each, with what cutting it into subdomains needs.

    A face field has one component: the flux density from a face's first cell to its second. A face
    belongs to its first cell.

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
        self.volumes = volumes
        self.ends = np.ascontiguousarray(ends, np.int32)
        self.areas = areas
        self.channels = channels
        self.slopes = areas / face_masses
        values = np.outer(self.slopes, [-1, 1]).reshape(-1, 1)
        entries = Entries(np.full(len(areas), 2), self.ends.ravel(), values)
        super().__init__(entries, volumes, face_masses, norm2, channels, monotone=True)

    @cached_property
    def incidence(self) -> tuple[np.ndarray, np.ndarray]:
        """A row per cell: its faces, and what a unit flux through each adds to its divergence.

        Zeros pad the rows to one width.
        """
        # Sorting the ends of all faces by cell lists each cell's faces.
        order = np.argsort(self.ends.ravel(), kind="stable")
        degrees = np.bincount(self.ends.ravel(), minlength=len(self.volumes))
        used = np.arange(degrees.max(initial=0)) < degrees[:, np.newaxis]
        faces = np.zeros(used.shape, np.int32)
        faces[used] = order // 2
        outflows = np.zeros(used.shape)
        outflows[used] = np.outer(self.areas, [1, -1]).ravel()[order]
        return faces, outflows / self.volumes[:, np.newaxis]

    def weighted(self, faces: np.ndarray, factor: float) -> Graph:
        """Return this graph with the masses of some faces multiplied by `factor`, above 1."""
        masses = self.face_masses.copy()
        masses[faces] *= factor
        return Graph(self.volumes, self.ends, self.areas, masses, self.norm2, self.channels)

    def own_faces(self, cells: slice) -> slice:
        """Return the faces that belong to some cells."""
        return slice(*np.searchsorted(self.owners, [cells.start, cells.stop]).tolist())

    def faces_around(self, cells: slice) -> np.ndarray:
        """Return the faces that touch `cells`, in ascending order."""
        faces, outflows = self.incidence
        return np.unique(faces[cells][outflows[cells] != 0])

    def div_at(self, p: np.ndarray, cells: np.ndarray) -> np.ndarray:
        faces, outflows = self.incidence
        return (p[0][:, faces[cells]] * outflows[cells]).sum(axis=2)

    def close(self, p: np.ndarray) -> None:
        """Do nothing: a graph has no boundary faces."""

    def face_means(self, values: np.ndarray) -> np.ndarray:
        return (values[self.ends[:, 0]] + values[self.ends[:, 1]])[np.newaxis] / 2

    def face_loads(self, values: np.ndarray) -> np.ndarray:
        return self.face_means(values)

    def label(
        self,
        bound: Bound,
        u: np.ndarray,
        p: np.ndarray,
        ripple: float,
        part: Index,
        out: np.ndarray,
    ) -> np.ndarray:
        self._check_labels(bound, u, p, out)
        (cells,) = require_box(part, self.cell_shape[1:])
        faces = self.own_faces(cells)
        size = cells.stop - cells.start
        parent = np.empty(size, np.int32)
        totals = np.empty((len(u) * size, 2))
        count = 0
        for values, flux, labels in zip(u, p[0], out, strict=True):
            count += label_graph(
                self.ends,
                self.volumes,
                (faces.start, faces.stop),
                (cells.start, cells.stop),
                Flatness.of(values, flux, bound, ripple),
                count,
                labels,
                parent,
                totals[count:],
            )
        return totals[:count]

    def exits(self, part: Index) -> tuple[np.ndarray, ...]:
        (cells,) = require_box(part, self.cell_shape[1:])
        own = self.own_faces(cells)
        others = self.ends[own, 1]
        faces = own.start + np.flatnonzero((others < cells.start) | (others >= cells.stop))
        return np.zeros_like(faces), faces, *self.ends[faces].T
