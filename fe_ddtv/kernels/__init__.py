"""Loops on plain arrays, compiled on first use by `generator`. They know no particular model.

Cell fields have shape ``(channels, *cells)`` and face fields ``(components, channels, *faces)``,
both C-contiguous. A kernel checks no index, so its caller must check the shapes.
"""
