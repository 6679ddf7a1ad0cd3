"""Find the pixel grid in a mesh. Array axes run against coordinates: (y, x) and (z, y, x)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from ..domain.layout import Layout
from .spaces import cell_values, rt0_space

_known: WeakKeyDictionary[Any, tuple[int, Lattice | None]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Lattice:
    """A box of equal cells, and the place in it of each cell that this rank owns in the mesh."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: np.ndarray
    cells: tuple[np.ndarray, ...]

    def faces(self, mesh: Any) -> tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray]:
        """Return for each owned RT0 dof its axis, the cell before it, and its value for flux 1.

        Signs of dofs change with the partition, so all this is read off interpolated fields.
        """
        space, ndim = rt0_space(mesh), len(self.shape)

        def dofs(value: Any) -> np.ndarray:
            return fd.Function(space).interpolate(fd.as_vector([value] * ndim)).dat.data_ro.ravel()

        unit, x = dofs(fd.Constant(1.0)), fd.SpatialCoordinate(mesh)
        place = np.array(
            [
                dofs((x[ndim - 1 - a] - fd.Constant(self.origin[a])) / fd.Constant(h)) / unit
                for a, h in enumerate(self.spacing)
            ]
        )
        # A face's centre is on a grid line along its own axis, and midway along the others.
        axes = np.abs(place - np.rint(place)).argmin(axis=0)
        cells = np.floor(place - 0.25).astype(np.intp)
        return axes, tuple(np.maximum(cells, 0)), np.where(cells.min(axis=0) < 0, 0.0, unit)


def lattice_of(mesh: Any) -> Lattice | None:
    """Return the pixel grid that `mesh` is, or None if it is none. Collective."""
    version = mesh.coordinates.dat.dat_version
    if Layout(mesh.comm).max(_known.get(mesh, (-1,))[0] != version):
        lattice = _find(mesh)
        _known[mesh] = (mesh.coordinates.dat.dat_version, lattice)
    return _known[mesh][1]


def _find(mesh: Any) -> Lattice | None:
    ndim, layout = mesh.topological_dimension, Layout(mesh.comm)
    # A periodic mesh has discontinuous coordinates, and faces that a grid lacks.
    continuous = mesh.ufl_coordinate_element().sobolev_space == fd.H1
    if ndim != mesh.geometric_dimension or not continuous:
        return None
    if ndim > 1 and (mesh.ufl_cell().is_simplex or (ndim == 3 and not mesh.extruded)):
        return None
    J, x = fd.Jacobian(mesh), fd.SpatialCoordinate(mesh)
    axes = range(ndim - 1, -1, -1)
    widths = [sum(abs(J[a, k]) for k in range(ndim)) for a in axes]
    values = cell_values(mesh, fd.as_vector([*(x[a] for a in axes), *widths, abs(fd.det(J))]))
    high = layout.max(values.max(axis=0, initial=-np.inf))
    low = -layout.max(-values.min(axis=0, initial=np.inf))
    counts = np.rint((high - low)[:ndim] / high[ndim:-1]) + 1
    spacing = np.where(counts > 1, (high - low)[:ndim] / np.maximum(counts - 1, 1), high[ndim:-1])
    # Rounding in the coordinates must not make the answer depend on the partition.
    spacing = np.array([float(f"{h:.12g}") for h in spacing])
    place = (values[:, :ndim] - low[:ndim]) / spacing
    sizes = np.append(spacing, spacing.prod())
    misfit = max(
        np.abs(place - np.rint(place)).max(initial=0) * 1e-2,
        np.abs(np.array([low[ndim:], high[ndim:]]) / sizes - 1).max(),
    )
    if layout.max(misfit) > 1e-8 or layout.sum(len(values)) != counts.prod():
        return None
    cells = tuple(np.rint(place.T).astype(np.intp))
    return Lattice(
        tuple(map(int, counts)), tuple(spacing.tolist()), low[:ndim] - spacing / 2, cells
    )
