"""The formats: how each is recognised, what it can hold, and which module handles it."""

import importlib
import math
import os
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .picture import CONVERT, FileError, Picture, reading, require, size


class Library(NamedTuple):
    """An optional library, and the extra of fe_ddtv that installs it."""

    module: str
    extra: str


@dataclass(frozen=True)
class Format:
    """A file format.

    Its module has ``open_file(path, dataset)``, which reads only the header, and either
    ``write(path, picture, samples)`` or, if it is `blockwise`, ``create(path, picture)``. That
    returns an object which any rank can assign its block to.

    Attributes
    ----------
    title, module_name
        Its name in messages, and the module of this package that handles it.
    suffixes, magic
        How the names of its files end, and how their content starts.
    dtypes
        The sample types it holds, the most precise last; empty if it holds all.
    channels
        The numbers of channels it holds, without alpha; empty if any. Such a format is 2D.
    keeps
        Which of alpha, profile, exif, spacing, affine, nodata and cmyk it holds.
    needs
        The optional library that its module imports.
    """

    title: str
    module_name: str
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()
    dtypes: tuple[str, ...] = ()
    channels: tuple[int, ...] = ()
    keeps: str = ""
    blockwise: bool = False
    needs: Library | None = None

    def module(self) -> ModuleType:
        """Import the code for this format, and only for this one."""
        if self.needs:
            require(self.needs.module, self.needs.extra)
        return importlib.import_module(f"{__package__}.{self.module_name}")


_INTEGERS = tuple(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", ""))

_NUMBERS = (*_INTEGERS, "float32", "float64")


def _itk_format(
    title: str,
    suffixes: tuple[str, ...],
    magic: tuple[bytes, ...] = (),
    dtypes: tuple[str, ...] = _NUMBERS,
) -> Format:
    """Return a format that SimpleITK handles."""
    return Format(
        title,
        "itk",
        suffixes,
        magic,
        dtypes,
        keeps="alpha spacing cmyk affine",
        needs=Library("SimpleITK", extra="itk"),
    )


FORMATS = {
    "png": Format(
        "PNG",
        "raster",
        suffixes=(".png",),
        magic=(b"\x89PNG",),
        dtypes=("bool", "uint8", "uint16"),
        channels=(1, 3),
        keeps="alpha profile spacing exif",
    ),
    "jpeg": Format(
        "JPEG",
        "raster",
        suffixes=(".jpg", ".jpeg"),
        magic=(b"\xff\xd8\xff",),
        dtypes=("uint8",),
        channels=(1, 3),
        keeps="profile spacing cmyk exif",
    ),
    "bmp": Format(
        "BMP",
        "raster",
        suffixes=(".bmp",),
        magic=(b"BM",),
        dtypes=("bool", "uint8"),
        channels=(1, 3),
        keeps="spacing",
    ),
    "pnm": Format(
        "PNM",
        "pnm",
        suffixes=(".pnm", ".pbm", ".pgm", ".ppm"),
        magic=tuple(b"P%d" % kind for kind in range(1, 7)),
        dtypes=("bool", "uint8", "uint16"),
        channels=(1, 3),
    ),
    "tiff": Format(
        "TIFF",
        "tiff",
        suffixes=(".ome.tif", ".ome.tiff", ".tif", ".tiff", ".btf"),
        magic=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        keeps="alpha profile spacing cmyk nodata exif",
    ),
    "nifti": Format(
        "NIfTI",
        "nifti",
        suffixes=(".nii", ".nii.gz"),
        dtypes=_NUMBERS,
        keeps="alpha spacing cmyk affine",
        needs=Library("nibabel", extra="nifti"),
    ),
    "nrrd": _itk_format("NRRD", (".nrrd", ".nhdr"), magic=(b"NRRD",)),
    "mha": _itk_format("MetaImage", (".mha", ".mhd"), magic=(b"ObjectType", b"NDims")),
    "mrc": _itk_format("MRC", (".mrc", ".rec"), dtypes=("uint8", "int16", "uint16", "float32")),
    "dicom": _itk_format("DICOM", (".dcm", ".dicom", ".ima")),
    "npy": Format(
        ".npy",
        "npy",
        suffixes=(".npy",),
        magic=(b"\x93NUMPY",),
        keeps="alpha cmyk",
        blockwise=True,
    ),
    "hdf5": Format(
        "HDF5",
        "hdf5",
        suffixes=(".h5", ".hdf5"),
        magic=(b"\x89HDF",),
        keeps="alpha spacing cmyk nodata",
        blockwise=True,
        needs=Library("h5py", extra="hdf5"),
    ),
    "zarr": Format(
        "Zarr",
        "zarr",
        suffixes=(".zarr",),
        keeps="alpha spacing cmyk nodata",
        blockwise=True,
        needs=Library("zarr", extra="zarr"),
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
        format = _recognise(path)
        kind = FORMATS[format]
        picture: Picture
        if kind.module_name == "itk":  # ITK has to be told which of its readers to use
            picture = kind.module().open_file(path, dataset, format)
        else:
            picture = kind.module().open_file(path, dataset)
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
    """Return the key of a file's format, or say what else the file seems to be."""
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
