"""A problem's arguments at the time of one solve, and the model that they make."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from ..fidelities import ChanVese, Misfit, term_of
from ..model import Model, Problem
from ..model.bounds import CellBounds, bound_ranges, checked_bounds
from ..model.checks import checked_weight
from ..model.inverse.kernel import operator_of
from ..model.inverse.operators import Operator
from ..model.problem import checked_regulariser
from ..problems.restoration import model_of
from .conditions import nodal_values, on_faces
from .expressions import as_numbers, substituted, terminals, varies
from .spaces import mesh_of
from .transfer import Transfer


@dataclass(frozen=True)
class Statement:
    """What a solve reads.

    Attributes
    ----------
    u, element
        The Function that takes the answer, and the name of its element.
    given
        The arguments, by the names that the caller knows. A proximal map also has ``tau``.
    """

    u: Any
    element: str
    given: dict[str, Any]

    @property
    def nodal(self) -> bool:
        """Whether it needs a `NodalDomain`."""
        return self.element != "DG0" or bool(self.given["bcs"])

    def has(self, *kinds: type) -> bool:
        """Tell whether the fidelity is of one of these kinds."""
        return issubclass(self.given["fidelity"], kinds)

    def inputs(self) -> list[Any]:
        """Return the mesh, and the Functions, Constants and numbers within the arguments."""
        return [mesh_of(self.u), *terminals(list(self.given.values()))]

    def with_inputs(self, values: Mapping[int, Any]) -> "Statement":
        """Return it for a new u, with other `values` for the inputs that have these ids."""
        given = {name: substituted(value, values) for name, value in self.given.items()}
        return replace(self, u=fd.Function(self.u.function_space()), given=given)

    def numbers(self, name: str) -> Any:
        """Return an argument that does not vary over the mesh."""
        return as_numbers(self.given[name], name, mesh_of(self.u))

    def operator(self) -> Operator | None:
        """Return the blur, if there is one."""
        kernel = self.given["kernel"]
        return None if kernel is None else operator_of(kernel, self.given["boundary"])

    def fields(self, transfer: Transfer) -> Problem:
        """Return the problem, but for its fidelity's class. A misfit's f is zero."""
        given, names = self.given, ("data_weight", "weight", "smoothing")
        varying = {name: given[name] for name in names[:2] if varies(given[name])}
        varying |= {name: given[name] for name in ("f", "missing") if given[name] is not None}
        fields = {name: self.numbers(name) for name in names if name not in varying}
        bounds, consistent = self._bounds(transfer), False
        if self.nodal and not self.has(ChanVese, Misfit) and set(varying) <= {"f", "weight"}:
            # The step of an outer loop needs the same inner product with and without bounds.
            free = "tau" in given or (not isinstance(bounds, CellBounds) and np.isinf(bounds).all())
            consistent = bool(free) and term_of(given["fidelity"]).traits.quadratic
        fields |= transfer.data(varying, consistent)
        if "constant" in fields and fields["data_weight"] is not None:
            fields["constant"] *= checked_weight(fields["data_weight"], "data_weight")
        if not self.has(ChanVese) or self.nodal:
            fields |= self._constraints(transfer, (0, 1) if self.has(ChanVese) else bounds)
        regulariser = checked_regulariser(given["tv"], fields.pop("smoothing"))
        if "f" not in fields:
            fields["f"] = transfer.domain.space.cells()
        return Problem(transfer.domain, regulariser=regulariser, **fields)

    def _bounds(self, transfer: Transfer) -> Any:
        bounds = self.given["bounds"]
        if not (isinstance(bounds, list | tuple) and len(bounds) == 2 and any(map(varies, bounds))):
            return checked_bounds(self.numbers("bounds"))
        numbers = checked_bounds(
            as_numbers([None if varies(b) else b for b in bounds], "bounds", transfer.mesh)
        )
        sides = (
            transfer.values(side, "bounds", tightest) if varies(side) else number
            for side, number, tightest in zip(
                bounds, numbers, (np.maximum, np.minimum), strict=True
            )
        )
        return CellBounds(*(transfer.domain.space.cells(values=side) for side in sides))

    def _constraints(self, transfer: Any, bounds: Any) -> dict[str, Any]:
        """Return the bounds and the Dirichlet conditions. At a node, one is two equal bounds."""
        conditions, domain = self.given["bcs"], transfer.domain
        weak = on_faces(conditions)
        boundary = {"boundary": transfer.boundary(weak)} if weak else {}
        if len(weak) == len(conditions):
            return {"bounds": bounds, **boundary}
        bound_ranges(domain, bounds)
        values = transfer.read(nodal_values(conditions, transfer.like_u()))
        inside = np.clip(values, *bounds)
        if domain.layout.max(np.any(np.abs(values - inside) > 1e-12 * np.abs(values))):
            raise ValueError("bcs prescribe a value beyond the bounds")
        sides = (np.where(np.isnan(values), side, inside) for side in bounds)
        return {"bounds": CellBounds(*sides), **boundary}

    def restoration(self, transfer: Transfer) -> Problem:
        """Return the problem of a restoration, whose weight may be yet to choose."""
        problem = self.fields(transfer)
        if "tau" in self.given:
            problem = problem.scaled(checked_weight(self.numbers("tau"), "tau"))
        return replace(problem, fidelity=self.given["fidelity"], operator=self.operator())

    def model(self, transfer: Transfer) -> Model:
        """Return the model of a restoration with a given weight."""
        return model_of(self.restoration(transfer))
