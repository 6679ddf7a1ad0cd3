"""Many separate problems, the members of a batch, in one call."""

from .solve import Batch, is_batch

__all__ = ["Batch", "is_batch"]
