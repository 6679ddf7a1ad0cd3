"""Say what is wrong with a caller's arrays, without reading them."""

import operator
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .types import Sliceable, Writable


def sliceable(values: object, name: str = "the image", pairs: bool = False) -> Sliceable:
    """Return `values` as something with a shape, a real dtype and slicing; read nothing of it."""
    lazy = hasattr(values, "shape") and isinstance(getattr(values, "dtype", None), np.dtype)
    image = cast(Sliceable, values) if lazy else np.asanyarray(values)
    require_real(image, name, pairs)
    if 0 in image.shape:
        raise ValueError(f"{name} is empty: its shape is {tuple(image.shape)}")
    return image


def require_real(array: Sliceable, name: str, pairs: bool = False) -> None:
    """Refuse an array of anything but real numbers, or with `pairs` also complex ones."""
    if array.dtype.kind not in ("buifc" if pairs else "buif"):
        numbers = "real or complex" if pairs else "real"
        raise TypeError(f"{name} must hold {numbers} numbers, not {array.dtype}")


def checked_spacing(spacing: ArrayLike | None, ndim: int) -> tuple[float, ...]:
    """Return a positive cell size per axis."""
    if spacing is None:
        return (1.0,) * ndim
    try:
        sizes = np.broadcast_to(np.asarray(spacing, float), (ndim,))
    except TypeError, ValueError:
        raise ValueError(f"spacing must be a number or {ndim} numbers, not {spacing!r}") from None
    if not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise ValueError(f"spacing must be positive and finite, but is {spacing!r}")
    return tuple(sizes.tolist())


def checked_axis(channel_axis: int | None, shape: tuple[int, ...], most: int = 4) -> int | None:
    """Return the channel axis as a non-negative number, if 1 to `most` other axes remain."""
    ndim = len(shape)
    if channel_axis is not None:
        if isinstance(channel_axis, bool) or not isinstance(channel_axis, int | np.integer):
            raise TypeError(f"channel_axis must be a whole number or None, not {channel_axis!r}")
        if not -ndim <= channel_axis < ndim:
            raise ValueError(f"channel_axis is {channel_axis}, but the image has shape {shape}")
    spatial_axes = ndim if channel_axis is None else ndim - 1
    if not 1 <= spatial_axes <= most:
        raise ValueError(
            f"the image must have 1 to {most} axes, besides any channel_axis; its shape is {shape}"
        )
    return None if channel_axis is None else int(channel_axis) % ndim


def check_output(out: Writable, shape: tuple[int, ...], pairs: bool = False) -> None:
    """Refuse, before the solve, an `out` that cannot take the answer."""
    if not hasattr(out, "shape") or not hasattr(out, "__setitem__"):
        raise TypeError(f"out must be an array, not {type(out).__name__}")
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}, but the answer has shape {shape}")
    dtype = np.dtype(getattr(out, "dtype", float))
    if dtype.kind != ("c" if pairs else "f"):
        kind = "complex" if pairs else "floating-point"
        raise TypeError(f"out must hold {kind} numbers, not {dtype}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only")


def checked_axes(axes: int | Sequence[int], channel_axis: int | None, ndim: int) -> tuple[int, ...]:
    """Return the differenced axes as non-negative numbers, in the order given."""
    try:
        given = [operator.index(axis) for axis in np.atleast_1d(axes)]
    except TypeError:
        raise TypeError(f"axes must be whole numbers, not {axes!r}") from None
    found = tuple(axis % ndim for axis in given)
    if not all(-ndim <= axis < ndim for axis in given):
        raise ValueError(f"axes is {axes!r}, but the image has {ndim} axes")
    if not 1 <= len(found) <= 4 or len({*found, channel_axis}) <= len(found):
        raise ValueError(
            f"axes must be 1 to 4 different axes, without the channel_axis: not {axes!r}"
        )
    return found


def checked_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """Return the shape of an image as positive numbers."""
    try:
        sizes = tuple(map(operator.index, np.atleast_1d(shape)))
    except TypeError:
        raise TypeError(f"the shape must be whole numbers, not {shape!r:.80}") from None
    if min(sizes, default=0) < 1:
        raise ValueError(f"the shape must be positive numbers, not {shape!r}")
    return sizes
