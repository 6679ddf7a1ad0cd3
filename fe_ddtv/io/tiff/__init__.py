"""TIFF through tifffile, with the axes and calibration of ImageJ and OME."""

from .reader import open_file
from .writer import samples_held, write

__all__ = ["open_file", "samples_held", "write"]
