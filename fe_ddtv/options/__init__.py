"""The ``ddtv_`` options."""

from .declarations import OPTIONS
from .options import Options

__all__ = ["OPTIONS", "Options"]
