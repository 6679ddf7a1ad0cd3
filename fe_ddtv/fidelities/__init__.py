"""The data terms: a class for each, and the `Term` in which a solver uses it."""

from ..options.parsing import chosen
from .base import Fidelity, Traits
from .chan_vese import ChanVese
from .l1 import L1
from .l2 import L2
from .misfit import Misfit
from .poisson import Poisson
from .term import NAMED, QUADRATIC, Term, proximal_points, term_of

__all__ = [
    "L1",
    "L2",
    "QUADRATIC",
    "ChanVese",
    "Fidelity",
    "Misfit",
    "Poisson",
    "Term",
    "Traits",
    "fidelity_class",
    "proximal_points",
    "term_of",
]


def fidelity_class(fidelity: str | type[Fidelity]) -> type[Fidelity]:
    """Return the class that a value of ``fidelity=`` stands for."""
    if isinstance(fidelity, str):
        return chosen("fidelity", fidelity, NAMED)
    if not isinstance(fidelity, type) or not issubclass(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be one of {', '.join(NAMED)} or a subclass of Fidelity, "
            f"not {fidelity!r}"
        )
    if issubclass(fidelity, ChanVese):
        raise ValueError("to segment an array use fe_ddtv.segment")
    if issubclass(fidelity, Misfit):
        raise ValueError("a Misfit needs a TVProblem")
    return fidelity
