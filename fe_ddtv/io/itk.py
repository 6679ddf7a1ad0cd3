"""NRRD, MetaImage, MRC and DICOM through SimpleITK."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from .picture import METRES, Encoding, FileError, Index, Picture, Whole, choose, note

_READERS = {
    "nrrd": "NrrdImageIO",
    "mha": "MetaImageIO",
    "mrc": "MRCImageIO",
    "dicom": "GDCMImageIO",
}


@contextmanager
def _reporting() -> Iterator[None]:
    """Keep ITK's warnings off the screen, and its source lines out of its errors."""
    sitk.ProcessObject.GlobalWarningDisplayOff()
    try:
        yield
    except RuntimeError as error:
        raise OSError(re.split(r"ERROR: (?:\w+\(0x\w+\): )?", str(error))[-1].strip()) from error


def open_file(path: Path, dataset: str | None, format: str) -> Picture:
    """Read the header. DICOM's samples are rescaled, to Hounsfield units for instance."""
    if path.is_dir():
        return _open_series(path, dataset)
    reader = sitk.ImageFileReader()
    reader.SetImageIO(_READERS[format])
    reader.SetFileName(str(path))
    with _reporting():
        reader.ReadImageInformation()
    dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    ndim, count = reader.GetDimension(), reader.GetNumberOfComponents()
    channels, spacing = (count,) * (count > 1), reader.GetSpacing()
    steps, origin = np.eye(max(ndim, 3)), np.zeros(3)
    steps[:ndim, :ndim] = np.reshape(reader.GetDirection(), (ndim, ndim)) * spacing
    origin[:ndim] = reader.GetOrigin()[:3]
    shape, axes = reader.GetSize()[::-1] + channels, "RTZYX"[-ndim:] + "S" * len(channels)
    keys = {key: reader.GetMetaData(key) for key in reader.GetMetaDataKeys()}
    own = [key for key in keys if not key.startswith(("ITK_", "NRRD_", "Modality", "MRCHeader"))]

    def decode() -> np.ndarray:
        with _reporting():
            return sitk.GetArrayFromImage(reader.Execute())

    return Picture(
        path,
        format,
        shape,
        Encoding(dtype, 1) if format == "dicom" else Encoding.usual(dtype),
        axes,
        Whole(decode),
        colour="rgb" if format == "dicom" and count == 3 else None,
        spacing=tuple(map(dict(zip("XYZ", spacing, strict=False)).get, axes)),
        unit="Å" if format == "mrc" else "mm",
        origin=origin,
        directions=tuple(map(dict(zip("XYZ", steps[:3].T, strict=False)).get, axes)),
        native={"reader": reader, "keys": keys},
        inherited=("the DICOM tags" if format == "dicom" else "the header's fields",) * bool(own),
        lost=_lost_of_mrc(path, math.prod(shape) * dtype.itemsize) if format == "mrc" else (),
    )


def _lost_of_mrc(path: Path, nbytes: int) -> tuple[str, ...]:
    """Check the length of an MRC file, which ITK does not, and name what ITK does not keep."""
    little = np.fromfile(path, "<u4", 56)
    extended, labels = (little if little[3] < 256 else little.byteswap())[[23, 55]]
    if path.stat().st_size < 1024 + int(extended) + nbytes:
        raise OSError("it ends before its last sample")
    return ("MRC's labels and extended header",) * bool(extended or labels > 1)


def _open_series(path: Path, dataset: str | None) -> Picture:
    """Read the headers of a folder of DICOM slices, in the order of their positions."""
    with _reporting():
        ids = sitk.ImageSeriesReader.GetGDCMSeriesIDs(str(path))
        series = [sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path), uid) for uid in ids]
    names = [str(number) for number in range(len(series))]
    files = series[choose(path, names, dataset, [(len(files),) for files in series])]
    slices: Sequence[Any] = [open_file(Path(file), None, "dicom") for file in files]
    first = slices[0]
    if len(slices) == 1:
        return first
    if any(other.shape != (1, *first.shape[1:]) for other in slices):
        raise FileError(f"the DICOM files in {path} are not single slices of one size")
    steps = np.diff([other.origin for other in slices], axis=0)
    step, lengths = steps.mean(axis=0), np.linalg.norm(steps, axis=1)
    if not lengths.min():
        raise FileError(
            f"the DICOM series in {path} has slices at one place; convert it with dcm2niix"
        )
    if lengths.max() > 1.05 * lengths.min():
        note(f"the slices in {path} are {lengths.min():g} to {lengths.max():g} mm apart")
    # Each slice has its own slope and intercept, and so its own type.
    dtype = np.result_type(*{other.encoding.dtype for other in slices})

    def load(index: Index) -> np.ndarray:
        chosen = (open_file(Path(file), None, "dicom") for file in files[index[0]])
        return np.concatenate([one.read((slice(1), *index[1:])) for one in chosen], dtype=dtype)

    return replace(
        first,
        path=path,
        shape=(len(slices), *first.shape[1:]),
        encoding=Encoding(dtype, 1),
        load=load,
        spacing=(float(np.linalg.norm(step)), *first.spacing[1:]),
        directions=(step, *first.directions[1:]),
        partial=True,
    )


def write(path: Path, picture: Picture, samples: np.ndarray) -> None:
    """Write a whole picture, whose channels are last."""
    native = np.ascontiguousarray(samples, samples.dtype.newbyteorder("="))
    image = sitk.GetImageFromArray(native, isVector="S" in picture.axes)
    ndim, unit = image.GetDimension(), "Å" if picture.format == "mrc" else "mm"
    scale = METRES[picture.unit] / METRES[unit] if picture.unit in METRES else 1.0
    if picture.native:
        for name in ("Origin", "Spacing", "Direction"):
            getattr(image, f"Set{name}")(getattr(picture.native["reader"], f"Get{name}")())
        for key, value in picture.native["keys"].items():
            image.SetMetaData(key, value)
    else:
        letters = picture.axes.replace("S", "")[::-1]
        image.SetSpacing([scale * (picture.step(axis) or 1 / scale) for axis in letters])
        if picture.origin is not None and letters.startswith("XYZ"):
            steps, origin = np.eye(ndim), np.zeros(ndim)
            steps[:3, :3] = np.transpose([picture.directions[picture.axes.index(a)] for a in "XYZ"])
            origin[:3] = scale * picture.origin
            image.SetDirection((steps / np.linalg.norm(steps, axis=0)).ravel().tolist())
            image.SetOrigin(origin.tolist())
    # ITK goes by the suffix, in lower case only.
    with _reporting():
        sitk.WriteImage(image, str(written := path.with_name(f"written.{picture.format}")))
    written.rename(path)
