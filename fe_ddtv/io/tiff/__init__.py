"""TIFF through tifffile, with the axes and calibration of ImageJ and OME."""

from .reader import open_file
from .writer import write

__all__ = ["open_file", "write"]
