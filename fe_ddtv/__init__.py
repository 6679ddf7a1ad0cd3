"""Total-variation restoration of images and finite-element fields by domain decomposition."""

__version__ = "0.1.0"
