"""Total-variation problems on Firedrake Functions."""

from typing import Any

import numpy as np

from ..model import Model
from ..model.fidelity import ChanVese, Fidelity
from ..model.inverse.operators import Operator, operator_of
from ..parallel.communicator import Ranks
from ..parallel.errors import require_same
from ..problems.restoration import restoration_model
from ..problems.segmentation import Segmentation
from .expressions import as_numbers, in_cells, outline, require_cell_values, varies
from .spaces import mesh_of, require_dg0
from .transfer import Transfer


class TVProblem:
    """Minimise a fidelity plus `weight` times the total variation of `u`.

    Parameters
    ----------
    fidelity
        The data term, such as ``L2(f)``, ``L1(f, bounds=(0, 1))`` or ``ChanVese(f)``.
    u
        The DG0 Function, scalar or vector, that takes the answer.
    weight
        A number, a Constant, a scalar DG0 Function or UFL expression, or ``"auto"``; by default as
        on arrays. It may be changed between solves, as may the values of f.
    sigma
        The standard deviation of the noise for ``weight="auto"``. By default it is estimated.
    tv
        ``"anisotropic"``, which is ``abs(jump(u))*dS``, or ``"isotropic"``.
    smoothing
        β in ``sqrt(|∇u|² + β)``, which then replaces ``|∇u|``.
    """

    def __init__(
        self,
        fidelity: Fidelity,
        u: Any,
        weight: Any = None,
        *,
        sigma: Any = None,
        tv: str = "anisotropic",
        smoothing: Any = 0.0,
    ) -> None:
        self.fidelity, self.u, self.weight, self.tv = fidelity, u, weight, tv
        self.sigma, self.smoothing = sigma, smoothing
        self._check()

    def _check(self) -> None:
        fidelity = self.fidelity
        if not isinstance(fidelity, Fidelity):
            raise TypeError(f"expected a fidelity such as L2(f), not {type(fidelity).__name__}")
        require_dg0(self.u, "u")
        if not np.issubdtype(self.u.dat.dtype, np.float64):
            raise TypeError(f"u must hold float64 values, not {self.u.dat.dtype}")
        if not isinstance(fidelity, ChanVese):
            self._check_like_u(fidelity.f, "f")
        elif self.u.ufl_shape:
            raise ValueError("u must be a scalar Function in a segmentation")
        else:
            self._check_coefficient(fidelity.f, "f", getattr(fidelity.f, "ufl_shape", ())[:1])
        if getattr(fidelity.f, "dat", None) is self.u.dat:
            raise ValueError("u and f are the same Function, so the solve would overwrite the data")
        if fidelity.missing is not None:
            self._check_coefficient(fidelity.missing, "missing", fidelity.f.ufl_shape)
        if varies(fidelity.data_weight):
            self._check_coefficient(fidelity.data_weight, "data_weight", fidelity.f.ufl_shape)
        if varies(self.weight):
            self._check_coefficient(self.weight, "weight", ())

    def _check_like_u(self, value: Any, name: str) -> None:
        on_mesh = require_cell_values(value, name, mesh_of(self.u))
        if not on_mesh or value.ufl_shape != self.u.ufl_shape:
            raise ValueError(f"{name} and u must have the same mesh and the same shape")

    def _check_coefficient(self, value: Any, name: str, shape: tuple[int, ...]) -> None:
        on_mesh = require_cell_values(value, name, mesh_of(self.u))
        if not on_mesh or value.ufl_shape not in ((), shape):
            shapes = f"a scalar or of shape {shape}" if shape else "a scalar"
            raise ValueError(f"{name} must be on the mesh of u, and {shapes}")
        if getattr(value, "dat", None) is self.u.dat:
            raise ValueError(f"u and {name} are the same Function, which the solve would overwrite")

    def _arguments(self) -> dict[str, Any]:
        """Return all that a solve reads, by the names that the caller knows."""
        names = ("f", "missing", "data_weight", "bounds", "means", "kernel", "boundary")
        given = {name: getattr(self.fidelity, name, None) for name in names}
        given |= {name: getattr(self, name) for name in ("weight", "sigma", "tv", "smoothing")}
        return {"fidelity": type(self.fidelity), **given}

    def _require_same(self, **more: Any) -> None:
        named = {name: outline(value) for name, value in (self._arguments() | more).items()}
        require_same(Ranks(mesh_of(self.u).comm).comm, named)

    def _numbers(self, name: str) -> Any:
        return as_numbers(self._arguments()[name], name, mesh_of(self.u))

    def _fields(self, transfer: Transfer) -> dict[str, Any]:
        """Return the arguments that a `Model` and a `Segmentation` have in common."""
        given, fields = self._arguments(), {}
        for name in ("f", "missing", "data_weight", "weight"):
            value = given[name]
            if value is not None and (name in ("f", "missing") or varies(value)):
                fields[name] = transfer.read(in_cells(value, name, transfer.mesh))
            else:
                fields[name] = self._numbers(name)
        smoothing = self._numbers("smoothing")
        return {"domain": transfer.domain, "tv": self.tv, "smoothing": smoothing, **fields}

    def _model(self, transfer: Transfer) -> Model:
        more = {name: self._numbers(name) for name in ("bounds", "sigma")}
        more |= {"fidelity": type(self.fidelity), "operator": self._operator()}
        return restoration_model(**self._fields(transfer), **more)

    def _operator(self) -> Operator | None:
        kernel, boundary = self.fidelity.kernel, self.fidelity.boundary
        return None if kernel is None else operator_of(kernel, boundary)

    def _halo(self) -> int:
        """Return how many cells of its neighbours a rank must see for the blur."""
        return getattr(self._operator(), "halo", 1)

    def _segmentation(self, transfer: Transfer) -> Segmentation:
        default: Any = {"weight": ChanVese.default_weight} if self.weight is None else {}
        return Segmentation(**self._fields(transfer) | default)
