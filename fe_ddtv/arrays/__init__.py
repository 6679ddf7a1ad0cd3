"""A caller's arrays, in and out.

Pickled results refer to `fluxes` and `complex_field` by this module's name, so they stay here.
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
    p = field()
    components = []
    for axis, side in enumerate(owned):
        faces = (*owned[:axis], slice(max(side.start - 1, 0), side.stop), *owned[axis + 1 :])
        boundary = [(int(a == axis and side.start == 0), 0) for a in range(len(owned))]
        padded = np.pad(p[axis][(..., *faces)], [(0, 0), *boundary])
        components.append(shaped(padded, channel_axis))
    return tuple(components)


def as_complex(field: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return the complex values whose parts are neighbouring channels, along `axis`."""
    parts = np.moveaxis(field, axis, 0)
    values = np.empty(parts[::2].shape, np.result_type(field, np.complex64))
    values.real = parts[::2]
    values.imag = parts[1::2]
    return np.moveaxis(values, 0, axis)


def complex_field(field: Callable[[], np.ndarray]) -> np.ndarray:
    """Return the complex values of a face field."""
    return as_complex(field(), 1)
