"""NRRD, MetaImage, MRC and DICOM through SimpleITK."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from .picture import (
    METRES,
    Encoding,
    FileError,
    Index,
    Picture,
    Whole,
    choose,
    in_one_unit,
    listed,
    note,
    unit_name,
)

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

    unit: str | None
    unit, header = "Å" if format == "mrc" else "mm", b""
    lost: tuple[str, ...] = ()
    sizes = dict(zip("XYZ", spacing, strict=False))
    if format == "nrrd":
        units, last_is_time, lost = _nrrd_fields(path)
        axes = "T" + axes[1:] if last_is_time else axes
        sizes = {axis: size for axis, size in sizes.items() if axis in axes}
        if len(units) >= len(sizes):
            sizes, unit = in_one_unit(path, sizes, dict(zip(sizes, units, strict=False)))
    elif format == "mrc":
        header = _mrc_header(path, math.prod(shape) * dtype.itemsize)
    moves = {
        a: step / spacing[k] * sizes.get(a, 1)
        for k, (a, step) in enumerate(zip("XYZ", steps[:3].T[:ndim], strict=False))
    }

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
        spacing=tuple(map(sizes.get, axes)),
        unit=unit,
        origin=origin,
        directions=tuple(map(moves.get, axes)),
        native={"keys": {key: keys[key] for key in own}, "header": header, "dtype": dtype},
        inherited=("the DICOM tags" if format == "dicom" else "the header's fields",) * bool(own),
        lost=lost,
    )


def _nrrd_fields(path: Path) -> tuple[list[str | None], bool, tuple[str, ...]]:
    """Return what ITK passes over: the units, whether the last axis is time, and other fields."""
    with path.open("rb") as file:
        lines = [line.decode("latin-1").strip() for line in takewhile(bytes.strip, file)]
    fields = dict(line.split(": ", 1) for line in lines if ": " in line and ":=" not in line)
    units = re.findall(r'"([^"]+)"', fields.get("space units", fields.get("units", "")))
    names = {"measurement frame", "content", "labels", "thicknesses", "centerings", "sample units"}
    lost = listed("the fields", sorted(names & set(fields)))
    return [*map(unit_name, units)], fields.get("kinds", "").endswith("time"), lost


def _mrc_header(path: Path, nbytes: int) -> bytes:
    """Check the length of an MRC file, which ITK does not, and return all before its samples."""
    words = np.fromfile(path, "<u4", 24)
    length = 1024 + int((words if words[3] < 256 else words.byteswap())[23])
    if path.stat().st_size < length + nbytes:
        raise OSError("it ends before its last sample")
    return np.fromfile(path, np.uint8, length).tobytes()


def _write_mrc(path: Path, header: bytes, samples: np.ndarray) -> None:
    """Write samples behind the header that they came with, of which ITK would keep little."""
    order: Any = "<" if np.frombuffer(header, "<u4", 4)[3] < 256 else ">"
    words = np.frombuffer(bytearray(header[:1024]), f"{order}f4")
    words[[19, 20, 21, 54]] = samples.min(), samples.max(), samples.mean(), samples.std()
    with path.open("wb") as file:
        file.write(words.tobytes() + header[1024:])
        file.write(np.ascontiguousarray(samples, samples.dtype.newbyteorder(order)).data)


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
    if picture.native.get("header") and picture.native["dtype"] == samples.dtype:
        return _write_mrc(path, picture.native["header"], samples)
    native = np.ascontiguousarray(samples, samples.dtype.newbyteorder("="))
    image = sitk.GetImageFromArray(native, isVector="S" in picture.axes)
    for key, value in picture.native.get("keys", {}).items():
        image.SetMetaData(key, value)
    unit, letters = "Å" if picture.format == "mrc" else "mm", picture.axes.replace("S", "")[::-1]
    scale = METRES[picture.unit] / METRES[unit] if picture.unit in METRES else 1.0
    image.SetSpacing([scale * (picture.step(axis) or 1 / scale) for axis in letters])
    if picture.origin is not None:
        steps, origin, count = np.eye(len(letters)), np.zeros(len(letters)), min(len(letters), 3)
        for column, axis in enumerate(letters):
            if (step := picture.directions[picture.axes.index(axis)]) is not None:
                steps[:count, column] = step[:count] / (np.linalg.norm(step[:count]) or 1.0)
        origin[:count] = scale * picture.origin[:count]
        image.SetOrigin(origin.tolist())
        if abs(np.linalg.det(steps)) > 1e-6:
            image.SetDirection(steps.ravel().tolist())
    # ITK goes by the suffix, in lower case only.
    with _reporting():
        sitk.WriteImage(image, str(written := path.with_name(f"written.{picture.format}")))
    written.rename(path)
