"""Compiled loops on plain arrays. Nothing here imports from the rest of the package.

Cell fields have shape ``(channels, *shape)`` and face fields ``(ndim, channels, *shape)``, both
C-contiguous. Entry ``[a, c, i]`` of a face field is the flux from cell ``i`` to its successor along
axis ``a``, so the last layer along ``a`` lies on the boundary and is always zero.
"""
