"""An element other than DG0, or DG0 with boundary values, as a `NodalDomain`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from ..domain.nodal.domain import NodalDomain
from ..fidelities.base import Coefficient
from ..model import Problem
from ..model.checks import checked_weight, require_weights
from ..parallel.communicator import Ranks, Route
from ..parallel.conjugate_gradients import conjugate_gradients
from .assembly import cell_masses, consistent_mass, groups_of, joined
from .conditions import Condition, face_values
from .elements import Term, cell_term, degree_of, element_of, face_measures, face_term
from .expressions import interpolated, numeric, varies
from .spaces import is_like, mesh_of, rt0_space, shaped
from .topology import require_faces
from .transfer import Transfer

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry
    from ufl import Form
    from ufl.core.expr import Expr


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
        The degree of the quadrature on cells that are not affine, or None.
    """

    domain: NodalDomain

    def __init__(self, u: fd.Function, conditions: list[Condition], degree: int | None) -> None:
        mesh = mesh_of(u)
        super().__init__(mesh, shared=True)
        layout = Ranks(mesh.comm)
        self.label, self.space = element_of(u)
        self.shape = u.ufl_shape
        self.jumps = self.label.startswith("DG")
        if self.jumps:
            self.broken = self.space
        else:
            self.broken = fd.FunctionSpace(mesh, fd.BrokenElement(self.space.ufl_element()))
        if self.label == "CR1":
            # A dof of CR is a multiple of the value at its face's midpoint.
            ones = fd.Function(self.space).interpolate(fd.Constant(1.0))
            self.unit = layout.max(ones.dat.data_ro.max(initial=0))

        self._corners = self._route_to_nodes(layout)
        shares, spectrum = cell_masses(self.broken, self.unit, self.label)
        self._shares = self._corners.send(shares)
        masses = np.bincount(self._corners.places, self._shares, self.space.dof_dset.size)

        self._lay_out_terms(conditions, degree)
        components = 1 if self.label == "DG0" else mesh.geometric_dimension
        groups = joined(
            [
                groups_of(term, self.space, self.unit, kept, components)
                for term, kept in zip(self.terms, self._kept, strict=True)
            ]
        )
        mass = consistent_mass(self.space, self.unit, masses, spectrum)
        self.domain = NodalDomain(masses, groups, mass, u.dat.cdim, mesh.comm)

    def _route_to_nodes(self, layout: Ranks) -> Route:
        """Return the route from each corner to its node, found by interpolating nodes' numbers."""
        starts = np.cumsum([0, *layout.gather(self.space.dof_dset.size)])
        numbered = fd.Function(self.space)
        numbered.dat.data_wo[:] = np.arange(starts[layout.rank], starts[layout.rank + 1])
        numbers = np.rint(interpolated(numbered, "u", self.broken).dat.data_ro).astype(int)
        ranks = np.searchsorted(starts, numbers, "right") - 1
        return Route(layout, ranks, numbers - starts[ranks])

    def _lay_out_terms(self, conditions: list[Condition], degree: int | None) -> None:
        """Find the terms, and which of their points are groups: on the boundary, those of bcs."""
        self.terms: list[Term] = []
        self._kept: list[np.ndarray] = []
        if self.label != "DG0":
            cells = cell_term(self.label, self.space, degree)
            self.terms.append(cells)
            self._kept.append(np.ones(cells.points.dof_dset.size, bool))
        if self.jumps:
            require_faces(self.mesh)
            faces = face_term(self.label, self.space)
            self.terms.append(faces)
            dS, _ = face_measures(self.mesh)
            inner = fd.assemble(fd.TestFunction(faces.points)("+") * dS).dat.data_ro > 0
            prescribed = np.isfinite(self._face_values(conditions)[:, 0])
            self._kept.append(inner | prescribed)

    def _face_values(self, conditions: list[Condition]) -> np.ndarray:
        points = self.terms[-1].points
        test = fd.TestFunction(shaped(self.mesh, points.ufl_element(), self.shape))
        return face_values(conditions, points, test)

    def _to_groups(self, rows: list[np.ndarray]) -> np.ndarray:
        """Take a row per point of each term, and return one per group of the domain."""
        pairs = zip(rows, self._kept, strict=True)
        return self.domain.to_groups(np.concatenate([part[kept] for part, kept in pairs]))

    def boundary(self, conditions: list[Condition]) -> np.ndarray:
        """Return `Problem.boundary`, for a DG element."""
        values = self._face_values(conditions)
        cells = [np.full((len(kept), values.shape[1]), np.nan) for kept in self._kept[:-1]]
        return self._to_groups([*cells, values]).T

    def like_u(self) -> WithGeometry:
        """Return a space with the element of u, which is not a subspace even if that of u is."""
        return shaped(self.mesh, self.space.ufl_element(), self.shape)

    def read(self, function: fd.Function) -> np.ndarray:
        return self.domain.with_halo(self._load(function).T / self.unit)

    def write(self, field: np.ndarray, function: fd.Function) -> None:
        self._store(field[:, *self.domain.owned].T * self.unit, function)

    def _at_corners(self, value: Expr, name: str) -> np.ndarray:
        """Return a row for each corner of this rank's nodes."""
        if isinstance(value, fd.Function) and is_like(value, self.space):
            # Interpolation would spread a NaN over its cells, and round a mask's zeros.
            return self._load(value)[self._corners.places] / self.unit
        return self._corners.send(self._load(interpolated(value, name, self.broken))) / self.unit

    def _at_nodes(
        self, rows: np.ndarray, choose: np.ufunc | None = None, weights: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Return as a cell field the weighted mean over each node's corners.

        `choose`, such as ``np.maximum``, takes one corner's value in place of the mean.
        """
        size = self.space.dof_dset.size
        shares = np.broadcast_to(self._shares[:, np.newaxis] * weights, rows.shape)
        field = np.zeros((rows.shape[1], size))
        for k, channel in enumerate(field):
            counted = shares[:, k] > 0
            nodes = self._corners.places[counted]
            values = rows[counted, k]
            share = shares[counted, k]
            channel[nodes] = values  # each node has the value of one of its corners
            if choose is not None:
                with np.errstate(invalid="ignore"):
                    choose.at(channel, nodes, values)
                continue
            # The mean is added as a correction, so that equal values keep exactly their value.
            with np.errstate(invalid="ignore"):
                sums = np.bincount(nodes, share * (values - channel[nodes]), size)
            totals = np.bincount(nodes, share, size) + 1e-300
            channel += _significant(sums / totals, channel)
        return self.domain.with_halo(field)

    def values(self, value: Expr, name: str, choose: np.ufunc | None = None) -> np.ndarray:
        return self._at_nodes(self._at_corners(value, name), choose)

    def _weights_at_corners(self, value: Expr, name: str) -> np.ndarray:
        rows = self._at_corners(value, name)
        require_weights(self.domain.layout, rows, name)
        return rows

    def problem(
        self,
        f: Expr | None,
        missing: Expr | None,
        data_weight: Coefficient | None,
        weight: Coefficient | str | None,
        consistent: bool,
    ) -> Problem:
        # How much each corner's datum counts in the mean of its node.
        trust: np.ndarray | float = 1.0
        if varies(data_weight):
            trust = self._weights_at_corners(data_weight, "data_weight")
        if missing is not None:
            trust = trust * (self._at_corners(missing, "missing") == 0)

        missing_nodes = None
        if isinstance(trust, np.ndarray):
            at_nodes = self._at_nodes(trust)
            if missing is not None:
                missing_nodes = at_nodes == 0
            if data_weight is not None and not varies(data_weight):
                at_nodes *= checked_weight(data_weight, "data_weight")
            data_weight = at_nodes

        group_weights = None
        if varies(weight):
            at_nodes = self._at_nodes(self._weights_at_corners(weight, "weight"))
            group_weights = self._group_weights(numeric(weight))
            weight = at_nodes

        if f is None:
            data = self.domain.space.cells()
        else:
            data = self._at_nodes(self._at_corners(f, "f"), weights=trust)
        problem = Problem(
            self.domain,
            data,
            weight,
            data_weight=data_weight,
            missing=missing_nodes,
            group_weights=group_weights,
        )
        if consistent and self.label != "DG0":
            return self._with_consistent_mass(problem, f)
        return problem

    def _with_consistent_mass(self, problem: Problem, f: Expr) -> Problem:
        """Return the problem with the integral of ½ (u - f)² in place of a sum over the nodes."""
        problem = replace(problem, mass=self.domain.mass)
        if isinstance(f, fd.Function) and is_like(f, self.space):
            return problem
        if self.domain.layout.max(np.isnan(problem.f).any()):  # the model refuses such data
            return problem
        projection, energy = self._projected(f, problem.f)
        if problem.data_weight is not None:
            energy *= checked_weight(problem.data_weight, "data_weight")
        return replace(problem, f=projection, constant=energy)

    def _projected(self, f: Expr, near: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the L2 projection of f, from a field `near` it, and the energy that it leaves."""
        domain = self.domain
        nodal = fd.Function(self.like_u())
        self.write(near, nodal)
        rest = numeric(f) - nodal
        dx = fd.dx(degree=degree_of(fd.inner(rest, rest) * fd.dx))
        residual = fd.assemble(fd.inner(rest, fd.TestFunction(nodal.function_space())) * dx)
        b = self._load(residual).T * self.unit
        masses = domain.space.cell_masses[domain.owned]

        def mass_times(x: np.ndarray) -> np.ndarray:
            if domain.mass is not None:
                x = domain.mass(domain.with_halo(x))[:, *domain.owned]
            return masses * x

        change = conjugate_gradients(
            mass_times, 1 / masses, b, domain.layout, max_it=200, x=np.zeros_like(b), rtol=1e-13
        )
        projection = near + _significant(domain.with_halo(change), near)
        self.write(projection, nodal)
        return projection, fd.assemble(fd.inner(rest, rest) / 2 * dx)

    def _integrals(self, value: Expr) -> np.ndarray:
        """Return each group's part of the integral of a value."""
        forms = [term.integral(value, fd.TestFunction(term.points)) for term in self.terms]
        return self._to_groups([fd.assemble(form).dat.data_ro for form in forms])

    def _group_weights(self, weight: Expr) -> np.ndarray:
        weights = self._integrals(weight) / self._integrals(fd.Constant(1.0))
        # The rounding of a zero may be negative.
        weights[abs(weights) < 1e-14 * self.domain.layout.max(weights.max(initial=0))] = 0
        require_weights(self.domain.layout, weights, "weight")
        return weights

    def require_flux(self, shape: tuple[int, ...]) -> None:
        if self.label == "DG0":
            super().require_flux(shape)

    def flux(
        self, field: np.ndarray, shape: tuple[int, ...]
    ) -> fd.Function | tuple[fd.Function, ...]:
        rows = self.domain.from_groups(field.T)
        functions = []
        for term, kept in zip(self.terms, self._kept, strict=True):
            space = shaped(self.mesh, term.points.ufl_element(), shape + term.shape)
            p = fd.Function(space, name="p")
            values, rows = np.split(rows, [kept.sum()])
            if not term.shape:  # a jump has one component, and the others are padding
                values = values[..., 0]
            p.dat.data[kept] = values.reshape(-1, *p.dat.data_ro.shape[1:])
            functions.append(p)
        if self.label == "DG0":
            return self._in_rt0(functions[0], shape)
        return tuple(functions) if self.jumps else functions[0]

    def _in_rt0(self, density: fd.Function, shape: tuple[int, ...]) -> fd.Function:
        """Return the RT0 Function whose normal component is minus `density` on each face."""
        space = rt0_space(self.mesh, shape)
        n = fd.FacetNormal(self.mesh)
        q = fd.dot(fd.TestFunction(space), n)
        dS, ds = face_measures(self.mesh)

        def on_faces(value: Expr) -> Form:
            return fd.inner(value, q)("+") * dS + fd.inner(value, q) * ds

        # Each face has one dof, so this projection has a diagonal matrix.
        diagonal = fd.assemble(on_faces(fd.dot(fd.TrialFunction(space), n)), diagonal=True)
        p = fd.Function(space, name="p")
        p.dat.data_wo[...] = -fd.assemble(on_faces(density)).dat.data_ro / diagonal.dat.data_ro
        return p


def _significant(change: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Drop from a correction what is only the rounding of `values`, so a constant stays one."""
    return np.where(np.abs(change) <= 1e-14 * np.abs(values), 0.0, change)
