"""Write a TIFF page by page, in the dialect that it came in."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from ..picture import METRES, BlockArray, Picture, full_index, note
from . import codes
from .codes import ExtraTag
from .metadata import OME_TYPES, append_directories, exif_directories, ome_xml

# A page of more bytes is written in tiles, so that it need not be in memory.
_LARGE_PAGE = 2**27
_TILE = 512
_EXTRA_SAMPLES = {None: 0, "unknown": 0, "premultiplied": 1, "straight": 2}
_RESOLUTION_UNITS = {None: 1, "inch": 2, "cm": 3}
# The options that go to ``TiffWriter`` itself, and not to its ``write``.
_FILE_OPTIONS = ("byteorder", "bigtiff", "imagej", "ome")


class _Parts(NamedTuple):
    """The parts in which a picture is handed to tifffile."""

    #: How many leading axes are written an index at a time.
    outer: int
    #: The shape of a tile, or None for whole pages.
    tile: tuple[int, int] | None


def _page_axes(picture: Picture) -> int:
    """Return how many trailing axes make up a page."""
    return 3 if "S" in picture.axes[-3:] else 2


def _parts(picture: Picture) -> _Parts:
    shape = picture.shape
    encoding = picture.encoding
    if encoding.dtype.kind == "b" or "S" in picture.axes[:-3] or len(shape) < 2:
        return _Parts(0, None)
    outer = max(len(shape) - _page_axes(picture), 0)
    large = math.prod(shape[outer:]) * encoding.dtype.itemsize > _LARGE_PAGE
    can_tile = not (encoding.ceiling or "S" in picture.axes[:-1] or "imagej" in picture.native)
    return _Parts(outer, (_TILE, _TILE) if large and can_tile else None)


def samples_held(picture: Picture) -> int:
    """Return how many samples `write` has in memory at once."""
    outer, tile = _parts(picture)
    if tile is None:
        return math.prod(picture.shape[outer:])
    return math.prod(tile + picture.shape[outer + 2 :])


def write(path: Path, picture: Picture, samples: BlockArray) -> None:
    """Write a picture, whose `samples` need only give slices."""
    byteorder = picture.native.get("byteorder", "<")
    dtype = picture.encoding.dtype.newbyteorder(byteorder)
    options = _layout(picture) | {"byteorder": byteorder} | _dialect(path, picture, byteorder)
    options |= _resolution(picture, imagej=bool(options.get("imagej")))
    directories, exif_tags = exif_directories(picture.exif)
    if directories and options["bigtiff"]:
        note(f"{picture.path} is a BigTIFF, and will lack EXIF")
        directories = {}
        exif_tags = []
    tags = _tags(picture) + exif_tags
    options["extratags"] = tags
    # tifffile would add a tag with its own name.
    options["software"] = False if any(tag.code == codes.SOFTWARE for tag in tags) else None
    file_options = {name: options.pop(name, None) for name in _FILE_OPTIONS}

    parts = _parts(picture)
    if parts.tile:
        options["tile"] = parts.tile
    with tifffile.TiffWriter(path, **file_options) as file:
        data: np.ndarray | Iterator[np.ndarray]
        if parts.outer or parts.tile:
            data = _each_part(picture.shape, samples, parts, dtype)
        else:
            data = samples[full_index(..., picture.shape)].astype(dtype, copy=False)
        try:
            file.write(data, shape=picture.shape, dtype=dtype, **options)
        except NotImplementedError as error:
            if "bitspersample" not in options:
                raise
            raise ImportError(
                f"a TIFF of {options['bitspersample']} bits needs imagecodecs and tifffile of "
                "March 2026 or later; upgrade them, or pass --dtype uint16"
            ) from error
        _write_mask(file, picture)
    if directories:
        append_directories(path, directories)


def _each_part(
    shape: tuple[int, ...], samples: BlockArray, parts: _Parts, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """Yield the pages, or the tiles of each."""
    outer, tile = parts
    steps = (1,) * outer + (tile or shape[outer : outer + 2])
    for corner in product(*(range(0, n, step) for n, step in zip(shape, steps, strict=False))):
        key = tuple(slice(k, k + step) for k, step in zip(corner, steps, strict=True))
        block = samples[full_index(key, shape)]
        yield block[(0,) * outer].astype(dtype, copy=False)


def _write_mask(file: tifffile.TiffWriter, picture: Picture) -> None:
    """Add a page that tells which cells have data, if the picture has such a mask."""
    if picture.valid is None:
        return
    plane = tuple(slice(None) if letter in "YX" else slice(1) for letter in picture.axes)
    shape = [picture.shape[picture.axes.index(letter)] for letter in "YX"]
    mask = picture.valid(plane).reshape(shape)
    file.write(mask, subfiletype=tifffile.FILETYPE.MASK, photometric="mask", metadata=None)


def _tags(picture: Picture) -> list[ExtraTag]:
    """Return the tags that a picture inherits, and the tag for its no-data value."""
    tags = list(picture.native.get("tags", []))
    if picture.nodata:
        text = repr(picture.nodata[0].item()).removesuffix(".0")
        tags.append(ExtraTag(codes.GDAL_NODATA, tifffile.DATATYPE.ASCII, length=0, value=text))
    return tags


def _layout(picture: Picture) -> dict[str, object]:
    """Return tifffile's options for how the samples are stored."""
    encoding = picture.encoding
    axes = picture.axes
    photometric = {"rgb": "rgb", "cmyk": "separated"}.get(str(picture.colour), "minisblack")
    options: dict[str, object] = {
        "photometric": "miniswhite" if encoding.white < 0 else photometric,
        "iccprofile": picture.profile,
        "bigtiff": math.prod(picture.shape) * encoding.dtype.itemsize > 2**32 - 2**25,
        "ome": False,
    }
    if "S" in axes:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
        colours = len(picture.colour) if picture.colour else 1  # a letter for each: rgb, cmyk
        extra = picture.shape[axes.index("S")] - colours
        if extra > 0:
            options["extrasamples"] = [0] * (extra - 1) + [_EXTRA_SAMPLES[picture.alpha]]
    if encoding.ceiling:
        options["bitspersample"] = encoding.ceiling.bit_length()
    elif picture.native.get("compressed"):
        options["compression"] = "zlib"
    return options


