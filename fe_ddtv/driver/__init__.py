"""The one loop that checks, records and stops: for methods, blocks, misfits and inner solves."""

from .loop import Check, Driver, Stepper
from .monitors import Monitors
from .stall import Patience

__all__ = ["Check", "Driver", "Monitors", "Patience", "Stepper"]
