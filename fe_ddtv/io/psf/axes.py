"""Which axes of a kernel's file are channels, and along which of the image's the others lie."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..field import Field
from ..picture import FileError, Picture, note, size
from ..slices import open_picture
from .named import LARGEST
from .sizes import Axes, mismatch

# tifffile labels a stack for ImageJ as channels by default. More than these are likelier depth.
_MOST_CHANNELS = 4


class Kernels(NamedTuple):
    """The content of a kernel's file.

    Attributes
    ----------
    values
        One kernel for all channels or one for each, along a first axis. The image's spatial axes
        follow.
    picture
        The file, unless it is a table.
    axes
        The picture's axis along each spatial axis of the image, or None where the kernel is flat.
    """

    values: np.ndarray
    picture: Picture | None = None
    axes: Axes = ()


def from_table(path: Path, table: np.ndarray, ndim: int) -> Kernels:
    """Return a table as the kernel of an image with `ndim` spatial axes."""
    axes = _by_position(path, table.shape, [0, 1], ndim)
    return Kernels(_arranged(table[None], [0, 1], axes))


def from_picture(path: Path, ndim: int, image: Field | None) -> Kernels:
    """Read the kernels of an image with `ndim` spatial axes."""
    picture = open_picture(path)
    if math.prod(picture.shape) > LARGEST:
        raise FileError(f"the kernel {path} ({size(picture.shape)}) is too large")
    field = Field(replace(picture, spacing=None), _channel_axis(picture, ndim, image))
    if field.frames:
        note(f"the kernel {path} has several frames, of which only the first is used")
    values = np.moveaxis(field.cells(...), -1, 0)
    # Programs often save grey as equal colours.
    if (values == values[:1]).all() and "S" in picture.axes:
        values = values[:1]
    if len(values) not in (1, _channels(image)):
        raise FileError(
            f"the kernel {path} ({size(picture.shape)}) has {len(values)} channels, but the image "
            f"has {_channels(image)}: a kernel needs one channel for all, or one for each"
        )

    axes = _by_position(path, field.grid, field.space, ndim)
    if image is not None:
        axes = _by_name_if_likelier(picture, values, field.space, axes, image)
    flat = tuple(None if axis is None or picture.shape[axis] == 1 else axis for axis in axes)
    return Kernels(_arranged(values, field.space, axes), picture, flat)


def _channels(image: Field | None) -> int:
    return 1 if image is None or image.channel_axis is None else image.shape[image.channel_axis]


def _channel_axis(picture: Picture, ndim: int, image: Field | None) -> int | str:
    """Return the axis of a kernel's channels, as `Field` takes it."""
    letters = picture.axes
    long = [axis for axis, length in enumerate(picture.shape) if length > 1]
    if "S" in letters:
        return letters.index("S")
    if "C" in letters and letters.index("C") in long:
        axis = letters.index("C")
        count = picture.shape[axis]
        if count == _channels(image) or len(long) > ndim:
            return axis
        # The user has declared the image's own channels to be space.
        if image is not None and "C" in _letters(image):
            return "none"
        if count <= _MOST_CHANNELS:
            return axis
        note(f"the {count} channels of the kernel {picture.path} are taken for its depth")
        return "none"
    if image is None or image.channel_axis is None or len(letters) != image.ndim:
        return "none"
    # As in the library, an array with all axes of the image has its channels where the image has.
    axis = image.channel_axis
    fits = picture.shape[axis] == _channels(image)
    is_needed = len(long) > ndim
    if letters[axis] == "?" and is_needed:
        return axis
    return axis if fits and is_needed and letters[axis] not in "YX" else "none"


def _letters(image: Field) -> str:
    return "".join(image.picture.axes[axis] for axis in image.space)


def _by_position(path: Path, shape: tuple[int, ...], space: list[int], ndim: int) -> Axes:
    """Lay a kernel's axes, which are `space` and have this `shape`, along the image's last ones."""
    surplus = max(len(space) - ndim, 0)
    flat = [axis for axis, length in zip(space, shape, strict=True) if length == 1]
    if len(flat) < surplus:
        raise FileError(f"the kernel {path} ({size(shape)}) has more axes than the image")
    kept = [axis for axis in space if axis not in flat[:surplus]]
    return (None,) * (ndim - len(kept)) + tuple(kept)


def _by_name_if_likelier(
    picture: Picture, values: np.ndarray, space: list[int], stored: Axes, image: Field
) -> Axes:
    """Choose between the `stored` order and that of the axes' names. NIfTI has X first."""
    own = {picture.axes[axis]: axis for axis in stored if axis is not None}
    letters = _letters(image)
    if not set(own) <= set(letters) <= set("ZYX"):
        return stored
    named = tuple(own.get(letter) for letter in letters)
    if named == stored:
        return stored
    orders = f"the kernel {picture.path} has the axes {''.join(own)}, and the image {letters}"
    is_same = np.array_equal(_arranged(values, space, named), _arranged(values, space, stored))
    # Names are often only a format's convention, so the cell sizes must bear them out.
    by_name = mismatch(picture, named, image)
    if by_name < math.inf and by_name <= mismatch(picture, stored, image) + 1e-3:
        if not is_same:
            note(f"{orders}; they are matched by name")
        return named
    if not is_same:
        note(f"{orders}; the kernel is laid along the image's last axes as it is stored")
    return stored


def _arranged(values: np.ndarray, space: list[int], axes: Axes) -> np.ndarray:
    """Turn `values`, which has channels and then the axes `space`, to channels and then `axes`."""
    used = [1 + space.index(axis) for axis in axes if axis is not None]
    turned = np.moveaxis(values, used, range(1, 1 + len(used)))
    lengths = [1 if axis is None else values.shape[1 + space.index(axis)] for axis in axes]
    return np.ascontiguousarray(turned).reshape(len(values), *lengths)
