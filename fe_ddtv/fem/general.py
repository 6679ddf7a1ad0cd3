"""Any mesh as a `MeshDomain`. Its geometry is read from assembled forms, never from dof layouts."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import firedrake as fd
import numpy as np

from ..domain.mesh.domain import MeshDomain
from ..domain.mesh.partition import Adjacency
from ..parallel.communicator import Ranks, Route
from ..regularisers import Regulariser
from .assembly import rows_of
from .elements import face_measures
from .spaces import dg0_space, mesh_of, require_dg0, rt0_space
from .topology import require_faces
from .transfer import Transfer

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry
    from ufl import Form


def _entries(form: Form) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the local row, the global column and the value of this rank's entries of a matrix."""
    entries = rows_of(form).tocoo()
    return entries.row, entries.col.astype(int), entries.data


def adjacency(mesh: MeshGeometry) -> Adjacency:
    """Return the volumes, the neighbours and the shared areas of the cells that this rank owns."""
    require_faces(mesh)
    layout = Ranks(mesh.comm)
    space = dg0_space(mesh)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    volumes = fd.assemble(v * fd.dx).dat.data_ro.copy()
    # Off its diagonal, this matrix has minus the area between two cells.
    dS, _ = face_measures(mesh)
    rows, columns, values = _entries(fd.jump(u) * fd.jump(v) * dS)
    if layout.max(not (np.all(volumes > 0) and np.isfinite(volumes.sum() + values.sum()))):
        raise ValueError("the mesh has a cell without volume, or a coordinate that is not finite")
    is_face = values < 0
    degrees = np.bincount(rows[is_face], minlength=len(volumes))
    width = int(layout.max(degrees.max(initial=0)))
    used = np.arange(width) < degrees[:, np.newaxis]
    neighbours = np.full(used.shape, -1)
    neighbours[used] = columns[is_face]
    areas = np.zeros(used.shape)
    areas[used] = -values[is_face]
    return Adjacency(volumes, neighbours, areas)


class _FluxDofs(NamedTuple):
    """How the faces of a `MeshDomain` belong to the dofs of RT0.

    Attributes
    ----------
    dofs, units
        This rank's dofs on inner faces, and the value of each for a flux density of 1.
    route, faces
        The way from the dofs to the ranks that have their faces, and the faces asked of this rank.
    """

    dofs: np.ndarray
    units: np.ndarray
    route: Route
    faces: np.ndarray


class MeshTransfer(Transfer):
    """A mesh that is not a pixel grid, as a `MeshDomain`.

    Parameters
    ----------
    mesh
        The mesh.
    subdomains
        The value of ``ddtv_subdomains``.
    channels, halo
        As for the domain.
    decomposed
        Whether the method has a use for more than one subdomain per rank.
    """

    domain: MeshDomain

    def __init__(
        self,
        mesh: MeshGeometry,
        subdomains: int | tuple[int, ...] | fd.Function | None,
        channels: int,
        halo: int,
        decomposed: bool,
    ) -> None:
        cells = adjacency(mesh)
        count = Ranks(mesh.comm).sum(len(cells.volumes))
        super().__init__(mesh, shared=count >= mesh.comm.size)
        if isinstance(subdomains, tuple):
            raise ValueError(
                f"ddtv_subdomains {subdomains} is a count per axis, which needs a pixel grid: "
                "on this mesh give a total, or a DG0 Function of labels"
            )
        if not isinstance(subdomains, int | None):
            require_dg0(subdomains, "ddtv_subdomains")
            if mesh_of(subdomains) is not mesh or subdomains.ufl_shape:
                raise ValueError("ddtv_subdomains must be a scalar Function on the mesh of u")
            subdomains = self._joined(subdomains.dat.data_ro)
        elif subdomains is None and not decomposed:
            subdomains = Ranks(self.comm).size  # a graph partition would take as long as the solve
        cells = Adjacency(*map(self._joined, cells))
        self.domain = MeshDomain(cells, subdomains, channels, halo, self.comm)

    def require_suitable(self, regulariser: Regulariser) -> None:
        # Isotropic TV is refused with the model's other features.
        if regulariser.joins_axes and "own regulariser" in regulariser.features:
            raise ValueError(
                f"{type(regulariser).__name__} joins the axes of a pixel, but the mesh is not a "
                "pixel grid, and DG0 has only a jump across each face; set its joins_axes to "
                "False, or put u in CG1"
            )

    def read(self, function: fd.Function) -> np.ndarray:
        domain = self.domain
        values = self._load(function)
        field = np.empty((values.shape[1], len(domain.numbers)))
        field[:, *domain.owned] = domain.rows.fetch(values[domain.rows.places]).T
        domain.exchange(field)
        return field

    def write(self, field: np.ndarray, function: fd.Function) -> None:
        route = self.domain.rows
        arrived = route.send(field[:, *self.domain.owned].T)
        rows = np.empty_like(arrived)
        rows[route.places] = arrived
        self._store(rows, function)

    @cached_property
    def _flux_dofs(self) -> _FluxDofs:
        mesh = self.mesh
        ranks = Ranks(mesh.comm)
        q = fd.TestFunction(rt0_space(mesh))
        # A row has what a unit dof carries out of each of its cells: its sign and its scale.
        dofs, cells, outflows = _entries(fd.div(q) * fd.TrialFunction(dg0_space(mesh)) * fd.dx)
        nonzero = abs(outflows) > 1e-8 * ranks.max(abs(outflows).max(initial=0))
        inner = nonzero & (np.bincount(dofs, nonzero)[dofs] == 2)
        # The dof of an inner face has two entries in a row, of which the first gives its direction.
        pairs = cells[inner].reshape(-1, 2)
        dofs = dofs[inner][::2]
        outflows = outflows[inner][::2]

        route = Route(self.domain.layout, self._owners(pairs[:, 0]), pairs)
        faces = self.domain.find_faces(*route.places.T)
        areas = self.domain.space.areas[faces]
        if ranks.max(np.bincount(self._joined(faces)).max(initial=0)) > 1:
            # Two cells that meet in several faces have one flux density, shared out by area.
            n = fd.FacetNormal(mesh)
            dS, _ = face_measures(mesh)
            form = fd.dot(q, n)("+") * fd.dot(fd.TrialFunction(q.function_space()), n)("+") * dS
            squares = fd.assemble(form, diagonal=True).dat.data_ro
            shares = route.send(outflows**2 / squares.ravel()[dofs])
            totals = np.bincount(self._joined(faces), self._joined(shares))
            areas = areas * shares / totals[faces]
        return _FluxDofs(dofs, route.fetch(areas) / outflows, route, faces)

    def _owners(self, cells: np.ndarray) -> np.ndarray:
        """Return the ranks to which the domain has given some cells, by Firedrake's numbers."""
        domain = self.domain
        arrived = domain.rows.send(np.full(len(domain.numbers[domain.owned]), domain.layout.rank))
        owners = np.empty_like(arrived)
        owners[domain.rows.places] = arrived
        lookup = domain.route_to_rows(cells)
        return lookup.fetch(owners[lookup.places])

    def flux(self, field: np.ndarray, shape: tuple[int, ...]) -> fd.Function:
        dofs, units, route, faces = self._flux_dofs
        p = fd.Function(rt0_space(self.mesh, shape), name="p")
        rows = route.fetch(field[0][:, faces].T)
        p.dat.data.reshape(-1, rows.shape[1])[dofs] = rows * units[:, np.newaxis]
        return p
