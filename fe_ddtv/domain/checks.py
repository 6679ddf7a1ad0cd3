"""Refuse arrays that a kernel would read or write beyond their ends."""

from typing import cast

import numpy as np


def require_field(
    field: np.ndarray | None, shape: tuple[int, ...], name: str, written: bool = False
) -> None:
    """Refuse anything but None or a C-contiguous array of floats of this `shape`."""
    if field is None:
        return
    if not isinstance(field, np.ndarray) or field.dtype.char not in "fd":
        kind = getattr(field, "dtype", type(field).__name__)
        raise TypeError(f"{name} must be an array of float32 or float64, not {kind}")
    if field.shape != shape:
        raise ValueError(f"{name} has shape {field.shape}, but this space needs {shape}")
    if not field.flags.c_contiguous:
        raise ValueError(f"{name} must be C-contiguous")
    if written and not field.flags.writeable:
        raise ValueError(f"{name} is read-only")


def require_box(box: tuple[object, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return `box` if it is a slice for each axis, with both its ends within `shape`."""
    fits = len(box) == len(shape) and all(
        isinstance(side, slice)
        and side.step in (None, 1)
        and None not in (side.start, side.stop)
        and 0 <= side.start <= side.stop <= n
        for side, n in zip(box, shape, strict=True)
    )
    if not fits:
        raise ValueError(f"{box} is no box of cells within the shape {shape}")
    return cast(tuple[slice, ...], box)
