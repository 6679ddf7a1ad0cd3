"""How large a kernel's cells are, measured in the cells of the image."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..field import Field
from ..picture import METRES, FileError, Picture, note, size

#: For each spatial axis of the image, an axis of the kernel's file or None.
Axes = tuple[int | None, ...]

# Headers round, and sizes that agree this well give the same result.
_SAME = 0.01
# Beyond this factor a unit is wrong, or a size is a writer's default.
_IMPLAUSIBLE = 100
# Cameras and editors fill in so many dots per inch, whatever the picture shows.
_PRINT_RESOLUTIONS = (70, 601)
# Writers of these formats put 1 where they are told no size.
_ALWAYS_SIZED = ("nifti", "nrrd", "mha", "mrc", "dicom")


def given_scales(path: Path, given: Sequence[float], shape: tuple[int, ...]) -> np.ndarray:
    """Return the values of ``--kernel-scale`` for each axis of a kernel of this shape."""
    long = np.array(shape) > 1
    scales = np.ones(len(shape))
    if len(given) == len(shape):
        scales[long] = np.array(given)[long]
    elif len(given) in (1, long.sum()):
        scales[long] = given
    else:
        raise FileError(
            f"--kernel-scale has {len(given)} values, but the kernel {path} is {size(shape)}"
        )
    return scales


def scales_from_files(kernel: Picture, axes: Axes, image: Field) -> np.ndarray:
    """Return the size of the kernel's cells in those of the image, or 1 where that is unknown."""
    scales = np.nan_to_num(_ratios(kernel, axes, image), nan=1)
    scales[abs(scales - 1) <= _SAME] = 1
    doubted = _doubted(kernel, axes, image) & (scales != 1)
    if (abs(np.log(scales[~doubted])) > math.log(_IMPLAUSIBLE)).any():
        doubted = scales != 1
    own = _described(kernel, axes)
    shared = [theirs for theirs, axis in zip(image.space, axes, strict=True) if axis is not None]
    theirs = _described(image.picture, shared)
    sizes = f"the kernel {kernel.path} has cells of {own}, and the image of {theirs}"
    if doubted.any():
        flag = ",".join(f"{scale:.4g}" for scale in scales)
        note(
            f"{sizes}; a size that looks like a default or a wrong unit is ignored. If all are "
            f"true, give --kernel-scale {flag}"
        )
        scales[doubted] = 1
    if (scales != 1).any():
        note(f"{sizes}, so the kernel is resampled")
    return scales


def mismatch(kernel: Picture, axes: Axes, image: Field) -> float:
    """Return how much the cells differ with the kernel along `axes`, or infinity if unknown."""
    ratios = _ratios(kernel, axes, image)
    ratios = ratios[~np.isnan(ratios) & ~_doubted(kernel, axes, image)]
    # The variance, because a kernel that is finer along all axes alike fits as well.
    return float(np.log(ratios).var()) if ratios.size else math.inf


def _ratios(kernel: Picture, axes: Axes, image: Field) -> np.ndarray:
    """Return the kernel's cell sizes over the image's, with NaN where either is unknown."""
    own, own_unit = _steps(kernel, axes)
    theirs, their_unit = _steps(image.picture, image.space)
    if own_unit != their_unit or np.isnan(theirs).all():
        return np.full(len(axes), np.nan)
    # --spacing gives only proportions. It overrules a size without saying which is right.
    finest = np.nanargmin(theirs)
    proportions = np.array(image.spacing) / image.spacing[finest]
    overruled = abs(proportions * theirs[finest] / theirs - 1) > _SAME
    return np.where(overruled, np.nan, own / theirs)


def _steps(picture: Picture, axes: Sequence[int | None]) -> tuple[np.ndarray, str | None]:
    """Return the cell sizes along `axes` and their unit, which is the metre if possible."""
    steps = _stated(picture, axes)
    unit = _unit(picture)
    if unit in ("pixel", "px") or _is_for_print(picture):
        steps[:] = np.nan
    elif unit in METRES:
        return steps * METRES[unit], "m"
    elif unit is None and _is_all_ones(picture):
        steps[:] = np.nan
    return steps, unit


def _stated(picture: Picture, axes: Sequence[int | None]) -> np.ndarray:
    """Return the file's numbers for `axes`, with NaN where it has none."""
    spacing = picture.spacing
    steps = np.array([None if a is None or not spacing else spacing[a] for a in axes], float)
    return np.where((steps > 0) & (steps < np.inf), steps, np.nan)


def _unit(picture: Picture) -> str | None:
    # NIfTI without a unit is read as millimetres everywhere.
    return picture.unit or ("mm" if picture.format == "nifti" else None)


def _is_all_ones(picture: Picture) -> bool:
    return set(picture.spacing or ()) <= {1, None}


def _is_for_print(picture: Picture) -> bool:
    """Tell whether a picture's resolution is that of a screen or a printer, or a mere aspect."""
    if picture.format not in ("png", "jpeg", "bmp", "tiff"):
        return False
    is_calibrated = "imagej" in picture.native or "ome" in picture.native
    if is_calibrated and picture.unit != "inch":
        return False
    step = picture.step("X", "inch")
    if not step or _is_all_ones(picture):
        return True
    return _PRINT_RESOLUTIONS[0] <= 1 / step <= _PRINT_RESOLUTIONS[1]


def _doubted(kernel: Picture, axes: Axes, image: Field) -> np.ndarray:
    """Tell along which axes a size may be there only because a format needs one."""
    # Scans do have voxels of 1 mm, but a kernel mostly has them because nobody set any.
    states_unit = kernel.format == "nifti" and kernel.unit is not None
    if kernel.format in _ALWAYS_SIZED and _is_all_ones(kernel) and not states_unit:
        return np.ones(len(axes), bool)
    own = [axis is not None and kernel.axes[axis] in kernel.assumed for axis in axes]
    theirs = [image.picture.axes[axis] in image.picture.assumed for axis in image.space]
    return np.logical_or(own, theirs)


def _described(picture: Picture, axes: Sequence[int | None]) -> str:
    """Return cell sizes as people write them."""
    steps = _stated(picture, [axis for axis in axes if axis is not None])
    numbers = "x".join("?" if np.isnan(step) else f"{step:.4g}" for step in steps)
    return f"{numbers} {_unit(picture) or ''}".rstrip()
