"""Meshes of pixels, and copies between arrays and Functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from firedrake.utils import IntType
from numpy.typing import ArrayLike

from ..arrays.blocks import full_scale, take, with_channels
from ..arrays.checks import checked_axis, checked_spacing, sliceable
from ..domain import GridDomain
from ..parallel import Ranks, collective
from .lattice import Lattice, lattice_of
from .spaces import dg0_space, mesh_of, require_dg0

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry
    from mpi4py import MPI


def PixelMesh(
    shape: Sequence[int],
    spacing: float | Sequence[float] | None = None,
    comm: MPI.Intracomm = fd.COMM_WORLD,
) -> MeshGeometry:
    """Return a mesh with a cell for each pixel, partitioned as the solver's DMDA is by default.

    Pixel ``[i, j]`` is the cell at x = j, y = i, so plot with the y axis pointing down. A volume
    ``[k, i, j]`` is extruded along z = k, and partitioned in x and y only.

    Parameters
    ----------
    shape
        The shape of a signal, an image or a volume.
    spacing
        A pixel's size, for all array axes or for each; by default 1.
    comm
        The ranks.
    """
    shape = tuple(shape)
    if not 1 <= len(shape) <= 3 or any(int(n) != n or n < 1 for n in shape):
        raise ValueError(f"shape must be 1, 2 or 3 positive whole numbers, not {shape}")
    h = checked_spacing(spacing, len(shape))
    if len(shape) == 3:
        return fd.ExtrudedMesh(PixelMesh(shape[1:], h[1:], comm), shape[0], layer_height=h[0])
    options = {
        "comm": comm,
        "distribution_parameters": {"partition": _partition(shape, comm)},
        "distribution_name": f"fe_ddtv_dmda_{comm.size}",
    }
    if len(shape) == 1:
        return fd.IntervalMesh(shape[0], shape[0] * h[0], **options)
    ny, nx = shape
    hy, hx = h
    return fd.RectangleMesh(nx, ny, nx * hx, ny * hy, quadrilateral=True, **options)


def _partition(
    shape: tuple[int, ...], comm: MPI.Intracomm
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """Return how many cells each rank gets, and the cells rank by rank. Only rank 0 gives them."""
    domain = GridDomain(shape, comm=comm)
    if comm.rank != 0:
        return None, None
    owners = domain.owners(np.ix_(*map(np.arange, shape))).ravel()
    counts = np.bincount(owners, minlength=comm.size)
    return counts.astype(IntType), np.argsort(owners, kind="stable").astype(IntType)


def _pixels(mesh: MeshGeometry) -> Lattice:
    lattice = lattice_of(mesh)
    if lattice is None:
        raise ValueError("the mesh is not a grid of equal, axis-parallel cells, as PixelMesh makes")
    return lattice


def to_function(
    image: ArrayLike, mesh: MeshGeometry, channel_axis: int | None = None
) -> fd.Function:
    """Return an image as a DG0 Function.

    Parameters
    ----------
    image
        An array of the mesh's shape, or anything with a shape, a dtype and slicing, of which a rank
        reads the box around its cells. 8- and 16-bit integers are divided by their maximum.
    mesh
        A `PixelMesh`, or any other grid of equal cells.
    channel_axis
        An axis of the image whose values become the components of a vector Function.
    """
    lattice = _pixels(mesh)
    with collective(mesh.comm):
        source = sliceable(image)
        shape = tuple(source.shape)
        axis = checked_axis(channel_axis, shape)
        if tuple(n for a, n in enumerate(shape) if a != axis) != lattice.shape:
            raise ValueError(f"the image has shape {shape}, but the mesh has {lattice.shape}")
    function = fd.Function(dg0_space(mesh, () if axis is None else (shape[axis],)))
    data = function.dat.data
    # A rank without cells reads nothing, but takes part in what is collective.
    index = None
    if len(data):
        box = tuple(slice(int(cells.min()), int(cells.max()) + 1) for cells in lattice.cells)
        index = with_channels(box, axis)
    values = take(source, index, mesh.comm)
    with collective(mesh.comm):
        if len(data):
            if axis is not None:
                values = np.moveaxis(values, axis, -1)
            in_box = tuple(cells - cells.min() for cells in lattice.cells)
            data[...] = values[in_box].reshape(data.shape)
            data /= full_scale(values.dtype)
    return function


def to_array(u: fd.Function) -> np.ndarray:
    """Return the whole of a DG0 Function on a pixel grid as an array, on every rank.

    The components of a vector Function go into a last axis.
    """
    require_dg0(u, "u")
    mesh = mesh_of(u)
    lattice = _pixels(mesh)
    whole = np.zeros((*lattice.shape, *u.ufl_shape))
    whole[lattice.cells] = u.dat.data_ro.reshape(-1, *u.ufl_shape)
    Ranks(mesh.comm).add_up(whole)
    return whole
