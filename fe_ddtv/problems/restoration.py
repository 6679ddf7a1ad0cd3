"""From a caller's arguments to a `Solver` and a `Model`, for arrays and Functions alike."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..domain import Domain, GridDomain
from ..model import Model, SeparableModel
from ..model.checks import checked_weight, finite_range
from ..model.fidelity import L2, Fidelity, default_weight
from ..parallel import collective
from ..parallel.errors import require_same
from ..solver import Solver
from ..solver.solver import callers_level
from .weight import weight_on_grid, weight_on_mesh

if TYPE_CHECKING:
    from ..model.inverse.operators import Operator

# These change nothing that another rank takes part in.
_EACH_RANKS_OWN = ("threads", "monitor", "converged_reason")


def common_solver(
    comm: Any, parameters: Mapping[str, Any] | None, prefix: str | None, rtol: float | None = None
) -> Solver:
    """Return a `Solver` with the same options on every rank of `comm`, or raise on all."""
    with collective(comm):
        solver = Solver(parameters, prefix, rtol)
    options = solver.options
    ours = {f"ddtv_{k}": value for k, value in options._given.items() if k not in _EACH_RANKS_OWN}
    require_same(comm, ours | options.petsc.parallel_values())
    return solver


def restoration_model(
    domain: Domain,
    f: np.ndarray,
    weight: Any,
    tv: str,
    *,
    sigma: Any = None,
    operator: Operator | None = None,
    fidelity: type[Fidelity] = L2,
    **data: Any,
) -> Model:
    """Return the model, with a weight of None or ``"auto"`` made a number.

    The other arguments are those of `SeparableModel` and `InverseModel`.
    """
    uneven = data.get("missing") is not None or data.get("data_weight") is not None
    denoising = fidelity is L2 and operator is None and not uneven
    if weight is None and (denoising or sigma is not None):
        weight = "auto"
    if isinstance(weight, str) and weight == "auto":
        if not denoising:
            raise ValueError(
                'weight="auto" and sigma are for L2 denoising without a mask, a data weight or a '
                "blur; give the weight as a number, or leave it out for this model's default"
            )
        weight = _automatic(domain, f, tv, sigma, data.get("mass"))
    elif sigma is not None:
        raise ValueError('sigma only serves weight="auto", so give either a weight or sigma')
    elif weight is None:
        weight = default_weight(fidelity, data.get("missing") is not None, operator is not None)
    if operator is None:
        return separable_model(domain, f, weight, tv, fidelity=fidelity, **data)
    if not isinstance(domain, GridDomain):
        raise ValueError(
            "deblurring needs a grid of pixels, as PixelMesh makes, and DG0 without bcs"
        )
    if checked_weight(data.pop("smoothing", 0.0), "smoothing"):
        raise ValueError("deblurring does not take a smoothing")
    from ..model.inverse.model import InverseModel

    model = InverseModel(operator, domain, f, weight, tv, fidelity=fidelity, **data)
    if model.quadratic and model.blurred is not model.f:
        warnings.warn(
            "the data has isolated outliers, which L2 deblurring spreads over the image; use the "
            "L1 fidelity, or give them a data_weight of 0",
            stacklevel=callers_level(),
        )
    return model


def separable_model(domain: Domain, *arguments: Any, **more: Any) -> SeparableModel:
    """Return the `SeparableModel` of the kind that the domain needs."""
    if domain.space.monotone:
        return SeparableModel(domain, *arguments, **more)
    from ..model.nodal import NodalModel

    return NodalModel(cast(Any, domain), *arguments, **more)


def _automatic(domain: Domain, f: np.ndarray, tv: str, sigma: Any, mass: Any) -> float:
    low, high = finite_range(domain, f)
    if sigma is not None:
        if np.ndim(sigma):
            raise TypeError(f"sigma must be one number, not {sigma!r}")
        sigma = checked_weight(sigma, "sigma")
        if sigma > 10 * (high - low) > 0:
            raise ValueError(
                f"sigma is {sigma:g}, but the data only spans {high - low:g}; 8- and 16-bit "
                "samples count from 0 to 1"
            )
    if low == high:
        return 0.0
    if isinstance(domain, GridDomain):
        weight = weight_on_grid(domain, f, tv == "isotropic", sigma)
    else:
        weight = weight_on_mesh(domain, f, tv == "isotropic", sigma, mass)
    # Ranks whose libraries round differently must still solve one problem.
    return domain.layout.max(weight)
