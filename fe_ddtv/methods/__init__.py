"""The methods, one to a file."""

from ..options.parsing import load_class
from .base import DecompositionMethod, Method

__all__ = ["METHODS", "DecompositionMethod", "Method", "method_class"]

#: The values of ``ddtv_type``. A class is imported only when it is chosen.
METHODS = {
    name: f"fe_ddtv.methods.{path}"
    for name, path in {
        "auto": "auto.Auto",
        "chambolle_pock": "whole_domain.WholeChambollePock",
        "fista": "whole_domain.WholeFista",
        "forward_backward": "whole_domain.WholeForwardBackward",
        "chambolle": "whole_domain.WholeChambolle",
        "dual_schwarz": "dual_schwarz.DualSchwarz",
        "fast_block_jacobi": "fast_block_jacobi.FastBlockJacobi",
        "dual_decomposition": "dual_decomposition.DualDecomposition",
        "tao": "undecomposed.WholeTao",
        "snes": "undecomposed.WholeSnes",
        "semismooth_newton": "undecomposed.WholeSemismoothNewton",
        "primal_substructuring": "primal_substructuring.PrimalSubstructuring",
        "primal_dual_substructuring": "primal_dual_substructuring.PrimalDualSubstructuring",
        "plad": "alternating_directions.WholePlad",
        "split_bregman": "alternating_directions.WholeSplitBregman",
        "primal_schwarz": "primal_schwarz.PrimalSchwarz",
        "stitching": "stitching.Stitching",
        "bregman": "bregman.Bregman",
        "two_level": "two_level.TwoLevel",
        "lagged_diffusivity": "lagged_diffusivity.WholeLaggedDiffusivity",
    }.items()
}


def method_class(name: str | type) -> type[Method]:
    """Return the class that a value of ``ddtv_type`` names."""
    return load_class(name, METHODS, Method, "ddtv_type")
