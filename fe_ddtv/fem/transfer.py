"""Move values between Functions, in the mesh's partition, and the solver's fields, in its own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, cast

import firedrake as fd
import numpy as np

from ..domain import Domain, GridDomain
from ..domain.grid.decomposition import factorisations
from ..fidelities.base import Coefficient
from ..model import Problem
from ..parallel.communicator import Ranks, Route
from ..regularisers import Regulariser
from .expressions import interpolated, varies
from .lattice import Lattice
from .spaces import dg0_space, rt0_space, shaped

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry
    from ufl.core.expr import Expr

# A grid that cannot be divided among the ranks is copied to each, if it has at most so many pixels.
_FEW_PIXELS = 4096


class Transfer(ABC):
    """A mesh as a `Domain`. All methods are collective.

    Parameters
    ----------
    mesh
        The mesh.
    shared
        Whether the ranks share the cells out. With too few cells, each rank takes them all.

    Attributes
    ----------
    comm
        The ranks of the domain.
    unit
        The value of each dof of the Function that is 1 everywhere.
    """

    domain: Domain
    unit = 1.0

    def __init__(self, mesh: MeshGeometry, shared: bool) -> None:
        self.mesh = mesh
        self.comm = mesh.comm if shared else None
        # The ranks that each have a copy of the whole domain.
        self._copies = Ranks(None if shared else mesh.comm)

    def _joined(self, rows: np.ndarray) -> np.ndarray:
        """Return this rank's rows, or those of all ranks if each takes all cells."""
        return np.concatenate(self._copies.gather(rows)) if self._copies.comm else rows

    def _load(self, function: fd.Function) -> np.ndarray:
        """Return a row of values for each node."""
        return self._joined(function.dat.data_ro.reshape(-1, function.dat.cdim))

    def _store(self, rows: np.ndarray, function: fd.Function) -> None:
        """Undo `_load`."""
        data = function.dat.data_wo
        first = sum(self._copies.gather(len(data))[: self._copies.rank])
        data[...] = rows[first : first + len(data)].reshape(data.shape)

    def values(self, value: Expr, name: str, choose: np.ufunc | None = None) -> np.ndarray:
        """Return a Function or an expression as a cell field.

        Where cells meet at a node, `choose` takes one of their values in place of the mean.
        """
        return self.read(interpolated(value, name, dg0_space(self.mesh)))

    def problem(
        self,
        f: Expr | None,
        missing: Expr | None,
        data_weight: Coefficient | None,
        weight: Coefficient | str | None,
        consistent: bool,
    ) -> Problem:
        """Return a problem with these arguments as cell fields. Numbers stay, and no f is 0.

        `consistent` asks for the integral of ½ (u - f)², where that is not a sum over the nodes.
        """
        if varies(data_weight):
            data_weight = self.values(data_weight, "data_weight")
        if varies(weight):
            weight = self.values(weight, "weight")
        return Problem(
            self.domain,
            self.domain.space.cells() if f is None else self.values(f, "f"),
            weight,
            data_weight=data_weight,
            missing=None if missing is None else self.values(missing, "missing"),
        )

    def require_suitable(self, regulariser: Regulariser) -> None:  # noqa: B027
        """Refuse a regulariser whose groups do not exist on this kind of domain."""

    def density(self, cofunction: fd.Cofunction) -> np.ndarray:
        """Return the cell field that represents a Cofunction, with the cells' masses."""
        return self.read(cofunction) * self.unit**2 / self.domain.space.cell_masses

    def traces(self, field: np.ndarray, shape: tuple[int, ...]) -> fd.Function:
        """Return a face field of values, which have no direction, as a Function on the faces."""
        ones = self.domain.space.faces(values=1.0)
        self.domain.space.close(ones)
        # RT0 and the trace space both have one dof per face, in the same order.
        values = cast(fd.Function, self.flux(field, shape)).dat.data_ro
        units = cast(fd.Function, self.flux(ones, shape)).dat.data_ro
        element = fd.FunctionSpace(self.mesh, "HDiv Trace", 0).ufl_element()
        function = fd.Function(shaped(self.mesh, element, shape), name="multipliers")
        data = function.dat.data_wo
        data[...] = (values / np.where(units == 0, 1, units)).reshape(data.shape)
        return function

    def require_flux(self, shape: tuple[int, ...]) -> None:
        """Raise NotImplementedError, without waiting for other ranks, if there is no `flux`."""
        rt0_space(self.mesh, shape)

    @abstractmethod
    def read(self, function: fd.Function) -> np.ndarray:
        """Return a Function with the dofs of u as a cell field, with its halo filled."""

    @abstractmethod
    def write(self, field: np.ndarray, function: fd.Function) -> None:
        """Store a cell field in a Function with the dofs of u."""

    @abstractmethod
    def flux(
        self, field: np.ndarray, shape: tuple[int, ...]
    ) -> fd.Function | tuple[fd.Function, ...]:
        """Return a face field as `Result.p`, for a u of that UFL `shape`."""


