"""A caller's arrays, in and out.

Pickled results refer to `fluxes` by this module's name, so it stays here.
"""

from collections.abc import Callable

import numpy as np


def shaped(field: np.ndarray, axis: int | None) -> np.ndarray:
    """Return a view of a field with its channels at `axis`, or without any."""
    return field[0] if axis is None else np.moveaxis(field, 0, axis)


def fluxes(
    field: Callable[[], np.ndarray], owned: tuple[slice, ...], channel_axis: int | None
) -> tuple[np.ndarray, ...]:
    """Return, per axis, the fluxes of a face field on all faces of the cells `owned`."""
    p, components = field(), []
    for axis, side in enumerate(owned):
        faces = (*owned[:axis], slice(max(side.start - 1, 0), side.stop), *owned[axis + 1 :])
        boundary = [(int(a == axis and side.start == 0), 0) for a in range(len(owned))]
        padded = np.pad(p[axis][(..., *faces)], [(0, 0), *boundary])
        components.append(shaped(padded, channel_axis))
    return tuple(components)
