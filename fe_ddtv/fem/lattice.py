"""Find the pixel grid in a mesh. Array axes run against coordinates: (y, x) and (z, y, x)."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..parallel.communicator import Ranks, Route
from .coordinates import has_moved, points_of
from .spaces import dg0_space, rt0_space
from .topology import column_ends, inner_faces

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry
    from ufl.core.expr import Expr


@dataclass(frozen=True)
class Lattice:
    """A box of equal cells, and the place in the box of each cell that this rank owns."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: np.ndarray
    cells: tuple[np.ndarray, ...]

    def faces(self, mesh: MeshGeometry) -> tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray]:
        """Return for each owned RT0 dof its axis, the cell before it, and its value for flux 1.

        Signs of dofs change with the partition, so all this is read off the moments of the basis.
        """
        ndim = len(self.shape)
        x = fd.SpatialCoordinate(mesh)
        q = fd.dot(fd.TestFunction(rt0_space(mesh)), fd.as_vector([1.0] * ndim))

        def moments(value: Expr | int) -> np.ndarray:
            return fd.assemble(value * q * fd.dx(degree=2)).dat.data_ro.ravel()

        def in_cells(axis: int) -> Expr:
            distance = x[ndim - 1 - axis] - fd.Constant(self.origin[axis])
            return distance / fd.Constant(self.spacing[axis])

        mass = moments(1)
        centres = np.array([moments(in_cells(axis)) / mass for axis in range(ndim)])
        # Along the face's own axis, a basis function has its centre of mass on a grid line, or at
        # the boundary a third of a cell away. Along the other axes the centre lies midway.
        axes = np.abs(centres - np.rint(centres)).argmin(axis=0)
        cells = np.floor(centres - 0.4).astype(np.intp)
        # A face at the start of an axis has no cell before it, and no flux.
        units = np.where(cells.min(axis=0) < 0, 0.0, prod(self.spacing) / mass)
        return axes, tuple(np.maximum(cells, 0)), units


class _Finding(NamedTuple):
    """The grid that a mesh was, if any, when its coordinates were `points`."""

    points: np.ndarray
    lattice: Lattice | None


_findings: WeakKeyDictionary[MeshGeometry, _Finding] = WeakKeyDictionary()


@no_annotations
def lattice_of(mesh: MeshGeometry) -> Lattice | None:
    """Return the pixel grid that `mesh` is, or None if it is none. Collective."""
    points = _findings[mesh].points if mesh in _findings else None
    if has_moved(mesh, points):
        lattice = _fit(mesh)
        if lattice is not None and not _is_connected_as_pixels(mesh, lattice):
            lattice = None
        _findings[mesh] = _Finding(points_of(mesh), lattice)
    return _findings[mesh].lattice


def _may_have_pixels(mesh: MeshGeometry) -> bool:
    """Tell whether the kind of mesh allows a grid, whatever its coordinates are."""
    ndim = mesh.topological_dimension
    # A periodic mesh has discontinuous coordinates, and faces that a grid lacks.
    continuous = mesh.ufl_coordinate_element().sobolev_space == fd.H1
    if ndim != mesh.geometric_dimension or not continuous:
        return False
    if ndim == 1:
        return True
    return not mesh.ufl_cell().is_simplex and (ndim == 2 or mesh.extruded)


def _fit(mesh: MeshGeometry) -> Lattice | None:
    """Return the grid of which every cell is a pixel, if it has as many cells as the mesh."""
    if not _may_have_pixels(mesh):
        return None
    layout = Ranks(mesh.comm)
    centres, sizes, bends = _measure(mesh)
    finite = all(np.isfinite(values).all() for values in (centres, sizes, bends))
    if layout.max(not (finite and (sizes > 0).all())):
        return None

    first, last = _column_ranges(centres, layout)
    smallest, largest = _column_ranges(sizes, layout)
    extent = last - first
    widths = largest[:-1]
    counts = np.rint(extent / widths) + 1
    spacing = np.where(counts > 1, extent / np.maximum(counts - 1, 1), widths)
    # Rounding in the coordinates must not make the answer depend on the partition.
    spacing = np.array([float(f"{h:.12g}") for h in spacing])

    volume = spacing.prod()
    places = (centres - first) / spacing
    displacement = np.abs(places - np.rint(places)).max(initial=0)
    size_error = np.abs(np.array([smallest, largest]) / np.append(spacing, volume) - 1).max()
    bend = np.sqrt(bends.max(initial=0) / volume)
    misfit = max(1e-2 * displacement, size_error, 1e-2 * bend)
    if layout.max(misfit) > 1e-8 or layout.sum(len(centres)) != counts.prod():
        return None
    return Lattice(
        shape=tuple(map(int, counts)),
        spacing=tuple(spacing.tolist()),
        origin=first - spacing / 2,
        cells=tuple(np.rint(places.T).astype(np.intp)),
    )


def _column_ranges(rows: np.ndarray, layout: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value in each column, over the rows of all ranks."""
    least = -layout.max(-rows.min(axis=0, initial=np.inf))
    greatest = layout.max(rows.max(axis=0, initial=-np.inf))
    return least, greatest


def _measure(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return three arrays with a row for each owned cell.

    Returns
    -------
    centres
        The coordinates of the cell's centre, in the order of the array axes.
    sizes
        The cell's widths along those axes, and then its volume.
    bends
        How far the cell is from being affine.
    """
    ndim = mesh.topological_dimension
    J = fd.Jacobian(mesh)
    x = fd.SpatialCoordinate(mesh)
    axes = range(ndim - 1, -1, -1)
    widths = [sum(abs(J[a, k]) for k in range(ndim)) for a in axes]
    geometry = fd.as_vector([*(x[a] for a in axes), *widths, abs(fd.det(J))])
    central = fd.Function(dg0_space(mesh, geometry.ufl_shape)).interpolate(geometry)
    # A trapezoid or a curved cell can pass for a pixel at its centre, but not all over.
    bend = sum((width / central[ndim + a] - 1) ** 2 for a, width in enumerate(widths))
    dx = fd.dx(degree=4 * mesh.ufl_coordinate_element().embedded_superdegree)
    bends = fd.assemble(bend * fd.TestFunction(dg0_space(mesh)) * dx)
    centres, sizes = np.split(central.dat.data_ro, [ndim], axis=1)
    return centres, sizes, bends.dat.data_ro


def _is_connected_as_pixels(mesh: MeshGeometry, lattice: Lattice) -> bool:
    """Tell whether the cells are connected as the pixels are: with no fold, and no crack."""
    layout = Ranks(mesh.comm)
    # Each pixel is counted on one rank. In a fold, two cells claim the same pixel.
    places, ranks = np.divmod(np.ravel_multi_index(lattice.cells, lattice.shape), layout.size)
    claims = np.bincount(Route(layout, ranks, places).places)
    if layout.max(claims.max(initial=0)) > 1:
        return False
    base = lattice.shape
    if mesh.extruded:
        bottoms, tops = column_ends(mesh)
        layers = max(tops)
        if bottoms != {0} or len(tops) > 1 or layers not in lattice.shape:
            return False
        axis = lattice.shape.index(layers)  # the layers may run along any axis
        base = lattice.shape[:axis] + lattice.shape[axis + 1 :]
    # With a cell for each pixel, every face of the mesh is a face of the grid. A crack lacks some.
    return inner_faces(mesh) == sum(prod(base) // n * (n - 1) for n in base)
