"""Total-variation problems on Firedrake Functions."""

from typing import Any

import numpy as np

from ..fidelities import ChanVese, Fidelity, Misfit
from ..parallel.communicator import Ranks
from ..parallel.errors import require_same
from ..regularisers import regulariser_of
from .conditions import conditions_of
from .elements import element_of
from .expressions import outline, require_values, varies
from .misfit import require_functional
from .spaces import mesh_of
from .statement import Statement


class TVProblem:
    """Minimise a fidelity plus `weight` times the total variation of `u`.

    Parameters
    ----------
    fidelity
        The data term, such as ``L2(f)``, ``L1(f, bounds=(0, 1))`` or ``Misfit(J)``.
    u
        The Function that takes the answer: a scalar, vector or tensor in DG0, CG1, CG2, CR1 or DG1.
    weight
        A number, a Constant, a scalar Function or UFL expression, or ``"auto"``; by default as
        on arrays. It may be changed between solves, as may the values of f.
    sigma
        As for `denoise`.
    tv
        By default the exact total variation of u. That is ``"anisotropic"`` for DG0, where it is
        ``abs(jump(u))*dS``, and ``"isotropic"`` for the others. DG0 on a pixel grid takes both.
    smoothing
        β in ``sqrt(|∇u|² + β)``, which then replaces ``|∇u|``.
    bcs
        A DirichletBC, or a list of them. They fix the nodes of CG and CR. For DG, the jump from u
        to the given value counts in the total variation.
    quadrature_degree
        That of the total variation's rule on cells that are not affine simplices. By default it is
        Firedrake's; 2 is 4 times cheaper on quadrilaterals, and 8 times on hexahedra.
    """

    def __init__(
        self,
        fidelity: Fidelity,
        u: Any,
        weight: Any = None,
        *,
        sigma: Any = None,
        tv: str | None = None,
        smoothing: Any = 0.0,
        bcs: Any = None,
        quadrature_degree: int | None = None,
    ) -> None:
        self.fidelity, self.u, self.weight, self.tv = fidelity, u, weight, tv
        self.sigma, self.smoothing = sigma, smoothing
        self.bcs, self.quadrature_degree = bcs, quadrature_degree
        self.tv = self._checked().given["tv"]

    def _statement(self, initial: Any = None) -> Statement:
        """Return what a solve is to read, having checked that all ranks agree on it."""
        given, comm = self._arguments(initial), Ranks(mesh_of(self.u).comm).comm
        require_same(comm, {name: outline(value) for name, value in given.items()})
        return self._checked(initial)

    def _arguments(self, initial: Any) -> dict[str, Any]:
        """Return all that a solve reads, by the names that the caller knows."""
        names = ("f", "J", "missing", "data_weight", "bounds", "means", "kernel", "boundary")
        given = {name: getattr(self.fidelity, name, None) for name in names}
        own = ("weight", "sigma", "tv", "smoothing", "quadrature_degree")
        given |= {name: getattr(self, name) for name in own}
        given |= {"bcs": conditions_of(self.bcs, self.u), "initial": initial}
        return {"fidelity": type(self.fidelity), **given}

    def _checked(self, initial: Any = None) -> Statement:
        fidelity, u = self.fidelity, self.u
        if not isinstance(fidelity, Fidelity):
            raise TypeError(f"expected a fidelity such as L2(f), not {type(fidelity).__name__}")
        self._element = element_of(u)[0]
        if not np.issubdtype(u.dat.dtype, np.float64):
            raise TypeError(f"u must hold float64 values, not {u.dat.dtype}")
        shape = self._check_data()
        if fidelity.missing is not None:
            self._check_coefficient(fidelity.missing, "missing", shape)
        sides = fidelity.bounds if isinstance(fidelity.bounds, list | tuple) else ()
        for name, value, allowed in [
            ("data_weight", fidelity.data_weight, shape),
            ("weight", self.weight, ()),
            *(("bounds", side, shape) for side in sides),
        ]:
            if varies(value):
                self._check_coefficient(value, name, allowed)
        if initial is not None:
            self._check_like_u(initial, "initial")
        given = self._arguments(initial)
        if self.quadrature_degree is not None and self.quadrature_degree not in range(2, 100):
            raise ValueError(f"quadrature_degree must be 2 or more, not {self.quadrature_degree!r}")
        statement = Statement(u, self._element, given)
        own = "anisotropic" if self._element == "DG0" else "isotropic"
        given["tv"] = own if self.tv is None else self.tv
        other = "isotropic" if self._element == "DG0" else "anisotropic"
        if statement.nodal and regulariser_of(given["tv"]) == regulariser_of(other):
            what = "DG0 with bcs" if self._element == "DG0" else self._element
            raise ValueError(f'{what} takes only its exact total variation, tv="{own}"')
        return statement

    def _check_data(self) -> tuple[int, ...]:
        """Check f or J, and return the shape of the data."""
        fidelity = self.fidelity
        if isinstance(fidelity, Misfit):
            require_functional(fidelity.J, self.u)
            if self.weight is None or isinstance(self.weight, str) or self.sigma is not None:
                raise ValueError("a Misfit has no automatic weight: give one, and no sigma")
            return self.u.ufl_shape
        if not isinstance(fidelity, ChanVese):
            self._check_like_u(fidelity.f, "f")
        elif self.u.ufl_shape:
            raise ValueError("u must be a scalar Function in a segmentation")
        else:
            self._check_coefficient(fidelity.f, "f", getattr(fidelity.f, "ufl_shape", ())[:1])
        if getattr(fidelity.f, "dat", None) is self.u.dat:
            raise ValueError("u and f are the same Function, so the solve would overwrite the data")
        return fidelity.f.ufl_shape

    def _check_like_u(self, value: Any, name: str) -> None:
        on_mesh = require_values(value, name, mesh_of(self.u), self._element == "DG0")
        if not on_mesh or value.ufl_shape != self.u.ufl_shape:
            raise ValueError(f"{name} and u must have the same mesh and the same shape")

    def _check_coefficient(self, value: Any, name: str, shape: tuple[int, ...]) -> None:
        on_mesh = require_values(value, name, mesh_of(self.u), self._element == "DG0")
        if not on_mesh or value.ufl_shape not in ((), shape):
            shapes = f"a scalar or of shape {shape}" if shape else "a scalar"
            raise ValueError(f"{name} must be on the mesh of u, and {shapes}")
        if getattr(value, "dat", None) is self.u.dat:
            raise ValueError(f"u and {name} are the same Function, which the solve would overwrite")
