"""Count the faces between a mesh's cells, from its topology alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..parallel.communicator import Ranks

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry, MeshTopology


def _base_of(mesh: MeshGeometry) -> MeshTopology:
    """Return the topology that Firedrake distributes: of an extruded mesh, that of its base."""
    return mesh.topology._base_mesh if mesh.extruded else mesh.topology


def inner_faces(mesh: MeshGeometry) -> int:
    """Count the faces between cells, whatever the overlap; of the base, if extruded."""
    base = _base_of(mesh)
    first, end = base.topology_dm.getHeightStratum(1)
    owned_faces = end - first
    if mesh.comm.size > 1:
        _, ghosts, _ = base.topology_dm.getPointSF().getGraph()
        owned_faces -= np.count_nonzero((first <= ghosts) & (ghosts < end))
    # The cells' sides count each inner face twice, and each outer face once.
    sides = base.cell_set.size * base.ufl_cell().num_facets
    return int(Ranks(mesh.comm).sum(sides - owned_faces))


def column_ends(mesh: MeshGeometry) -> tuple[set[int], set[int]]:
    """Return the levels at which the columns of an extruded mesh start, and at which they end."""
    mine = np.unique(mesh.cell_set.layers_array, axis=0)
    starts, stops = np.concatenate(Ranks(mesh.comm).gather(mine)).T
    return set(starts.tolist()), set((stops - 1).tolist())


def require_faces(mesh: MeshGeometry) -> None:
    """Refuse a mesh on which ``dS`` does not pair the cells on both sides of every inner face."""
    if mesh.variable_layers:
        bottoms, _ = column_ends(mesh)
        if bottoms != {0}:
            raise ValueError(
                "variable layers must all start at 0, or Firedrake pairs the wrong cells"
            )
    facets = _base_of(mesh).interior_facets
    paired = (facets.facet_cell[: facets.set.size] >= 0).all(axis=1)
    seen, unpaired = Ranks(mesh.comm).sum([paired.sum(), (~paired).sum()])
    if unpaired or seen != inner_faces(mesh):
        raise ValueError(
            "dS misses faces: the mesh has too little overlap between ranks (see overlap_type in "
            "distribution_parameters), or more than two cells at a face"
        )
