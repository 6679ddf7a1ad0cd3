"""Restore arrays. No mesh is built, and Firedrake is not needed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from . import arrays
from .domain import GridDomain
from .domain.layout import Layout
from .model import Model
from .parallel import collective
from .result import Result
from .solver import Solver


def denoise(
    image: Any,
    weight: float = 0.1,
    *,
    tv: str = "anisotropic",
    spacing: float | Sequence[float] | None = None,
    rtol: float | None = None,
    initial: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = "",
    comm: Any = None,
    out: Any = None,
) -> Result:
    """Minimise ½ ∫ (u - image)² + weight TV(u).

    Parameters
    ----------
    image
        A signal, image or volume: an array, or anything with a shape, a dtype and slicing. 8- and
        16-bit integers are divided by their type's maximum. It is never modified.
    weight
        More weight removes more noise, and more detail.
    tv
        ``"anisotropic"``, the exact total variation of a pixel image, or ``"isotropic"``.
    spacing
        A pixel's size, for all axes or for each.
    rtol
        The gap to reach, by default 1e-4.
    initial
        A first guess of u.
    solver_parameters, options_prefix
        The ``ddtv_`` options, and their prefix on the command line.
    comm
        MPI ranks that make this call together, each of which reads only its own block of `image`.
        Without it the call stays in its process.
    out
        Where to store u. With `comm` each rank writes only its own block, ``result.box``, and
        ``result.p`` covers that block; without `out`, every rank gets the whole of u and p.

    Returns
    -------
    Result
        Its `u` is float32 if `image` is, and otherwise float64.
    """
    ranks = Layout(comm).comm
    with collective(ranks):
        image = arrays.sliceable(image)
        shape = tuple(image.shape)
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"the image must have 1, 2 or 3 axes, but its shape is {shape}")
        spacing = arrays.checked_spacing(spacing, len(shape))
        if out is not None:
            arrays.check_output(out, shape)
        if initial is not None:
            initial = arrays.sliceable(initial, "initial")
            if tuple(initial.shape) != shape:
                raise ValueError(f"initial has shape {initial.shape}, but the image has {shape}")
        solver = Solver(solver_parameters, options_prefix, rtol)
    if ranks is not None and len(set(ranks.allgather((shape, image.dtype.str)))) > 1:
        raise ValueError("every rank must pass an image of the same shape and type")
    domain = GridDomain(shape, solver.options["subdomains"], spacing, 1, solver.halo, comm)
    model = Model(domain, arrays.read(domain, image), weight, tv)
    result = solver.solve(model, None if initial is None else arrays.read(domain, initial))

    u, result.box = result.u[(0, *domain.owned)], domain.box
    result._p = partial(arrays.fluxes, result._p, domain.owned)
    if out is not None:
        with collective(ranks):
            out[domain.box] = u
        result.u = out
    else:
        result.u = arrays.gather(domain, u, domain.box, shape)
        if ranks is not None:
            result.p = arrays.gather_fluxes(domain, result.p)
    return result
