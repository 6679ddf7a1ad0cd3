"""The elements that u may be in, and the total variation of each as integrals in UFL."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import firedrake as fd
from tsfc.ufl_utils import compute_form_data

from .spaces import dg0_space, is_like, mesh_of, require_function, scalar_element

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry
    from firedrake.mesh import MeshGeometry
    from ufl import Form, Measure
    from ufl.core.expr import Expr

#: A part of the boundary as a DirichletBC names it: a name, a marker, or several of them.
SubDomain = str | int | Sequence[str | int]

_SUPPORTED = "DG0 or CG1 on any mesh, or CG2, CR1 or DG1 on intervals, triangles or tetrahedra"
# The quadrature rule whose points are the vertices.
_VERTICES: dict[str, str | int] = {"scheme": "KMV", "degree": 1}


def element_of(u: fd.Function, name: str = "u") -> tuple[str, WithGeometry]:
    """Return the name of a Function's element and its scalar space, or refuse the Function."""
    require_function(u, name, _SUPPORTED)
    mesh = mesh_of(u)
    space = dg0_space(mesh)
    if is_like(u, space):
        return "DG0", space
    variant = scalar_element(u).variant()
    for family, degree in _higher_elements(mesh):
        # Only these variants have values at points for dofs, or for CR a multiple of the values.
        nodal_variants = ("point", "integral") if family == "CR" else ("equispaced", "spectral")
        if variant is None or variant in nodal_variants:
            space = fd.FunctionSpace(mesh, family, degree, variant=variant)
            if is_like(u, space):
                return f"{family}{degree}", space
    raise ValueError(
        f"{name} must be in {_SUPPORTED}, in a space without symmetry or restriction, but its "
        f"element is {u.ufl_element()}; project it into one of those first"
    )


def _higher_elements(mesh: MeshGeometry) -> list[tuple[str, int]]:
    """Return the family and the degree of each element but DG0 that is supported on a mesh."""
    if not mesh.ufl_cell().is_simplex:
        return [("CG", 1)]
    if mesh.topological_dimension == 1:
        return [("CG", 1), ("CG", 2), ("DG", 1)]
    return [("CG", 1), ("CG", 2), ("CR", 1), ("DG", 1)]


def exact_tv(label: str) -> str:
    """Return the name of the regulariser that is the exact total variation on an element."""
    return "anisotropic" if label == "DG0" else "isotropic"


class Term(NamedTuple):
    """A part of the total variation: an integral over the cells, or over the faces.

    Attributes
    ----------
    points
        A scalar space with a dof for each quadrature point, and so for each group.
    shape
        The shape of the gradient or the jump of a scalar u.
    integral
        ``integral(a, q)`` is the form of a value `a` times a test function `q` of `points`.
    variation
        ``variation(u, q)`` is the form of the gradient or the jump of u times a `q` of that shape.
    """

    points: WithGeometry
    shape: tuple[int, ...]
    integral: Callable[[Expr, Expr], Form]
    variation: Callable[[Expr, Expr], Form]


def degree_of(form: Form) -> int:
    """Return the degree of the rule by which Firedrake assembles a form of one integral."""
    (integral,) = compute_form_data(form).integral_data[0].integrals
    return int(integral.metadata()["estimated_polynomial_degree"])


def cell_term(label: str, space: WithGeometry, degree: int | None) -> Term:
    """Return the integral of the gradient's norm, by a rule of `degree` if it is not exact."""
    mesh = space.mesh()
    if label == "CG2":
        points = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
        dx = fd.dx(**_VERTICES)
    elif mesh.is_piecewise_linear_simplex_domain():
        points = dg0_space(mesh)
        dx = fd.dx
    else:
        if degree is None:
            u = fd.Function(space)
            degree = degree_of((u**2 + fd.sqrt(fd.inner(fd.grad(u), fd.grad(u)))) * fd.dx)
        rule = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        points = fd.FunctionSpace(mesh, rule)
        dx = fd.dx(degree=degree)
    return Term(
        points,
        shape=(mesh.geometric_dimension,),
        integral=lambda a, q: a * q * dx,
        variation=lambda u, q: fd.inner(fd.grad(u), q) * dx,
    )


def face_term(label: str, space: WithGeometry) -> Term:
    """Return the integral of the jump's size, on inner faces and on the boundary."""
    mesh = space.mesh()
    if mesh.ufl_cell().cellname == "hexahedron":
        raise ValueError("bcs for DG0 need an extruded mesh if the cells are hexahedra")
    if label == "DG0" or mesh.topological_dimension == 1:
        points = fd.FunctionSpace(mesh, "HDiv Trace", 0)
        dS, ds = face_measures(mesh)
    else:
        points = fd.FunctionSpace(mesh, "HDiv Trace", 1, variant="equispaced")
        dS, ds = face_measures(mesh, **_VERTICES)
    return Term(
        points,
        shape=(),
        integral=lambda a, q: fd.avg(a) * q("+") * dS + a * q * ds,
        variation=lambda u, q: fd.jump(u) * q("+") * dS + u * q * ds,
    )


def face_measures(mesh: MeshGeometry, **rule: str | int) -> tuple[Measure, Measure]:
    """Return the measures of all inner faces and of the whole boundary, by a quadrature `rule`."""
    if not mesh.extruded:
        return fd.dS(**rule), fd.ds(**rule)
    inner = fd.dS_h(**rule) + fd.dS_v(**rule)
    if mesh.extruded_periodic:
        return inner, fd.ds_v(**rule)
    return inner, fd.ds_v(**rule) + fd.ds_t(**rule) + fd.ds_b(**rule)


def boundary_part(mesh: MeshGeometry, points: WithGeometry, sub_domain: SubDomain) -> list[Measure]:
    """Return the measures of a part of the boundary, by the quadrature rule of `points`."""
    rule = _VERTICES if points.ufl_element().embedded_superdegree else {}
    sides = fd.ds_v if mesh.extruded else fd.ds
    named = {"on_boundary": sides, "top": fd.ds_t, "bottom": fd.ds_b}
    parts = sub_domain if isinstance(sub_domain, list | tuple) else [sub_domain]
    return [named[part](**rule) if part in named else sides(part, **rule) for part in parts]
