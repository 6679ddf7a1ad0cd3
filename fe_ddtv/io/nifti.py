"""NIfTI through nibabel. The header, with both of its affines, passes through untouched."""

from pathlib import Path

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from .picture import FRAMES, METRES, Encoding, FileError, Picture, Whole, unit_name

# From NIfTI's coordinates to DICOM's, and back.
_LPS = np.diag([-1.0, -1.0, 1.0])


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    image = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.Nifti1Image):
        raise FileError(f"{path} holds no voxel grid")
    header = image.header
    stored = image.dataobj
    shape = tuple(int(n) for n in image.shape)
    slope = float(stored.slope)
    intercept = float(stored.inter)
    scaling = (slope, intercept)
    encoding = Encoding.usual(stored.dtype)
    if scaling != (1, 0):
        encoding = Encoding(stored.dtype, 1 / slope, intercept)
    zooms = [float(zoom) for zoom in header.get_zooms()[:3]]
    unit, _ = header.get_xyzt_units()
    unscaled = ArrayProxy(
        path, (shape, stored.dtype, stored.offset), mmap=False, keep_file_open=True
    )
    *directions, origin = (_LPS @ image.affine[:3]).T
    return Picture(
        path,
        "nifti",
        shape,
        encoding,
        "XYZTC??"[: len(shape)],
        Whole(stored.get_unscaled) if len(shape) < 4 else unscaled.__getitem__,
        spacing=(*zooms, *[None] * (len(shape) - 3)),
        unit=None if unit == "unknown" else unit_name(unit),
        origin=origin,
        directions=(*directions, None, None, None, None)[: len(shape)],
        native={"class": type(image), "header": header, "scaling": scaling},
    )


def write(path: Path, picture: Picture, samples: np.ndarray) -> None:
    """Write a whole picture."""
    if picture.native:
        image = picture.native["class"](samples, None, picture.native["header"])
        image.set_data_dtype(samples.dtype)
    else:
        image = _new_image(picture, samples)
    # With the scaling set, nibabel stores the samples as they are.
    if picture.encoding.is_usual:
        image.header.set_slope_inter(1, 0)
    else:
        image.header.set_slope_inter(*picture.native.get("scaling", (1, 0)))
    image.to_filename(path)


def _new_image(picture: Picture, samples: np.ndarray) -> nibabel.Nifti1Image:
    """Keep the order of the axes, and let the affine say which is which."""
    space = [axis for axis in picture.axes if axis in "ZYX"]
    # Time belongs on the fourth axis, and channels on the fifth.
    rest = samples.shape[len(space) :]
    if rest:
        if picture.axes[len(space)] not in FRAMES:
            rest = (1, *rest)
        volume = samples.shape[: len(space)] + (1,) * (3 - len(space))
        samples = samples.reshape(volume + rest)
    unit = picture.unit if picture.unit in ("µm", "mm", "m") else "mm"
    kind = nibabel.Nifti1Image if max(samples.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(samples, _affine(picture, space, unit), dtype=samples.dtype)
    if picture.unit in METRES:
        image.header.set_xyzt_units({"µm": "micron", "m": "meter"}.get(unit, unit))
    return image


def _affine(picture: Picture, space: list[str], unit: str) -> np.ndarray:
    """Return the map from indices along the axes `space` to NIfTI's coordinates, in `unit`."""
    steps = {axis: picture.step(axis, unit) or picture.step(axis) for axis in "XYZ"}
    finest = min(filter(None, steps.values()), default=1)
    affine = np.zeros((4, 4))
    affine[3, 3] = 1
    for column, axis in enumerate(space + [axis for axis in "YZ" if axis not in space]):
        affine["XYZ".index(axis), column] = steps[axis] or finest
    if picture.origin is not None:
        scale = METRES.get(str(picture.unit), 1e-3) / METRES[unit]
        for column, step in enumerate(picture.directions[: len(space)]):
            affine[:3, column] = scale * _LPS @ np.asarray(step)
        affine[:3, 3] = scale * _LPS @ picture.origin
    return affine
