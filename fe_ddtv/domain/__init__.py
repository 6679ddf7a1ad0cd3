"""Where a problem lives: spaces, subdomains, interfaces, and their layout over ranks."""

from .base import Domain, Subdomain
from .blocks import GridDomain
from .grid import Grid
from .interface import Interface, JumpOperator
from .space import Objective, Space

__all__ = [
    "Domain",
    "Grid",
    "GridDomain",
    "Interface",
    "JumpOperator",
    "Objective",
    "Space",
    "Subdomain",
]
