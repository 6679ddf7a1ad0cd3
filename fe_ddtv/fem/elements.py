"""The elements that u may be in, and the total variation of each as integrals in UFL."""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
from tsfc.ufl_utils import compute_form_data

from .spaces import dg0_space, is_like, mesh_of, require_function, scalar_element

_SUPPORTED = "DG0 or CG1 on any mesh, or CG2, CR1 or DG1 on intervals, triangles or tetrahedra"
_ON_SIMPLICES = {"CG2": ("CG", 2), "CR1": ("CR", 1), "DG1": ("DG", 1)}
# The rule whose points are the vertices.
_VERTICES = {"scheme": "KMV", "degree": 1}


def element_of(u: Any, name: str = "u") -> tuple[str, Any]:
    """Return the name of a Function's element and its scalar space, or refuse it."""
    require_function(u, name, _SUPPORTED)
    mesh, element = mesh_of(u), scalar_element(u)
    if is_like(u, space := dg0_space(mesh)):
        return "DG0", space
    candidates = {"CG1": ("CG", 1)} | (_ON_SIMPLICES if mesh.ufl_cell().is_simplex else {})
    for label, (family, degree) in candidates.items():
        # Only these variants have values at points for dofs, or for CR a multiple of them.
        variants = ("point", "integral") if family == "CR" else ("equispaced", "spectral")
        if element.variant() in (None, *variants) and (family, mesh.topological_dimension) != (
            "CR",
            1,
        ):
            space = fd.FunctionSpace(mesh, family, degree, variant=element.variant())
            if is_like(u, space):
                return label, space
    raise ValueError(
        f"{name} must be in {_SUPPORTED}, in a space without symmetry or restriction, but its "
        f"element is {u.ufl_element()}; project it into one of those first"
    )


class Term(NamedTuple):
    """A part of the total variation. Each dof of the scalar space `points` is a group.

    Attributes
    ----------
    integral
        ``integral(a, q)`` is the form of a value `a` times a test function `q` of `points`.
    variation
        ``variation(u, q)`` is that of the gradient or the jump of u, whose `shape` q has.
    """

    points: Any
    shape: tuple[int, ...]
    integral: Callable[[Any, Any], Any]
    variation: Callable[[Any, Any], Any]


def degree_of(form: Any) -> int:
    """Return the degree of the rule by which Firedrake assembles a form of one integral."""
    (integral,) = compute_form_data(form).integral_data[0].integrals
    return int(integral.metadata()["estimated_polynomial_degree"])


def cell_term(label: str, space: Any, degree: int | None) -> Term:
    """Return the integral of the gradient's norm, by a rule of `degree` if it is not exact."""
    mesh = space.mesh()
    if label == "CG2":
        points, dx = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced"), fd.dx(**_VERTICES)
    elif mesh.is_piecewise_linear_simplex_domain():
        points, dx = dg0_space(mesh), fd.dx
    else:
        if degree is None:
            u = fd.Function(space)
            degree = degree_of((u**2 + fd.sqrt(fd.inner(fd.grad(u), fd.grad(u)))) * fd.dx)
        rule = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        points, dx = fd.FunctionSpace(mesh, rule), fd.dx(degree=degree)
    shape = (mesh.geometric_dimension,)
    return Term(points, shape, lambda a, q: a * q * dx, lambda u, q: fd.inner(fd.grad(u), q) * dx)


def face_term(label: str, space: Any) -> Term:
    """Return the integral of the jump's size, on inner faces and on the boundary."""
    mesh = space.mesh()
    if mesh.ufl_cell().cellname == "hexahedron":
        raise ValueError("bcs for DG0 need an extruded mesh if the cells are hexahedra")
    if label == "DG0" or mesh.topological_dimension == 1:
        points, rule = fd.FunctionSpace(mesh, "HDiv Trace", 0), {}
    else:
        points, rule = fd.FunctionSpace(mesh, "HDiv Trace", 1, variant="equispaced"), _VERTICES
    inner, outer = face_measures(mesh, **rule)
    return Term(
        points,
        (),
        lambda a, q: fd.avg(a) * q("+") * inner + a * q * outer,
        lambda u, q: fd.jump(u) * q("+") * inner + u * q * outer,
    )


def face_measures(mesh: Any, **rule: Any) -> tuple[Any, Any]:
    """Return the measures of all inner faces and of the whole boundary."""
    if not mesh.extruded:
        return fd.dS(**rule), fd.ds(**rule)
    inner, sides = fd.dS_h(**rule) + fd.dS_v(**rule), fd.ds_v(**rule)
    return inner, sides if mesh.extruded_periodic else sides + fd.ds_t(**rule) + fd.ds_b(**rule)


def boundary_part(mesh: Any, points: Any, sub_domain: Any) -> list[Any]:
    """Return the measures of what a DirichletBC calls `sub_domain`, by the rule of `points`."""
    rule = _VERTICES if points.ufl_element().embedded_superdegree else {}
    sides = fd.ds_v if mesh.extruded else fd.ds
    named = {"on_boundary": sides, "top": fd.ds_t, "bottom": fd.ds_b}
    parts = sub_domain if isinstance(sub_domain, list | tuple) else [sub_domain]
    return [named[part](**rule) if part in named else sides(part, **rule) for part in parts]
