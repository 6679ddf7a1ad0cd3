"""The matrices of an element, assembled by Firedrake, for nodal values in place of dofs."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from FIAT import create_quadrature
from scipy import sparse

from ..domain.nodal.domain import Groups
from ..domain.objective import Mass
from ..parallel.communicator import Ranks
from .elements import Term
from .spaces import dg0_space, shaped


def rows_of(form: Any) -> sparse.csr_array:
    """Return this rank's rows of a bilinear form's matrix, with the columns of all ranks."""
    matrix = fd.assemble(form, mat_type="aij").petscmat
    starts, columns, values = matrix.getValuesCSR()
    shape = (len(starts) - 1, matrix.getSize()[1])
    matrix.destroy()
    return sparse.csr_array((values, columns, starts), shape)


def cell_masses(broken: Any, unit: float, label: str) -> tuple[np.ndarray, float, float]:
    """Return the diagonal mass of each dof of a `broken` space, and the consistent one's spectrum.

    The diagonal is the row sums. For CG2 some of those are not positive, so it is the matrix's own
    diagonal, scaled to the cell's volume.
    """
    blocks, factors = _cell_matrices(broken)
    layout, masses = Ranks(broken.mesh().comm), blocks.sum(axis=2)
    if label == "CG2":
        diagonal = np.einsum("cii->ci", blocks)
        masses = diagonal * (masses.sum(axis=1) / diagonal.sum(axis=1))[:, np.newaxis]
    shares = (masses * factors * unit**2).ravel()
    if layout.max(not (np.all(shares > 0) and np.isfinite(shares.sum()))):
        raise ValueError("the mesh has a cell without volume, or a coordinate that is not finite")
    spectrum = np.linalg.eigvalsh(blocks / np.sqrt(masses[:, np.newaxis] * masses[..., np.newaxis]))
    least, greatest = layout.max([-spectrum.min(initial=1), spectrum.max(initial=1)])
    # Rounded outwards, so that they are the same on any number of ranks.
    return shares, math.floor(1e-3 - least * 1e6) / 1e6, math.ceil(greatest * 1e6 - 1e-3) / 1e6


def _cell_matrices(broken: Any) -> tuple[np.ndarray, Any]:
    """Return the cells' mass matrices as a product. Affine simplices share one matrix."""
    mesh, element = broken.mesh(), broken.finat_element
    if not mesh.is_piecewise_linear_simplex_domain():
        form, size = (
            fd.TrialFunction(broken) * fd.TestFunction(broken) * fd.dx,
            element.space_dimension(),
        )
        return rows_of(form).data.reshape(-1, size, size), 1.0
    rule = create_quadrature(element.cell, 2 * element.degree)
    (basis,), weights = (
        element.fiat_equivalent.tabulate(0, rule.get_points()).values(),
        rule.get_weights(),
    )
    volumes = fd.assemble(fd.TestFunction(dg0_space(mesh)) * fd.dx).dat.data_ro
    return (basis * weights / weights.sum() @ basis.T)[np.newaxis], volumes[:, np.newaxis]


def consistent_mass(space: Any, unit: float, masses: np.ndarray, *spectrum: float) -> Mass | None:
    """Return the mass matrix, or None if it is the diagonal of `masses`."""
    if spectrum == (1, 1):
        return None
    rows = rows_of(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx)
    rows.data *= (unit**2 / masses).repeat(np.diff(rows.indptr))
    return Mass(rows, *spectrum)


def groups_of(term: Term, space: Any, unit: float, kept: np.ndarray, components: int) -> Groups:
    """Return a group for each of the `kept` points of a term, padded to so many components."""
    mesh = space.mesh()
    test = fd.TestFunction(shaped(mesh, term.points.ufl_element(), term.shape))
    size = test.function_space().value_size
    blocks = rows_of(term.variation(fd.TrialFunction(space), test)).tobsr((size, 1))
    blocks.sort_indices()
    rows, values = np.repeat(np.arange(len(kept)), np.diff(blocks.indptr)), blocks.data[..., 0]
    sizes = np.abs(values).max(axis=1)
    real = kept[rows] & (sizes > 1e-13 * np.bincount(rows, sizes, len(kept))[rows])
    counts = np.bincount(rows[real], minlength=len(kept))[kept]
    used = np.arange(2 * space.finat_element.space_dimension()) < counts[:, np.newaxis]
    used = used[:, : int(Ranks(mesh.comm).max(counts.max(initial=1)))]
    groups = Groups(np.full(used.shape, -1), np.zeros((*used.shape, components)))
    groups.nodes[used], groups.values[used, :size] = blocks.indices[real], values[real] * unit
    return groups


def joined(parts: list[Groups]) -> Groups:
    """Return the groups of several terms, one term after another."""
    width = max(part.nodes.shape[1] for part in parts)
    pads = [((0, 0), (0, width - part.nodes.shape[1])) for part in parts]
    nodes = [np.pad(p.nodes, pad, constant_values=-1) for p, pad in zip(parts, pads, strict=True)]
    values = [np.pad(p.values, (*pad, (0, 0))) for p, pad in zip(parts, pads, strict=True)]
    return Groups(np.concatenate(nodes), np.concatenate(values))
