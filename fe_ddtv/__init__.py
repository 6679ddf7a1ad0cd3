"""Total-variation restoration of images and finite-element fields by domain decomposition."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use: the solver takes a while to load, and Firedrake may be absent.
_HOMES = {
    "imaging": ["deblur", "denoise", "inpaint", "reconstruct", "segment"],
    "options": ["Option"],
    "total_variation": ["TotalVariation"],
    "fidelities": ["ChanVese", "Fidelity", "L1", "L2", "Misfit", "Poisson"],
    "result": [
        "ConvergenceError",
        "ConvergenceWarning",
        "MisfitRecord",
        "Noise",
        "Record",
        "Result",
        "Trial",
    ],
    "domain": ["Domain", "GridDomain", "JumpOperator", "Space", "Subdomain"],
    "local": ["LocalProblem", "LocalSolveError", "LocalSolver"],
    "methods": ["DecompositionMethod", "Method"],
}
_FIREDRAKE_NAMES = ["PixelMesh", "TVProblem", "TVSolver", "to_array", "to_function"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

# The Firedrake names are left out, so that `from fe_ddtv import *` works without Firedrake.
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in _HOME_OF:
        home = _HOME_OF[name]
    elif name in _FIREDRAKE_NAMES:
        home = "fem"
    else:
        raise AttributeError(f"module 'fe_ddtv' has no attribute {name!r}")
    return getattr(import_module(f"fe_ddtv.{home}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_FIREDRAKE_NAMES, "__version__"])
