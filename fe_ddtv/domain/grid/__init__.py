"""Grids of pixels."""