def _dialect(path: Path, picture: Picture, byteorder: str) -> dict[str, object]:
    """Return the options that make it ImageJ's, OME's or a plain TIFF."""
    native = picture.native
    unit = picture.unit
    dtype = picture.encoding.dtype
    axes = picture.axes.replace("?", "Q")
    z = picture.step("Z")
    metadata: dict[str, object] = {"axes": axes}
    fits_imagej = dtype.char in "BHhf" and ("S" not in axes or dtype.itemsize == 1)
    if "imagej" in native and fits_imagej and set(axes) <= set("TZCYXS"):
        metadata |= native["imagej"]
        if z:
            metadata["spacing"] = z
        if unit:
            metadata["unit"] = {"µm": "micron", "Å": "\\u00C5"}.get(unit, unit)
        options: dict[str, object] = {
            "imagej": True,
            "bigtiff": False,
            "compression": None,
            "metadata": metadata,
        }
        if (colormap := metadata.pop("colormap", None)) is not None:
            options |= {"colormap": colormap, "photometric": None}
        return options
    if "ome" in native and dtype.name in OME_TYPES:
        pages = math.prod(picture.shape[: -_page_axes(picture)])
        xml = ome_xml(native["ome"], dtype, byteorder, pages)
        return {"description": xml, "metadata": None}
    if {"imagej", "ome"} & set(native) and picture.inherited:
        note(f"with {dtype} samples {picture.path} will lack the header of ImageJ or OME")
    if (".ome." in path.name.lower() or z) and dtype.name in OME_TYPES and "Q" not in axes:
        for axis in "XYZ":
            if step := picture.step(axis):
                metadata[f"PhysicalSize{axis}"] = step
                metadata[f"PhysicalSize{axis}Unit"] = {"inch": "in"}.get(str(unit), unit or "pixel")
        return {"ome": True, "metadata": metadata}
    if z:
        note(f"a TIFF of {dtype} samples cannot hold the spacing between slices")
    if "description" in native or picture.valid is not None:
        return {"description": native.get("description", "").encode() or None, "metadata": None}
    return {"metadata": native.get("shaped", {}) | metadata}


def _resolution(picture: Picture, imagej: bool) -> dict[str, object]:
    """Return the options for the resolution tags. ImageJ has their unit in its own header."""
    unit = None
    if not imagej and picture.unit in METRES:
        unit = "inch" if picture.unit == "inch" else "cm"
    x = picture.step("X", unit)
    y = picture.step("Y", unit)
    # A resolution is a ratio of two 32-bit numbers.
    if not (x and y and min(x, y) > 2**-32):
        return {}
    return {"resolution": (1 / x, 1 / y), "resolutionunit": _RESOLUTION_UNITS[unit]}
