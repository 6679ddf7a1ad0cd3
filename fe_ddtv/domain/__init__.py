"""Where a problem lives: spaces, subdomains, interfaces, and their layout over ranks."""

from .base import Domain, Subdomain
from .grid.domain import GridDomain
from .grid.space import Grid
from .interface import Interface
from .jump import JumpOperator
from .objective import Objective, trailing
from .space import Space

__all__ = [
    "Domain",
    "Grid",
    "GridDomain",
    "Interface",
    "JumpOperator",
    "Objective",
    "Space",
    "Subdomain",
    "trailing",
]
