"""Write a TIFF page by page, in the dialect that it came in."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..picture import METRES, Picture, full_index, note
from .metadata import OME_TYPES, append_directories, exif_directories, ome_xml

# A page of more bytes is written in tiles, so that it need not be in memory.
_LARGE_PAGE, _TILE = 2**27, 512
_EXTRA_SAMPLES = {None: 0, "unknown": 0, "premultiplied": 1, "straight": 2}


def _parts(picture: Picture) -> tuple[int, tuple[int, int] | None]:
    """Return how many leading axes are written an index at a time, and a page's tile, if any."""
    shape, axes, encoding = picture.shape, picture.axes, picture.encoding
    if encoding.dtype.kind == "b" or "S" in axes[:-3] or len(shape) < 2:
        return 0, None
    outer = max(len(shape) - 2 - ("S" in axes[-3:]), 0)
    large = math.prod(shape[outer:]) * encoding.dtype.itemsize > _LARGE_PAGE
    plain = not (encoding.ceiling or "S" in axes[:-1] or "imagej" in picture.native)
    return outer, (_TILE, _TILE) if large and plain else None


def samples_held(picture: Picture) -> int:
    """Return how many samples `write` has in memory at once."""
    outer, tile = _parts(picture)
    return math.prod(tile + picture.shape[outer + 2 :] if tile else picture.shape[outer:])


def write(path: Path, picture: Picture, samples: Any) -> None:
    """Write a picture, whose `samples` need only give slices."""
    shape, axes, options = picture.shape, picture.axes, _layout(picture)
    dtype = picture.encoding.dtype.newbyteorder(options["byteorder"])
    pages = math.prod(shape[: -2 - ("S" in axes[-3:])])
    options |= _dialect(path, picture, pages, options)
    options |= _resolution(picture, options.get("imagej", False))
    directories, tags = exif_directories(picture.exif)
    if directories and options["bigtiff"]:
        note(f"{picture.path} is a BigTIFF, and will lack EXIF")
    elif picture.exif:
        options["extratags"] += tags
        options["software"] = False if any(tag[0] == 305 for tag in tags) else options["software"]
    kinds = {name: options.pop(name, None) for name in ("byteorder", "bigtiff", "imagej", "ome")}

    outer, side = _parts(picture)
    whole, plane = not (outer or side), shape[outer:]
    if side:
        options["tile"] = side

    def parts() -> Iterator[np.ndarray]:
        """Yield the pages, or the tiles of each."""
        steps = (1,) * outer + (side or plane[:2])
        for at in product(*(range(0, n, step) for n, step in zip(shape, steps, strict=False))):
            key = tuple(slice(k, k + step) for k, step in zip(at, steps, strict=True))
            yield samples[full_index(key, shape)][(0,) * outer].astype(dtype, copy=False)

    with tifffile.TiffWriter(path, **kinds) as file:
        data = samples[full_index(..., shape)].astype(dtype, copy=False) if whole else parts()
        try:
            file.write(data, shape=shape, dtype=dtype, **options)
        except NotImplementedError as error:
            if "bitspersample" not in options:
                raise
            raise ImportError(
                f"a TIFF of {options['bitspersample']} bits needs imagecodecs and tifffile of "
                "March 2026 or later; upgrade them, or pass --dtype uint16"
            ) from error
        if picture.valid is not None:
            mask = picture.valid(tuple(slice(None if letter in "YX" else 1) for letter in axes))
            how = {"subfiletype": 4, "photometric": "mask", "metadata": None}
            file.write(mask.reshape([shape[axes.index(letter)] for letter in "YX"]), **how)
    if directories and not kinds["bigtiff"]:
        append_directories(path, directories)


def _layout(picture: Picture) -> dict[str, Any]:
    """Return tifffile's options for the samples and the tags."""
    encoding, axes, native = picture.encoding, picture.axes, picture.native
    photometric = {"rgb": "rgb", "cmyk": "separated"}.get(str(picture.colour), "minisblack")
    tags = list(native.get("tags", []))
    if picture.nodata:
        tags.append((42113, 2, 0, repr(picture.nodata[0].item()).removesuffix(".0"), True))
    options: dict[str, Any] = {
        "photometric": "miniswhite" if encoding.white < 0 else photometric,
        "iccprofile": picture.profile,
        "extratags": tags,
        "software": False if any(tag[0] == 305 for tag in tags) else None,
        "byteorder": native.get("byteorder", "<"),
        "bigtiff": math.prod(picture.shape) * encoding.dtype.itemsize > 2**32 - 2**25,
        "ome": False,
    }
    if "S" in axes:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
        extra = picture.shape[axes.index("S")] - len(picture.colour or "k")
        if extra > 0:
            options["extrasamples"] = [0] * (extra - 1) + [_EXTRA_SAMPLES[picture.alpha]]
    if encoding.ceiling:
        options["bitspersample"] = encoding.ceiling.bit_length()
    elif native.get("compressed"):
        options["compression"] = "zlib"
    return options


def _dialect(path: Path, picture: Picture, pages: int, layout: dict[str, Any]) -> dict[str, Any]:
    """Return the options that make it ImageJ's, OME's or a plain TIFF."""
    native, unit, dtype = picture.native, picture.unit, picture.encoding.dtype
    axes, z = picture.axes.replace("?", "Q"), picture.step("Z")
    metadata: dict[str, Any] = {"axes": axes}
    fits_imagej = dtype.char in "BHhf" and ("S" not in axes or dtype.itemsize == 1)
    if "imagej" in native and fits_imagej and set(axes) <= set("TZCYXS"):
        metadata |= native["imagej"] | ({"spacing": z} if z else {})
        if unit:
            metadata["unit"] = {"µm": "micron", "Å": "\\u00C5"}.get(unit, unit)
        options = {"imagej": True, "bigtiff": False, "compression": None, "metadata": metadata}
        if (colormap := metadata.pop("colormap", None)) is not None:
            options |= {"colormap": colormap, "photometric": None}
        return options
    if "ome" in native and dtype.name in OME_TYPES:
        xml = ome_xml(native["ome"], dtype, layout["byteorder"], pages)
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


def _resolution(picture: Picture, imagej: bool) -> dict[str, Any]:
    unit = (
        None if imagej or picture.unit not in METRES else "inch" if picture.unit == "inch" else "cm"
    )
    x, y = picture.step("X", unit), picture.step("Y", unit)
    # A resolution is a ratio of two 32-bit numbers.
    if not (x and y and min(x, y) > 2**-32):
        return {}
    return {"resolution": (1 / x, 1 / y), "resolutionunit": {None: 1, "inch": 2, "cm": 3}[unit]}
