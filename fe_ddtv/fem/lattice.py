"""Find the pixel grid in a mesh. Array axes run against coordinates: (y, x) and (z, y, x)."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..parallel.communicator import Ranks, Route
from .coordinates import has_moved, points_of
from .spaces import dg0_space, rt0_space
from .topology import column_ends, inner_faces

_known: WeakKeyDictionary[Any, tuple[np.ndarray, Lattice | None]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Lattice:
    """A box of equal cells, and the place in it of each cell that this rank owns in the mesh."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: np.ndarray
    cells: tuple[np.ndarray, ...]

    def faces(self, mesh: Any) -> tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray]:
        """Return for each owned RT0 dof its axis, the cell before it, and its value for flux 1.

        Signs of dofs change with the partition, so all this is read off the moments of the basis.
        """
        ndim, x = len(self.shape), fd.SpatialCoordinate(mesh)
        q = fd.dot(fd.TestFunction(rt0_space(mesh)), fd.as_vector([1.0] * ndim))

        def moments(value: Any) -> np.ndarray:
            return fd.assemble(value * q * fd.dx(degree=2)).dat.data_ro.ravel()

        mass = moments(1)
        axes_of = enumerate(zip(self.origin, self.spacing, strict=True))
        in_cells = [(x[ndim - 1 - a] - fd.Constant(x0)) / fd.Constant(h) for a, (x0, h) in axes_of]
        place = np.array([moments(coordinate) / mass for coordinate in in_cells])
        # The centre of mass is on a grid line along the face's own axis, or at the boundary a third
        # of a cell from it, and midway along the others.
        axes = np.abs(place - np.rint(place)).argmin(axis=0)
        cells, unit = np.floor(place - 0.4).astype(np.intp), prod(self.spacing) / mass
        return axes, tuple(np.maximum(cells, 0)), np.where(cells.min(axis=0) < 0, 0.0, unit)


@no_annotations
def lattice_of(mesh: Any) -> Lattice | None:
    """Return the pixel grid that `mesh` is, or None if it is none. Collective."""
    if has_moved(mesh, _known.get(mesh, (None,))[0]):
        lattice = _fit(mesh)
        _known[mesh] = (points_of(mesh), lattice if lattice and _joined(mesh, lattice) else None)
    return _known[mesh][1]


def _fit(mesh: Any) -> Lattice | None:
    """Return the grid of which every cell is a pixel, if it has as many as the mesh."""
    ndim, layout = mesh.topological_dimension, Ranks(mesh.comm)
    # A periodic mesh has discontinuous coordinates, and faces that a grid lacks.
    continuous = mesh.ufl_coordinate_element().sobolev_space == fd.H1
    if ndim != mesh.geometric_dimension or not continuous:
        return None
    if ndim > 1 and (mesh.ufl_cell().is_simplex or (ndim == 3 and not mesh.extruded)):
        return None
    values = _measure(mesh)
    if layout.max(not (np.isfinite(values).all() and (values[:, ndim:-1] > 0).all())):
        return None
    high = layout.max(values.max(axis=0, initial=-np.inf))
    low = -layout.max(-values.min(axis=0, initial=np.inf))
    extent, widths = (high - low)[:ndim], high[ndim : 2 * ndim]
    counts = np.rint(extent / widths) + 1
    spacing = np.where(counts > 1, extent / np.maximum(counts - 1, 1), widths)
    # Rounding in the coordinates must not make the answer depend on the partition.
    spacing = np.array([float(f"{h:.12g}") for h in spacing])
    place = (values[:, :ndim] - low[:ndim]) / spacing
    sizes = np.append(spacing, spacing.prod())
    misfit = max(
        np.abs(place - np.rint(place)).max(initial=0) * 1e-2,
        np.abs(np.array([low[ndim:-1], high[ndim:-1]]) / sizes - 1).max(),
        np.sqrt(high[-1] / sizes[-1]) * 1e-2,
    )
    if layout.max(misfit) > 1e-8 or layout.sum(len(values)) != counts.prod():
        return None
    cells = tuple(np.rint(place.T).astype(np.intp))
    origin = low[:ndim] - spacing / 2
    return Lattice(tuple(map(int, counts)), tuple(spacing.tolist()), origin, cells)


def _measure(mesh: Any) -> np.ndarray:
    """Return per owned cell its centre, widths and volume, and how far it is from being affine."""
    J, x, ndim = fd.Jacobian(mesh), fd.SpatialCoordinate(mesh), mesh.topological_dimension
    axes = range(ndim - 1, -1, -1)
    widths = [sum(abs(J[a, k]) for k in range(ndim)) for a in axes]
    sizes = fd.as_vector([*(x[a] for a in axes), *widths, abs(fd.det(J))])
    central = fd.Function(dg0_space(mesh, sizes.ufl_shape)).interpolate(sizes)
    # A trapezoid or a curved cell can pass for a pixel at its centre, but not all over.
    bend = sum((width / central[ndim + a] - 1) ** 2 for a, width in enumerate(widths))
    dx = fd.dx(degree=4 * mesh.ufl_coordinate_element().embedded_superdegree)
    bends = fd.assemble(bend * fd.TestFunction(dg0_space(mesh)) * dx)
    return np.column_stack([central.dat.data_ro, bends.dat.data_ro])


def _joined(mesh: Any, lattice: Lattice) -> bool:
    """Tell whether the cells are connected as the pixels are: no fold, and no crack."""
    layout, base = Ranks(mesh.comm), lattice.shape
    places, ranks = np.divmod(np.ravel_multi_index(lattice.cells, lattice.shape), layout.size)
    if layout.max(np.bincount(Route(layout, ranks, places).places).max(initial=0)) > 1:
        return False
    if mesh.extruded:
        bottoms, tops = column_ends(mesh)
        if bottoms != {0} or len(tops) > 1 or max(tops) not in lattice.shape:
            return False
        axis = lattice.shape.index(max(tops))  # the layers may run along any axis
        base = lattice.shape[:axis] + lattice.shape[axis + 1 :]
    # With a cell for each pixel, every face of the mesh is one of the grid's.
    return inner_faces(mesh) == sum(prod(base) // n * (n - 1) for n in base)
