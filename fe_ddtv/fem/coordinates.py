"""Notice that a mesh has moved."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..parallel.communicator import Ranks


def points_of(mesh: Any) -> np.ndarray:
    """Return a copy of the coordinates that this rank owns."""
    return mesh.coordinates.dat.data_ro.copy()


def has_moved(mesh: Any, points: np.ndarray | None) -> bool:
    """Tell whether the coordinates differ from `points` on any rank. Collective.

    Only values tell: a held view changes them unseen, and firedrake.adjoint rewrites them
    unchanged at each replay.
    """
    dat = mesh.coordinates.dat
    # A held view leaves a stale halo marked as valid, and a write on one rank marks only its own.
    dat.halo_valid = False
    return bool(Ranks(mesh.comm).max(points is None or not np.array_equal(dat.data_ro, points)))


@contextmanager
def at_points(mesh: Any, points: np.ndarray) -> Iterator[None]:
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
