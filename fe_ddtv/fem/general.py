"""Any mesh as a `MeshDomain`. Its geometry is read from assembled forms, never from dof layouts."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..domain.mesh.domain import MeshDomain
from ..domain.mesh.partition import Adjacency
from ..parallel.communicator import Ranks, Route
from .assembly import rows_of
from .elements import face_measures
from .spaces import dg0_space, mesh_of, require_dg0, rt0_space
from .topology import require_faces
from .transfer import Transfer


def _entries(form: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the local row, the global column and the value of this rank's entries of a matrix."""
    entries = rows_of(form).tocoo()
    return entries.row, entries.col.astype(int), entries.data


def adjacency(mesh: Any) -> Adjacency:
    """Return the volumes, the neighbours and the shared areas of the cells that this rank owns."""
    require_faces(mesh)
    space, layout = dg0_space(mesh), Ranks(mesh.comm)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    volumes = fd.assemble(v * fd.dx).dat.data_ro.copy()
    # Off its diagonal, this matrix has minus the area between two cells.
    rows, columns, values = _entries(fd.jump(u) * fd.jump(v) * face_measures(mesh)[0])
    if layout.max(not (np.all(volumes > 0) and np.isfinite(volumes.sum() + values.sum()))):
        raise ValueError("the mesh has a cell without volume, or a coordinate that is not finite")
    degrees = np.bincount(rows[values < 0], minlength=len(volumes))
    used = np.arange(int(layout.max(degrees.max(initial=0)))) < degrees[:, np.newaxis]
    neighbours, areas = np.full(used.shape, -1), np.zeros(used.shape)
    neighbours[used], areas[used] = columns[values < 0], -values[values < 0]
    return Adjacency(volumes, neighbours, areas)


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
        self, mesh: Any, subdomains: Any, channels: int, halo: int, decomposed: bool
    ) -> None:
        cells = adjacency(mesh)
        super().__init__(mesh, Ranks(mesh.comm).sum(len(cells.volumes)) >= mesh.comm.size)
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

    def read(self, function: Any) -> np.ndarray:
        domain, values = self.domain, self._load(function)
        field = np.empty((values.shape[1], len(domain.numbers)))
        field[(..., *domain.owned)] = domain.rows.fetch(values[domain.rows.places]).T
        domain.exchange(field)
        return field

    def write(self, field: np.ndarray, function: Any) -> None:
        route = self.domain.rows
        arrived = route.send(field[(..., *self.domain.owned)].T)
        rows = np.empty_like(arrived)
        rows[route.places] = arrived
        self._store(rows, function)

    @cached_property
    def _dofs(self) -> tuple[np.ndarray, Route, np.ndarray, np.ndarray]:
        """Return the interior RT0 dofs, the route to their faces, those, and each one's scale."""
        mesh, domain, layout = self.mesh, self.domain, self.domain.layout
        space, ranks = rt0_space(mesh), Ranks(mesh.comm)
        q, u = fd.TestFunction(space), fd.TrialFunction(dg0_space(mesh))
        # A row has what a unit dof carries out of each of its cells: its sign and its scale.
        dofs, cells, outflows = _entries(fd.div(q) * u * fd.dx)
        real = abs(outflows) > 1e-8 * ranks.max(abs(outflows).max(initial=0))
        real &= np.bincount(dofs, real)[dofs] == 2
        dofs, pairs, outflows = dofs[real][::2], cells[real].reshape(-1, 2), outflows[real][::2]
        owners = domain.rows.send(np.full(len(domain.numbers[domain.owned]), layout.rank))
        owners[domain.rows.places] = owners.copy()
        lookup = domain.route_to_rows(pairs[:, 0])
        route = Route(layout, lookup.fetch(owners[lookup.places]), pairs)
        faces = domain.find_faces(*route.places.T)
        areas = domain.space.areas[faces]
        if ranks.max(np.bincount(self._joined(faces)).max(initial=0)) > 1:
            # Two cells that meet in several faces have one flux density, shared out by area.
            n = fd.FacetNormal(mesh)
            form = fd.dot(q, n)("+") * fd.dot(fd.TrialFunction(space), n)("+")
            squares = fd.assemble(form * face_measures(mesh)[0], diagonal=True).dat.data_ro
            shares = route.send(outflows**2 / squares.ravel()[dofs])
            areas = areas * shares / np.bincount(self._joined(faces), self._joined(shares))[faces]
        return dofs, route, faces, route.fetch(areas) / outflows

    def flux(self, field: np.ndarray, shape: tuple[int, ...]) -> Any:
        dofs, route, faces, unit = self._dofs
        p = fd.Function(rt0_space(self.mesh, shape), name="p")
        rows = route.fetch(field[0][:, faces].T)
        p.dat.data.reshape(-1, rows.shape[1])[dofs] = rows * unit[:, np.newaxis]
        return p
