"""The ``ddtv_`` options."""

from .declarations import OPTIONS, Option
from .options import Options

__all__ = ["OPTIONS", "Option", "Options"]
