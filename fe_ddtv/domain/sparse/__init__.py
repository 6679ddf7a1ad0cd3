"""The spaces of any sparse operator K: in NumPy as the definition, and compiled."""

from .compiled import CompiledSpace
from .reference import SparseSpace

__all__ = ["CompiledSpace", "SparseSpace"]
