"""Meshes of pixels, and copies between arrays and Functions."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.utils import IntType

from ..arrays.blocks import full_scale, take, with_channels
from ..arrays.checks import checked_axis, checked_spacing, sliceable
from ..domain import GridDomain
from ..parallel import Ranks, collective
from .lattice import Lattice, lattice_of
from .spaces import dg0_space, mesh_of, require_dg0


def PixelMesh(
    shape: Sequence[int], spacing: float | Sequence[float] | None = None, comm: Any = fd.COMM_WORLD
) -> Any:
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
    domain, partition = GridDomain(shape, comm=comm), (None, None)
    if comm.rank == 0:
        owners = domain.owners(np.ix_(*map(np.arange, shape))).ravel()
        partition = (  # type: ignore[assignment]
            np.bincount(owners, minlength=comm.size).astype(IntType),
            np.argsort(owners, kind="stable").astype(IntType),
        )
    options = {
        "comm": comm,
        "distribution_parameters": {"partition": partition},
        "distribution_name": f"fe_ddtv_dmda_{comm.size}",
    }
    if len(shape) == 1:
        return fd.IntervalMesh(shape[0], shape[0] * h[0], **options)
    (ny, nx), (hy, hx) = shape, h
    return fd.RectangleMesh(nx, ny, nx * hx, ny * hy, quadrilateral=True, **options)


def _pixels(mesh: Any) -> Lattice:
    lattice = lattice_of(mesh)
    if lattice is None:
        raise ValueError("the mesh is not a grid of equal, axis-parallel cells, as PixelMesh makes")
    return lattice


def to_function(image: Any, mesh: Any, channel_axis: int | None = None) -> Any:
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
        image = sliceable(image)
        axis = checked_axis(channel_axis, tuple(image.shape))
        if tuple(n for a, n in enumerate(image.shape) if a != axis) != lattice.shape:
            raise ValueError(f"the image has shape {image.shape}, but the mesh has {lattice.shape}")
    function = fd.Function(dg0_space(mesh, () if axis is None else (image.shape[axis],)))
    data = function.dat.data
    if len(data):
        box = tuple(slice(int(index.min()), int(index.max()) + 1) for index in lattice.cells)
    values = take(image, with_channels(box, axis) if len(data) else None, mesh.comm)
    with collective(mesh.comm):
        if len(data):
            within = tuple(i - side.start for i, side in zip(lattice.cells, box, strict=True))
            values = values if axis is None else np.moveaxis(values, axis, -1)
            data[...] = values[within].reshape(data.shape)
            data /= full_scale(values.dtype)
    return function


def to_array(u: Any) -> np.ndarray:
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
