"""The choice of the loop around an operator."""

from ...model.inverse.model import InverseModel
from ...options import Options
from ..auto import Auto
from ..base import Method
from ..dual_decomposition import DualDecomposition
from .douglas_rachford import DouglasRachford
from .forward_backward import Accelerated, ForwardBackward
from .primal_dual import PrimalDual
from .scaling import is_dark

LOOPS = {
    "douglas_rachford": DouglasRachford,
    "primal_dual": PrimalDual,
    "fista": Accelerated,
    "forward_backward": ForwardBackward,
}


def around(inner: type[Method], model: InverseModel, options: Options) -> type[Method]:
    """Return the loop of ``ddtv_outer`` with `inner` as its denoiser."""
    smooth = model.quadratic and model.box is None
    default = "primal_dual"
    if smooth and inner is DualDecomposition:
        default = "forward_backward"
    elif inner is Auto and _suits_douglas_rachford(model):
        default = "douglas_rachford"
    name = options.get("outer", default)
    loop = LOOPS[name]
    if issubclass(loop, ForwardBackward) and not smooth:
        raise ValueError(
            f"ddtv_outer {name} takes gradient steps, so it needs the L2 fidelity and no bounds; "
            "primal_dual can solve this problem"
        )
    if loop is DouglasRachford and not (model.A.has_resolvent and inner is Auto):
        raise ValueError(
            f"ddtv_outer {name} needs ddtv_type auto, one process, and a boundary that wraps, or "
            "else one that is reflecting or free and a kernel that is even along each axis; "
            "primal_dual can solve this problem"
        )
    return type(loop.__name__, (loop,), {"inner": inner})


def _suits_douglas_rachford(model: InverseModel) -> bool:
    """Tell whether the fidelity is about as curved everywhere, as that loop's solve assumes."""
    has_margins = model.domain.decomposition.margins is not None
    return model.A.has_resolvent and not (has_margins or is_dark(model))
