"""NRRD, MetaImage, MRC and DICOM through SimpleITK."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Literal, NamedTuple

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
# The keys that ITK makes up, or that it works out anew when it writes.
_ITK_KEYS = ("ITK_", "NRRD_", "Modality", "MRCHeader")
# The fields of NRRD that no output keeps.
_NRRD_LOST = {"measurement frame", "content", "labels", "thicknesses", "centerings", "sample units"}
# An MRC header has this many bytes, in words of four. Some words have these meanings.
_MRC_HEADER = 1024
_MRC_MODE = 3
_MRC_EXTENDED_LENGTH = 23
_MRC_STATISTICS = [19, 20, 21, 54]  # minimum, maximum, mean, standard deviation


class _NrrdFields(NamedTuple):
    """What ITK passes over in an NRRD header."""

    units: list[str | None]
    last_is_time: bool
    lost: tuple[str, ...]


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
    components = reader.GetNumberOfComponents()
    shape = reader.GetSize()[::-1]
    axes = "RTZYX"[-reader.GetDimension() :]
    if components > 1:
        shape += (components,)
        axes += "S"
    keys = {
        key: reader.GetMetaData(key)
        for key in reader.GetMetaDataKeys()
        if not key.startswith(_ITK_KEYS)
    }
    inherited: tuple[str, ...] = ()
    if keys:
        inherited = ("the DICOM tags" if format == "dicom" else "the header's fields",)

    unit: str | None = _unit_of(format)
    header = b""
    lost: tuple[str, ...] = ()
    sizes = dict(zip("XYZ", reader.GetSpacing(), strict=False))
    if format == "nrrd":
        units, last_is_time, lost = _nrrd_fields(path)
        if last_is_time:
            axes = "T" + axes[1:]
        sizes = {axis: size for axis, size in sizes.items() if axis in axes}
        if len(units) >= len(sizes):
            sizes, unit = in_one_unit(path, sizes, dict(zip(sizes, units, strict=False)))
    elif format == "mrc":
        header = _mrc_header(path, math.prod(shape) * dtype.itemsize)
    origin, moves = _geometry(reader, sizes)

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
        colour="rgb" if format == "dicom" and components == 3 else None,
        spacing=tuple(map(sizes.get, axes)),
        unit=unit,
        origin=origin,
        directions=tuple(map(moves.get, axes)),
        native={"keys": keys, "header": header, "dtype": dtype},
        inherited=inherited,
        lost=lost,
    )


def _unit_of(format: str) -> str:
    """Return the unit in which ITK reads and writes a format's lengths."""
    return "Å" if format == "mrc" else "mm"


