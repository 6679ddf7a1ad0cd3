"""The matrices of an element, assembled by Firedrake, for nodal values in place of dofs."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import firedrake as fd
import numpy as np
from FIAT import create_quadrature
from scipy import sparse

from ..domain.nodal.domain import Groups
from ..domain.objective import Mass
from ..parallel.communicator import Ranks
from .elements import Term
from .spaces import dg0_space, shaped

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry
    from ufl import Form


class Spectrum(NamedTuple):
    """Bounds on the eigenvalues of the consistent mass, relative to the diagonal mass."""

    least: float
    greatest: float


def rows_of(form: Form) -> sparse.csr_array:
    """Return this rank's rows of a bilinear form's matrix, with the columns of all ranks."""
    matrix = fd.assemble(form, mat_type="aij").petscmat
    starts, columns, values = matrix.getValuesCSR()
    _, width = matrix.getSize()
    matrix.destroy()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, width))


def cell_masses(broken: WithGeometry, unit: float, label: str) -> tuple[np.ndarray, Spectrum]:
    """Return the diagonal mass of each dof of a `broken` space, and the consistent mass's spectrum.

    The diagonal mass is the matrix's row sums. For CG2 some row sums are not positive, so its mass
    is the matrix's own diagonal, scaled to the cell's volume.
    """
    layout = Ranks(broken.mesh().comm)
    blocks, factors = _cell_matrices(broken)
    masses = blocks.sum(axis=2)
    if label == "CG2":
        diagonal = np.einsum("cii->ci", blocks)
        masses = diagonal * (masses.sum(axis=1) / diagonal.sum(axis=1))[:, np.newaxis]
    shares = (masses * factors * unit**2).ravel()
    if layout.max(not (np.all(shares > 0) and np.isfinite(shares.sum()))):
        raise ValueError("the mesh has a cell without volume, or a coordinate that is not finite")
    relative = blocks / np.sqrt(masses[:, np.newaxis] * masses[..., np.newaxis])
    eigenvalues = np.linalg.eigvalsh(relative)
    least = -layout.max(-eigenvalues.min(initial=1))
    greatest = layout.max(eigenvalues.max(initial=1))
    # Rounded outwards to six digits, the bounds are the same on any number of ranks.
    least = math.floor(least * 1e6 + 1e-3) / 1e6
    greatest = math.ceil(greatest * 1e6 - 1e-3) / 1e6
    return shares, Spectrum(least, greatest)


def _cell_matrices(broken: WithGeometry) -> tuple[np.ndarray, np.ndarray | float]:
    """Return matrices and factors whose products are the cells' mass matrices.

    Affine simplices share one matrix, and their volumes are the factors.
    """
    mesh = broken.mesh()
    element = broken.finat_element
    if not mesh.is_piecewise_linear_simplex_domain():
        rows = rows_of(fd.TrialFunction(broken) * fd.TestFunction(broken) * fd.dx)
        size = element.space_dimension()
        return rows.data.reshape(-1, size, size), 1.0
    rule = create_quadrature(element.cell, 2 * element.degree)
    (basis,) = element.fiat_equivalent.tabulate(0, rule.get_points()).values()
    weights = rule.get_weights()
    matrix = (basis * weights / weights.sum()) @ basis.T
    volumes = fd.assemble(fd.TestFunction(dg0_space(mesh)) * fd.dx).dat.data_ro
    return matrix[np.newaxis], volumes[:, np.newaxis]


def consistent_mass(
    space: WithGeometry, unit: float, masses: np.ndarray, spectrum: Spectrum
) -> Mass | None:
    """Return the mass matrix, or None if it is the diagonal of `masses`."""
    if spectrum.least == spectrum.greatest == 1:
        return None
    rows = rows_of(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx)
    rows.data *= (unit**2 / masses).repeat(np.diff(rows.indptr))
    return Mass(rows, spectrum.least, spectrum.greatest)


def groups_of(
    term: Term, space: WithGeometry, unit: float, kept: np.ndarray, components: int
) -> Groups:
    """Return a group for each of the `kept` points of a term, padded to so many components."""
    mesh = space.mesh()
    test = fd.TestFunction(shaped(mesh, term.points.ufl_element(), term.shape))
    size = test.function_space().value_size
    # A block has what one node adds to the components at one point.
    blocks = rows_of(term.variation(fd.TrialFunction(space), test)).tobsr((size, 1))
    blocks.sort_indices()
    points = np.repeat(np.arange(len(kept)), np.diff(blocks.indptr))
    values = blocks.data[..., 0]

    # An entry that is tiny beside the others of its point is the rounding of a zero.
    magnitudes = np.abs(values).max(axis=1)
    totals = np.bincount(points, magnitudes, len(kept))
    nonzero = kept[points] & (magnitudes > 1e-13 * totals[points])

    counts = np.bincount(points[nonzero], minlength=len(kept))[kept]
    width = int(Ranks(mesh.comm).max(counts.max(initial=1)))
    used = np.arange(width) < counts[:, np.newaxis]
    groups = Groups(np.full(used.shape, -1), np.zeros((*used.shape, components)))
    groups.nodes[used] = blocks.indices[nonzero]
    groups.values[used, :size] = values[nonzero] * unit
    return groups


def joined(parts: list[Groups]) -> Groups:
    """Return the groups of several terms, one term after another."""
    width = max(part.nodes.shape[1] for part in parts)
    nodes = []
    values = []
    for part in parts:
        padding = (0, width - part.nodes.shape[1])
        nodes.append(np.pad(part.nodes, ((0, 0), padding), constant_values=-1))
        values.append(np.pad(part.values, ((0, 0), padding, (0, 0))))
    return Groups(np.concatenate(nodes), np.concatenate(values))
