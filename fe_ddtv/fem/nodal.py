"""An element other than DG0, or DG0 with boundary values, as a `NodalDomain`."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ..domain.nodal.domain import NodalDomain
from ..model.checks import require_weights
from ..parallel.communicator import Ranks, Route
from ..parallel.conjugate_gradients import conjugate_gradients
from .assembly import cell_masses, consistent_mass, groups_of, joined
from .conditions import Condition, face_values
from .elements import cell_term, degree_of, element_of, face_measures, face_term
from .expressions import interpolated, numeric
from .spaces import is_like, mesh_of, rt0_space, shaped
from .topology import require_faces
from .transfer import Transfer


class NodalTransfer(Transfer):
    """The nodes of a Function `u`, in Firedrake's partition.

    A corner is a node as one cell sees it: a dof of the broken space. An expression is evaluated at
    the corners, so that one that jumps between cells has a mean that no numbering changes.

    Parameters
    ----------
    u
        The unknown.
    conditions
        Its Dirichlet conditions, of which only the places count.
    degree
        That of the quadrature on cells that are not affine, or None.
    """

    domain: NodalDomain

    def __init__(self, u: Any, conditions: list[Condition], degree: int | None) -> None:
        super().__init__(mesh := mesh_of(u), shared=True)
        (self.label, space), self.shape, layout = element_of(u), u.ufl_shape, Ranks(mesh.comm)
        self.space, self.jumps = space, self.label.startswith("DG")
        self.broken = (
            space if self.jumps else fd.FunctionSpace(mesh, fd.BrokenElement(space.ufl_element()))
        )
        # A dof of CR is a multiple of the value at its face's midpoint.
        ones = fd.Function(space).interpolate(fd.Constant(1.0)).dat.data_ro
        self.unit = layout.max(ones.max(initial=0)) if self.label == "CR1" else 1.0

        starts = np.cumsum([0, *layout.gather(len(ones))])
        numbers = fd.Function(space)
        numbers.dat.data_wo[:] = np.arange(starts[layout.rank], starts[layout.rank + 1])
        numbers = np.rint(interpolated(numbers, "u", self.broken).dat.data_ro).astype(int)
        ranks = np.searchsorted(starts, numbers, "right") - 1
        self._corners = Route(layout, ranks, numbers - starts[ranks])
        shares, *spectrum = cell_masses(self.broken, self.unit, self.label)
        self._shares = self._corners.send(shares)
        masses = np.bincount(self._corners.places, self._shares, len(ones))

        self._lay_out_terms(conditions, degree)
        components = 1 if self.label == "DG0" else mesh.geometric_dimension
        pairs = zip(self.terms, self._kept, strict=True)
        groups = joined([groups_of(t, space, self.unit, kept, components) for t, kept in pairs])
        mass = consistent_mass(space, self.unit, masses, *spectrum)
        self.domain = NodalDomain(masses, groups, mass, u.dat.cdim, mesh.comm)

    def _lay_out_terms(self, conditions: list[Condition], degree: int | None) -> None:
        """Find the terms, and which of their points are groups: on the boundary, those of bcs."""
        self.terms = [] if self.label == "DG0" else [cell_term(self.label, self.space, degree)]
        self._kept = [np.ones(term.points.dof_dset.size, bool) for term in self.terms]
        if self.jumps:
            require_faces(self.mesh)
            self.terms.append(faces := face_term(self.label, self.space))
            inner = fd.assemble(fd.TestFunction(faces.points)("+") * face_measures(self.mesh)[0])
            prescribed = np.isfinite(self._face_values(conditions)[:, 0])
            self._kept.append((inner.dat.data_ro > 0) | prescribed)

    def _face_values(self, conditions: list[Condition]) -> np.ndarray:
        points = self.terms[-1].points
        test = fd.TestFunction(shaped(self.mesh, points.ufl_element(), self.shape))
        return face_values(conditions, points, test)

    def _to_groups(self, rows: list[np.ndarray]) -> np.ndarray:
        """Take a row per point of each term, and return one per group of the domain."""
        pairs = zip(rows, self._kept, strict=True)
        return self.domain.to_groups(np.concatenate([part[kept] for part, kept in pairs]))

    def boundary(self, conditions: list[Condition]) -> np.ndarray:
        """Return `NodalModel`'s boundary values, for a DG element."""
        values = self._face_values(conditions)
        cells = [np.full((len(kept), values.shape[1]), np.nan) for kept in self._kept[:-1]]
        return self._to_groups([*cells, values]).T

    def like_u(self) -> Any:
        """Return a space with the element of u, which is part of no other."""
        return shaped(self.mesh, self.space.ufl_element(), self.shape)

    def read(self, function: Any) -> np.ndarray:
        return self.domain.with_halo(self._load(function).T / self.unit)

    def write(self, field: np.ndarray, function: Any) -> None:
        self._store(field[..., *self.domain.owned].T * self.unit, function)

    def _at_corners(self, value: Any, name: str) -> np.ndarray:
        """Return a row for each corner of this rank's nodes."""
        if isinstance(value, fd.Function) and is_like(value, self.space):
            # Interpolation would spread a NaN over its cells, and round a mask's zeros.
            return self._load(value)[self._corners.places] / self.unit
        return self._corners.send(self._load(interpolated(value, name, self.broken))) / self.unit

    def _at_nodes(self, rows: np.ndarray, choose: Any = None, weights: Any = 1.0) -> np.ndarray:
        """Return as a cell field the weighted mean over each node's corners, or a chosen one."""
        places, size = self._corners.places, self.domain.owned[0].stop
        weights = np.broadcast_to(self._shares[:, np.newaxis] * weights, rows.shape)
        field = np.zeros((rows.shape[1], size))
        for channel, values, shares in zip(field, rows.T, weights.T, strict=True):
            nodes, values, shares = (part[shares > 0] for part in (places, values, shares))
            channel[nodes] = values
            if choose is not None:
                with np.errstate(invalid="ignore"):
                    choose.at(channel, nodes, values)
                continue
            # As a correction, so that equal values have exactly that mean.
            with np.errstate(invalid="ignore"):
                sums = np.bincount(nodes, shares * (values - channel[nodes]), size)
            channel += _significant(sums / (np.bincount(nodes, shares, size) + 1e-300), channel)
        return self.domain.with_halo(field)

    def values(self, value: Any, name: str, choose: Any = None) -> np.ndarray:
        return self._at_nodes(self._at_corners(value, name), choose)

    def data(self, given: Mapping[str, Any], consistent: bool) -> dict[str, Any]:
        corners = {name: self._at_corners(value, name) for name, value in given.items()}
        for name in {"weight", "data_weight"} & set(given):
            require_weights(self.domain.layout, corners[name], name)
        known = corners.get("missing", 0) == 0
        c: Any = corners.get("data_weight", 1.0) * known
        fields: dict[str, Any] = {}
        if "f" in given:
            fields["f"] = self._at_nodes(corners["f"], weights=c)
            if consistent and self.label != "DG0":
                fields |= {"mass": self.domain.mass} | self._projected(given["f"], fields["f"])
        if np.ndim(c):
            fields["data_weight"] = self._at_nodes(c)
        if "missing" in given:
            fields["missing"] = fields["data_weight"] == 0
        if "weight" in given:
            fields["weight"] = self._at_nodes(corners["weight"])
            fields["group_weights"] = self._group_weights(numeric(given["weight"]))
        return fields

    def _projected(self, f: Any, near: np.ndarray) -> dict[str, Any]:
        """Return the L2 projection of f, from a field `near` it, and the energy that it leaves."""
        domain, layout = self.domain, self.domain.layout
        if (isinstance(f, fd.Function) and is_like(f, self.space)) or layout.max(
            np.isnan(near).any()
        ):
            return {}
        self.write(near, nodal := fd.Function(self.like_u()))
        rest = numeric(f) - nodal
        dx = fd.dx(degree=degree_of(fd.inner(rest, rest) * fd.dx))
        residual = fd.assemble(fd.inner(rest, fd.TestFunction(nodal.function_space())) * dx)
        b, masses = self._load(residual).T * self.unit, domain.space.cell_masses[domain.owned]

        def times(x: np.ndarray) -> np.ndarray:
            return masses * (
                x if domain.mass is None else domain.mass(domain.with_halo(x))[..., *domain.owned]
            )

        change = conjugate_gradients(times, 1 / masses, b, layout, 200, 0 * b, 1e-13)
        self.write(field := near + _significant(domain.with_halo(change), near), nodal)
        return {"f": field, "constant": fd.assemble(fd.inner(rest, rest) / 2 * dx)}

    def _group_weights(self, weight: Any) -> np.ndarray:
        integrals = [
            [fd.assemble(t.integral(a, fd.TestFunction(t.points))).dat.data_ro for t in self.terms]
            for a in (weight, fd.Constant(1.0))
        ]
        weights = self._to_groups(integrals[0]) / self._to_groups(integrals[1])
        weights[abs(weights) < 1e-14 * self.domain.layout.max(weights.max(initial=0))] = 0
        require_weights(self.domain.layout, weights, "weight")
        return weights

    def require_flux(self, shape: tuple[int, ...]) -> None:
        if self.label == "DG0":
            super().require_flux(shape)

    def flux(self, field: np.ndarray, shape: tuple[int, ...]) -> Any:
        rows, functions = self.domain.from_groups(field.T), []
        for term, kept in zip(self.terms, self._kept, strict=True):
            p = fd.Function(
                shaped(self.mesh, term.points.ufl_element(), shape + term.shape), name="p"
            )
            values, rows = np.split(rows, [kept.sum()])
            values = values if term.shape else values[..., 0]
            p.dat.data[kept] = values.reshape(-1, *p.dat.data_ro.shape[1:])
            functions.append(p)
        if self.label == "DG0":
            return self._in_rt0(functions[0], shape)
        return tuple(functions) if self.jumps else functions[0]

    def _in_rt0(self, density: Any, shape: tuple[int, ...]) -> Any:
        """Return the RT0 Function whose normal component is minus `density` on each face."""
        p, n = fd.Function(rt0_space(self.mesh, shape), name="p"), fd.FacetNormal(self.mesh)
        q, trial = (
            fd.dot(kind(p.function_space()), n) for kind in (fd.TestFunction, fd.TrialFunction)
        )
        inner, outer = face_measures(self.mesh)
        sums, squares = (
            fd.inner(a, q)("+") * inner + fd.inner(a, q) * outer for a in (density, trial)
        )
        diagonal = fd.assemble(squares, diagonal=True).dat.data_ro
        p.dat.data_wo[...] = -fd.assemble(sums).dat.data_ro / diagonal
        return p


def _significant(change: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a correction without what is only the rounding of `values`, so constants stay so."""
    return np.where(np.abs(change) <= 1e-14 * np.abs(values), 0.0, change)
