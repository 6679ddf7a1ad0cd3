"""Notice that a mesh has moved."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ..parallel.communicator import Ranks

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry


def points_of(mesh: MeshGeometry) -> np.ndarray:
    """Return a copy of the coordinates that this rank owns."""
    return mesh.coordinates.dat.data_ro.copy()


def has_moved(mesh: MeshGeometry, points: np.ndarray | None) -> bool:
    """Tell whether the coordinates differ from `points` on any rank. Collective.

    The values must be compared, since their version number does not tell. A view that the caller
    holds changes them unseen, and firedrake.adjoint rewrites them unchanged at each replay.
    """
    dat = mesh.coordinates.dat
    # A held view leaves a stale halo marked as valid, and a write on one rank marks only its own.
    dat.halo_valid = False
    moved = points is None or not np.array_equal(dat.data_ro, points)
    return bool(Ranks(mesh.comm).max(moved))


@contextmanager
def at_points(mesh: MeshGeometry, points: np.ndarray) -> Iterator[None]:
    """Give the mesh its earlier `points` for the length of the block. Collective."""
    if not has_moved(mesh, points):
        yield
        return
    present = points_of(mesh)
    mesh.coordinates.dat.data_wo[...] = points
    try:
        yield
    finally:
        mesh.coordinates.dat.data_wo[...] = present
