"""From the text of ``--kernel`` to the array that the solver takes."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..field import Field
from ..formats import format_named
from ..picture import FileError, note, size
from .axes import Kernels, from_picture, from_table
from .bead import centre_of, displacement, floor_share, without_floor
from .named import LARGEST, named_kernel
from .resampling import radius_for, resampled
from .sizes import given_scales, scales_from_files
from .table import read_table

# A bead that is cut out around its brightest cell is up to half a cell off centre.
_CENTRED = 0.55
# The share of a kernel's sum from which on a floor changes the result noticeably.
_NOTICEABLE = 0.02


class Corrections(NamedTuple):
    """What the flags ask to be done to a kernel from a file.

    Attributes
    ----------
    scale
        The size of the kernel's cells in cells of the image, or None to go by the files.
    centre
        Whether to move the bead to the centre.
    subtract_offset
        Whether to subtract the camera's offset.
    """

    scale: Sequence[float] | None = None
    centre: bool = False
    subtract_offset: bool = False


def load_kernel(
    text: str,
    spacing: Sequence[float],
    image: Field | None = None,
    corrections: Corrections | None = None,
) -> np.ndarray:
    """Return the kernel that ``--kernel`` means, on the image's cells and scaled to sum to 1.

    Parameters
    ----------
    text
        A name with its size, such as ``gaussian:1.5``, or a file.
    spacing
        That of the image. A name's size is in cells of the finest axis.
    image
        The image, whose channels, axes and cell sizes a file is fitted to.
    corrections
        By default there are none.

    Returns
    -------
    numpy.ndarray
        It has the image's spatial axes, and also its channel axis if each channel has a kernel.
    """
    path = Path(text)
    corrections = corrections or Corrections()
    if not path.exists() and (named := re.fullmatch(r"([A-Za-z]+)(?::(.*))?", text)):
        kernel = named_kernel(text, named[1].lower(), named[2] or "", spacing)
        if any(corrections):
            raise FileError(
                "--kernel-scale, --centre-kernel and --subtract-kernel-offset are for a kernel "
                f"from a file, not for {text}"
            )
        return kernel / kernel.sum()

    if path.is_dir() or format_named(path):
        kernels = from_picture(path, len(spacing), image)
    else:
        kernels = from_table(path, read_table(path), len(spacing))
    if not np.isfinite(kernels.values).all():
        raise FileError(f"the kernel {path} holds NaN or infinity")
    scales = _scales(path, kernels, image, corrections)
    channels = []
    for number, values in enumerate(kernels.values):
        name = f"the kernel {path}"
        if len(kernels.values) > 1:
            name = f"channel {number} of {name}"
        _check_sum(name, values, should_be_one=format_named(path) in (None, "npy"))
        channels.append(_corrected(name, values, scales, corrections))
    if image is None or image.channel_axis is None or len(channels) == 1:
        return channels[0]
    return np.stack(_in_one_shape(channels), image.channel_axis)


def _scales(
    path: Path, kernels: Kernels, image: Field | None, corrections: Corrections
) -> np.ndarray:
    """Return the size of the kernel's cells along each axis, in cells of the image."""
    shape = kernels.values.shape[1:]
    if corrections.scale is not None:
        return given_scales(path, corrections.scale, shape)
    if image is None or kernels.picture is None:
        return np.ones(len(shape))
    return scales_from_files(kernels.picture, kernels.axes, image)


def _check_sum(name: str, values: np.ndarray, should_be_one: bool) -> None:
    total = values.sum()
    if not np.isfinite(total):
        raise FileError(f"the sum of {name} overflows")
    if abs(total) <= 1e-12 * np.abs(values).sum():
        raise FileError(f"{name} sums to zero, so it is not a blur")
    if should_be_one and abs(total - 1) > 0.01:
        note(f"{name} ({size(values.shape)}) sums to {total:g}; it is scaled to sum to 1")


def _corrected(
    name: str, values: np.ndarray, scales: np.ndarray, corrections: Corrections
) -> np.ndarray:
    """Return one channel's kernel as the flags ask, and warn of what they should have asked."""
    values = values / values.sum()
    light = values
    if corrections.subtract_offset:
        light = without_floor(values)
        if not light.any():
            raise FileError(f"nothing of {name} is left after --subtract-kernel-offset")
        values = light / light.sum()
    elif (share := floor_share(values)) > _NOTICEABLE:
        light = without_floor(values)
        note(
            f"{name} lies on a floor that makes up {share:.0%} of its sum; if that is the camera's "
            "offset, give --subtract-kernel-offset"
        )

    origin = np.array(values.shape) // 2
    if corrections.centre:
        origin = centre_of(light, scales)
    elif (distance := displacement(light, scales)) > _CENTRED:
        note(
            f"{name} has its bead {distance:.1f} cells of the image off centre, which shifts the "
            "result; unless that is meant, give --centre-kernel"
        )

    if not corrections.centre and (scales == 1).all():
        return values
    radii = map(radius_for, values.shape, scales, origin, strict=True)
    if math.prod(2 * radius + 1 for radius in radii) > LARGEST:
        raise FileError(f"{name} is too large on the cells of the image")
    return resampled(values, scales, origin)


def _in_one_shape(kernels: list[np.ndarray]) -> list[np.ndarray]:
    """Pad kernels with zeros, so that their centres stay where convolution expects them."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = []
    for kernel in kernels:
        before = shape // 2 - np.array(kernel.shape) // 2
        after = shape - kernel.shape - before
        padded.append(np.pad(kernel, np.column_stack([before, after])))
    return padded