class GridTransfer(Transfer):
    """A mesh that is a pixel grid, as a `GridDomain`; the other arguments are the domain's."""

    domain: GridDomain

    def __init__(
        self,
        mesh: MeshGeometry,
        lattice: Lattice,
        subdomains: int | tuple[int, ...] | None,
        channels: int,
        halo: int,
    ) -> None:
        fits = any(factorisations(mesh.comm.size, lattice.shape))
        # The domain refuses a larger grid that does not fit.
        super().__init__(mesh, shared=fits or prod(lattice.shape) > _FEW_PIXELS)
        self.lattice = lattice
        self.domain = GridDomain(
            lattice.shape, subdomains, lattice.spacing, channels, halo, self.comm
        )
        cells = tuple(map(self._joined, lattice.cells))
        self._cells = Route(self.domain.layout, *self._locate(cells))

    def _locate(self, cells: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's owner, and its flat index in the owner's fields."""
        domain = self.domain
        boxes = map(domain.box_of, range(domain.layout.size))
        blocks = [domain.decomposition.grown(box, domain.halo) for box in boxes]
        owners = domain.owners(cells)
        places = np.zeros_like(cells[0])
        for axis, index in enumerate(cells):
            start, stop = np.array([(b[axis].start, b[axis].stop) for b in blocks]).T
            places = places * (stop - start)[owners] + index - start[owners]
        return owners, places

    def read(self, function: fd.Function) -> np.ndarray:
        values = self._load(function)
        field = np.empty((values.shape[1], *self.domain.space.shape))
        for channel, arrived in zip(field, self._cells.send(values).T, strict=True):
            channel.reshape(-1)[self._cells.places] = arrived
        self.domain.exchange(field)
        return field

    def write(self, field: np.ndarray, function: fd.Function) -> None:
        asked = field.reshape(len(field), -1).take(self._cells.places, axis=1)
        self._store(self._cells.fetch(asked.T), function)

    @cached_property
    def _faces(self) -> tuple[Route, np.ndarray]:
        """The route from each RT0 dof to its cell and axis, and the dof's value for flux 1."""
        axes, cells, unit = self.lattice.faces(self.mesh)
        owners, places = self._locate(cells)
        return Route(self.domain.layout, owners, places * len(cells) + axes), unit

    def flux(self, field: np.ndarray, shape: tuple[int, ...]) -> fd.Function:
        route, unit = self._faces
        cells, axes = np.divmod(route.places, len(field))
        rows = route.fetch(field.reshape(*field.shape[:2], -1)[axes, :, cells])
        p = fd.Function(rt0_space(self.mesh, shape), name="p")
        p.dat.data_wo.reshape(rows.shape)[...] = rows * unit[:, np.newaxis]
        return p