def _geometry(
    reader: sitk.ImageFileReader, sizes: dict[str, float]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the origin, and by axis the step from a cell to the next, with these cell `sizes`."""
    ndim = reader.GetDimension()
    spacing = reader.GetSpacing()
    origin = np.zeros(3)
    origin[:ndim] = reader.GetOrigin()[:3]
    steps = np.eye(max(ndim, 3))
    steps[:ndim, :ndim] = np.reshape(reader.GetDirection(), (ndim, ndim)) * spacing
    moves = {
        axis: steps[:3, column] / spacing[column] * sizes.get(axis, 1)
        for column, axis in enumerate("XYZ"[:ndim])
    }
    return origin, moves


def _nrrd_fields(path: Path) -> _NrrdFields:
    """Read the text of an NRRD header, which ends at the first empty line."""
    with path.open("rb") as file:
        lines = [line.decode("latin-1").strip() for line in takewhile(bytes.strip, file)]
    fields = dict(line.split(": ", 1) for line in lines if ": " in line and ":=" not in line)
    units = re.findall(r'"([^"]+)"', fields.get("space units", fields.get("units", "")))
    return _NrrdFields(
        units=[unit_name(unit) for unit in units],
        last_is_time=fields.get("kinds", "").endswith("time"),
        lost=listed("the fields", sorted(_NRRD_LOST & set(fields))),
    )


def _mrc_byteorder(words: np.ndarray) -> Literal["<", ">"]:
    """Return the byte order of a header that was read as little-endian. Its mode is below 256."""
    return "<" if words[_MRC_MODE] < 256 else ">"


def _mrc_header(path: Path, nbytes: int) -> bytes:
    """Check the length of an MRC file, which ITK does not, and return all before its samples."""
    words = np.fromfile(path, "<u4", _MRC_EXTENDED_LENGTH + 1)
    if _mrc_byteorder(words) == ">":
        words = words.byteswap()
    length = _MRC_HEADER + int(words[_MRC_EXTENDED_LENGTH])
    if path.stat().st_size < length + nbytes:
        raise OSError("it ends before its last sample")
    return np.fromfile(path, np.uint8, length).tobytes()


def _write_mrc(path: Path, header: bytes, samples: np.ndarray) -> None:
    """Write samples behind the header that they came with, of which ITK would keep little."""
    order = _mrc_byteorder(np.frombuffer(header, "<u4", _MRC_MODE + 1))
    words = np.frombuffer(bytearray(header[:_MRC_HEADER]), f"{order}f4")
    words[_MRC_STATISTICS] = [samples.min(), samples.max(), samples.mean(), samples.std()]
    with path.open("wb") as file:
        file.write(words.tobytes() + header[_MRC_HEADER:])
        file.write(np.ascontiguousarray(samples, samples.dtype.newbyteorder(order)).data)


def _open_series(path: Path, dataset: str | None) -> Picture:
    """Read the headers of a folder of DICOM slices, in the order of their positions."""
    with _reporting():
        ids = sitk.ImageSeriesReader.GetGDCMSeriesIDs(str(path))
        series = [sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path), uid) for uid in ids]
    names = [str(number) for number in range(len(series))]
    files = series[choose(path, names, dataset, [(len(files),) for files in series])]
    slices = [open_file(Path(file), None, "dicom") for file in files]
    first = slices[0]
    if len(slices) == 1:
        return first
    if any(other.shape != (1, *first.shape[1:]) for other in slices):
        raise FileError(f"the DICOM files in {path} are not single slices of one size")
    steps = np.diff(np.array([other.origin for other in slices]), axis=0)
    step = steps.mean(axis=0)
    lengths = np.linalg.norm(steps, axis=1)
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

    assert first.spacing is not None  # ITK always gives a spacing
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
        _write_mrc(path, picture.native["header"], samples)
        return
    native = np.ascontiguousarray(samples, samples.dtype.newbyteorder("="))
    image = sitk.GetImageFromArray(native, isVector="S" in picture.axes)
    for key, value in picture.native.get("keys", {}).items():
        image.SetMetaData(key, value)
    _set_geometry(image, picture)
    # ITK goes by the suffix, in lower case only.
    written = path.with_name(f"written.{picture.format}")
    with _reporting():
        sitk.WriteImage(image, str(written))
    written.rename(path)


def _set_geometry(image: sitk.Image, picture: Picture) -> None:
    """Give an image the picture's spacing, origin and directions."""
    letters = picture.axes.replace("S", "")[::-1]  # ITK has x first
    scale = 1.0
    if picture.unit in METRES:
        scale = METRES[picture.unit] / METRES[_unit_of(picture.format)]
    image.SetSpacing([scale * (picture.step(axis) or 1 / scale) for axis in letters])
    if picture.origin is None:
        return
    spatial = min(len(letters), 3)
    origin = np.zeros(len(letters))
    origin[:spatial] = scale * picture.origin[:spatial]
    image.SetOrigin(origin.tolist())
    directions = np.eye(len(letters))
    for column, axis in enumerate(letters):
        step = picture.directions[picture.axes.index(axis)]
        if step is not None:
            directions[:spatial, column] = step[:spatial] / (np.linalg.norm(step[:spatial]) or 1.0)
    # ITK refuses a singular matrix.
    if abs(np.linalg.det(directions)) > 1e-6:
        image.SetDirection(directions.ravel().tolist())
