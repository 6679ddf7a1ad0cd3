"""The formats: how each is recognised, what it can hold, and which module handles it."""

import importlib
import math
import os
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from .picture import CONVERT, FileError, Picture, reading, require, size


@dataclass(frozen=True)
class Format:
    """A file format.

    Its module has ``open_file(path, dataset)``, which reads only the header, and either
    ``write(path, picture, samples)`` or, if it is `blockwise`, ``create(path, picture)``. That
    returns an object which any rank can assign its block to.

    Attributes
    ----------
    dtypes
        The sample types it holds, the most precise last; empty if it holds all.
    channels
        The numbers of channels it holds, without alpha; empty if any. Such a format is 2D.
    keeps
        Which of alpha, profile, exif, spacing, affine, nodata and cmyk it holds.
    """

    title: str
    module_name: str
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()
    dtypes: tuple[str, ...] = ()
    channels: tuple[int, ...] = ()
    keeps: str = ""
    blockwise: bool = False
    needs: tuple[str, str] | None = None

    def module(self) -> ModuleType:
        """Import the code for this format, and only for this one."""
        if self.needs:
            require(*self.needs)
        return importlib.import_module(f"{__package__}.{self.module_name}")


_INTEGERS = tuple(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", ""))

_ITK: dict[str, Any] = {
    "dtypes": (*_INTEGERS, "float32", "float64"),
    "keeps": "alpha spacing cmyk affine",
    "needs": ("SimpleITK", "itk"),
}
_MRC: dict[str, Any] = _ITK | {"dtypes": ("uint8", "int16", "uint16", "float32")}

FORMATS = {
    "png": Format(
        "PNG",
        "raster",
        (".png",),
        (b"\x89PNG",),
        ("bool", "uint8", "uint16"),
        (1, 3),
        "alpha profile spacing exif",
    ),
    "jpeg": Format(
        "JPEG",
        "raster",
        (".jpg", ".jpeg"),
        (b"\xff\xd8\xff",),
        ("uint8",),
        (1, 3),
        "profile spacing cmyk exif",
    ),
    "bmp": Format("BMP", "raster", (".bmp",), (b"BM",), ("bool", "uint8"), (1, 3), "spacing"),
    "pnm": Format(
        "PNM",
        "pnm",
        (".pnm", ".pbm", ".pgm", ".ppm"),
        tuple(b"P%d" % kind for kind in range(1, 7)),
        ("bool", "uint8", "uint16"),
        (1, 3),
    ),
    "tiff": Format(
        "TIFF",
        "tiff",
        (".ome.tif", ".ome.tiff", ".tif", ".tiff", ".btf"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        keeps="alpha profile spacing cmyk nodata exif",
    ),
    "nifti": Format(
        "NIfTI",
        "nifti",
        (".nii", ".nii.gz"),
        dtypes=(*_INTEGERS, "float32", "float64"),
        keeps="alpha spacing cmyk affine",
        needs=("nibabel", "nifti"),
    ),
    "nrrd": Format("NRRD", "itk", (".nrrd", ".nhdr"), (b"NRRD",), **_ITK),
    "mha": Format("MetaImage", "itk", (".mha", ".mhd"), (b"ObjectType", b"NDims"), **_ITK),
    "mrc": Format("MRC", "itk", (".mrc", ".rec"), **_MRC),
    "dicom": Format("DICOM", "itk", (".dcm", ".dicom", ".ima"), **_ITK),
    "npy": Format(".npy", "npy", (".npy",), (b"\x93NUMPY",), keeps="alpha cmyk", blockwise=True),
    "hdf5": Format(
        "HDF5",
        "hdf5",
        (".h5", ".hdf5"),
        (b"\x89HDF",),
        keeps="alpha spacing cmyk nodata",
        blockwise=True,
        needs=("h5py", "hdf5"),
    ),
    "zarr": Format(
        "Zarr",
        "zarr",
        (".zarr",),
        keeps="alpha spacing cmyk nodata",
        blockwise=True,
        needs=("zarr", "zarr"),
    ),
}
TITLES = ", ".join(kind.title for kind in FORMATS.values())


def format_named(path: Path) -> str | None:
    """Return the format that a file name announces."""
    name = path.name.lower()
    return next((key for key, kind in FORMATS.items() if name.endswith(kind.suffixes)), None)


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any(os.path.exists(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def open_single(path: Path, dataset: str | None) -> Picture:
    """Read the header of a file or a Zarr store, and none of its samples.

    Parameters
    ----------
    path
        The file. Its content decides the format before its name does.
    dataset
        Which image to take from a file that holds several.
    """
    with reading(path):
        kind = FORMATS[format := _recognise(path)]
        more = [format] if kind.module_name == "itk" else []
        picture: Picture = kind.module().open_file(path, dataset, *more)
    if picture.encoding.dtype.kind not in "biuf":
        raise FileError(f"{path} holds {picture.encoding.dtype} values, not real numbers")
    if not picture.shape or math.prod(picture.shape) <= 0:
        raise FileError(f"{path} is empty: its shape is ({size(picture.shape)})")
    return picture


def is_dicom(path: Path) -> bool:
    """Whether a file has DICOM's signature; often it has no suffix."""
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def _recognise(path: Path) -> str:
    if path.is_dir():
        return "zarr" if is_zarr(path) else "dicom"
    if path.exists() and not path.is_file():
        raise FileError(f"cannot read {path}: it is not a regular file")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise FileError(f"cannot read {path}: the file is empty")
    if is_dicom(path):
        return "dicom"
    for key, kind in FORMATS.items():
        if start.startswith(kind.magic):
            return key
    named = format_named(path)
    # These need not start with a signature.
    if named in ("nifti", "hdf5", "mha", "mrc", "dicom"):
        return named
    from PIL import Image

    title = path.suffix[1:].upper() or "unknown"
    try:
        with Image.open(path) as image:
            title = str(image.format)
    except Exception:
        if named:
            raise FileError(
                f"cannot read {path}: it is not a {FORMATS[named].title} file"
            ) from None
    raise FileError(f"cannot read {path}: its format, {title}, is none of {TITLES}; {CONVERT}")
