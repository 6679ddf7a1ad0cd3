"""Move values between Functions, in the mesh's partition, and the solver's fields, in its own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from math import prod
from typing import Any

import firedrake as fd
import numpy as np

from ..domain import Domain, GridDomain
from ..domain.grid.decomposition import factorisations
from ..parallel.communicator import Ranks, Route
from .expressions import interpolated
from .lattice import Lattice
from .spaces import dg0_space, rt0_space, shaped

# A larger grid that the ranks do not fit is refused rather than copied to each.
_FEW_PIXELS = 4096


class Transfer(ABC):
    """A mesh as a `Domain`. All methods are collective.

    Parameters
    ----------
    mesh
        The mesh.
    shared
        Whether the ranks share the cells out. If there are too few for that, each takes them all.

    Attributes
    ----------
    comm
        The ranks of the domain.
    unit
        The dofs of the Function 1.
    """

    domain: Domain
    unit = 1.0

    def __init__(self, mesh: Any, shared: bool) -> None:
        self.mesh, self.comm = mesh, mesh.comm if shared else None
        self._copies = Ranks(None if shared else mesh.comm)

    def _joined(self, rows: np.ndarray) -> np.ndarray:
        """Return this rank's rows, or those of all ranks if each takes all cells."""
        return np.concatenate(self._copies.gather(rows)) if self._copies.comm else rows

    def _load(self, function: Any) -> np.ndarray:
        return self._joined(function.dat.data_ro.reshape(-1, function.dat.cdim))

    def _store(self, rows: np.ndarray, function: Any) -> None:
        data = function.dat.data_wo
        first = sum(self._copies.gather(len(data))[: self._copies.rank])
        data[...] = rows[first : first + len(data)].reshape(data.shape)

    def values(self, value: Any, name: str, choose: Any = None) -> np.ndarray:
        """Return a Function or an expression as a cell field.

        Where cells meet at a node, `choose` takes one of their values in place of the mean.
        """
        return self.read(interpolated(value, name, dg0_space(self.mesh)))

    def data(self, given: Mapping[str, Any], consistent: bool) -> dict[str, Any]:
        """Return those of a model's f, missing, data_weight and weight that are `given` as fields.

        `consistent` tells that f is for the integral of ½ (u - f)².
        """
        return {name: self.values(value, name) for name, value in given.items()}

    def density(self, cofunction: Any) -> np.ndarray:
        """Return the cell field that represents a Cofunction, with the cells' masses."""
        return self.read(cofunction) * self.unit**2 / self.domain.space.cell_masses

    def traces(self, field: np.ndarray, shape: tuple[int, ...]) -> Any:
        """Return a face field of values, which have no direction, as a Function on the faces."""
        ones = self.domain.space.faces(values=1.0)
        self.domain.space.close(ones)
        # Both spaces have one dof per face, in the same order.
        values, units = (self.flux(f, shape).dat.data_ro for f in (field, ones))
        element = fd.FunctionSpace(self.mesh, "HDiv Trace", 0).ufl_element()
        function = fd.Function(shaped(self.mesh, element, shape), name="multipliers")
        data = function.dat.data_wo
        data[...] = (values / np.where(units == 0, 1, units)).reshape(data.shape)
        return function

    def require_flux(self, shape: tuple[int, ...]) -> None:
        """Raise NotImplementedError, without waiting for other ranks, if there is no `flux`."""
        rt0_space(self.mesh, shape)

    @abstractmethod
    def read(self, function: Any) -> np.ndarray:
        """Return a Function with the dofs of u as a cell field, with its halo filled."""

    @abstractmethod
    def write(self, field: np.ndarray, function: Any) -> None:
        """Store a cell field in a Function with the dofs of u."""

    @abstractmethod
    def flux(self, field: np.ndarray, shape: tuple[int, ...]) -> Any:
        """Return a face field as `Result.p`, for a u of that UFL `shape`."""


class GridTransfer(Transfer):
    """A mesh that is a pixel grid, as a `GridDomain`; the other arguments are the domain's."""

    domain: GridDomain

    def __init__(
        self, mesh: Any, lattice: Lattice, subdomains: Any, channels: int, halo: int
    ) -> None:
        fits = any(factorisations(mesh.comm.size, lattice.shape))
        super().__init__(mesh, fits or prod(lattice.shape) > _FEW_PIXELS)
        self.lattice, shape = lattice, lattice.shape
        self.domain = GridDomain(shape, subdomains, lattice.spacing, channels, halo, self.comm)
        cells = tuple(map(self._joined, lattice.cells))
        self._cells = Route(self.domain.layout, *self._locate(cells))

    def _locate(self, cells: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's owner, and its flat index in the owner's fields."""
        domain = self.domain
        boxes = map(domain.box_of, range(domain.layout.size))
        blocks = [domain.decomposition.grown(box, domain.halo) for box in boxes]
        owners, places = domain.owners(cells), np.zeros_like(cells[0])
        for axis, index in enumerate(cells):
            start, stop = np.array([(b[axis].start, b[axis].stop) for b in blocks]).T
            places = places * (stop - start)[owners] + index - start[owners]
        return owners, places

    def read(self, function: Any) -> np.ndarray:
        values = self._load(function)
        field = np.empty((values.shape[1], *self.domain.space.shape))
        for channel, arrived in zip(field, self._cells.send(values).T, strict=True):
            channel.reshape(-1)[self._cells.places] = arrived
        self.domain.exchange(field)
        return field

    def write(self, field: np.ndarray, function: Any) -> None:
        rows = self._cells.fetch(field.reshape(len(field), -1).take(self._cells.places, axis=1).T)
        self._store(rows, function)

    @cached_property
    def _faces(self) -> tuple[Route, np.ndarray]:
        axes, cells, unit = self.lattice.faces(self.mesh)
        owners, places = self._locate(cells)
        return Route(self.domain.layout, owners, places * len(cells) + axes), unit

    def flux(self, field: np.ndarray, shape: tuple[int, ...]) -> Any:
        route, unit = self._faces
        cells, axes = np.divmod(route.places, len(field))
        rows = route.fetch(field.reshape(*field.shape[:2], -1)[axes, :, cells])
        p = fd.Function(rt0_space(self.mesh, shape), name="p")
        p.dat.data_wo.reshape(rows.shape)[...] = rows * unit[:, np.newaxis]
        return p
