"""Count the faces between a mesh's cells, from its topology alone."""

from typing import Any

import numpy as np

from ..parallel.communicator import Ranks


def _base_of(mesh: Any) -> Any:
    """Return the topology that Firedrake distributes: of an extruded mesh, that of its base."""
    return mesh.topology._base_mesh if mesh.extruded else mesh.topology


def inner_faces(mesh: Any) -> int:
    """Count the faces between cells, whatever the overlap; of the base, if extruded."""
    base = _base_of(mesh)
    first, end = base.topology_dm.getHeightStratum(1)
    ghosts = base.topology_dm.getPointSF().getGraph()[1] if mesh.comm.size > 1 else np.zeros(0)
    faces = end - first - np.count_nonzero((first <= ghosts) & (ghosts < end))
    # The cells' sides count each inner face twice, and each outer one once.
    return int(Ranks(mesh.comm).sum(base.cell_set.size * base.ufl_cell().num_facets - faces))


def column_ends(mesh: Any) -> tuple[set[int], set[int]]:
    """Return the levels at which the columns of an extruded mesh start, and at which they end."""
    ends = np.concatenate(Ranks(mesh.comm).gather(np.unique(mesh.cell_set.layers_array, axis=0)))
    return set(ends[:, 0].tolist()), set((ends[:, 1] - 1).tolist())


def require_faces(mesh: Any) -> None:
    """Refuse a mesh on which ``dS`` does not pair the cells on both sides of every inner face."""
    if mesh.variable_layers and column_ends(mesh)[0] != {0}:
        raise ValueError("variable layers must all start at 0, or Firedrake pairs the wrong cells")
    facets = _base_of(mesh).interior_facets
    paired = (facets.facet_cell[: facets.set.size] >= 0).all(axis=1)
    seen, unpaired = Ranks(mesh.comm).sum([paired.sum(), (~paired).sum()])
    if unpaired or seen != inner_faces(mesh):
        cause = "(see overlap_type in distribution_parameters), or more than two cells at a face"
        raise ValueError(f"dS misses faces: the mesh has too little overlap between ranks {cause}")
