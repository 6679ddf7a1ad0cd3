"""Blur kernels from the command line: by name, from an image, or from a table of numbers."""

from .loading import Corrections, load_kernel

__all__ = ["Corrections", "load_kernel"]
