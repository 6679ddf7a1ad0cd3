"""TIFF through tifffile, with the axes and calibration of ImageJ and OME."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from .picture import (
    METRES,
    Encoding,
    FileError,
    Picture,
    choose,
    note,
    turned,
    unit_name,
    upright,
    whole,
)

_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)
_IMAGEJ_KEYS = (
    *("mode", "min", "max", "Labels", "LUTs", "Ranges", "Info", "finterval", "fps", "tunit"),
    *("xorigin", "yorigin", "zorigin", "cf", "c0", "c1", "vunit"),
)
_OME_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
_EXTRA_SAMPLES = {None: 0, "unknown": 0, "premultiplied": 1, "straight": 2}
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a file, and fail where tifffile would log the damage and return fewer pages."""
    damage = []

    def record(entry: logging.LogRecord) -> bool:
        if entry.levelno >= logging.ERROR or "missing" in entry.getMessage().lower():
            damage.append(entry.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(record)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(record)
    if damage:
        raise OSError(damage[0].partition("> ")[2] or damage[0])


def _images(file: Any) -> list[list[Any]]:
    """Return a file's images, each as the tifffile series that make it up."""
    # In a plain file a smaller page is a thumbnail only if it is marked as one.
    found = [part for s in file.series for part in (s.levels if s.kind == "generic" else [s])]
    found = [series for series in found if not series.keyframe.is_reduced] or found
    kinds = {(s.kind, s.shape, s.dtype, s.axes, s.keyframe.photometric) for s in found}
    # A stack saved page by page comes as one series for each page.
    if len(kinds) == 1 and found[0].kind != "ome" and set(found[0].axes) <= set("YXS"):
        return [found]
    return [[series] for series in found]


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with _opened(path) as file:
        images = _images(file)
        if not images:
            raise OSError("it has no pages")
        names = [str(number) for number in range(len(images))]
        number = choose(path, names, dataset, [image[0].shape for image in images])
        series, count = images[number][0], len(images[number])
        page = series.keyframe
        stored = (count,) * (count > 1) + tuple(series.shape)
        axes = _axes("Z" * (count > 1) + series.axes)
        steps, unit, native = _calibration(file, series)
        palette = _palette(path, file, page, native)
        orientation = int(page.tags.valueof(274, 1)) if "YX" in axes else 1
        profile = page.tags.valueof(34675)
        partial = len(images) > 1 or len(file.series) > count or len(series.levels) > 1
        tags = [page.tags[code] for code in _GEOTIFF_TAGS if code in page.tags]
        native["tags"] = [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags]
        native["compressed"] = page.compression != 1
    y = axes.find("Y")

    def decode() -> np.ndarray:
        with _opened(path) as file:
            parts = [part.asarray() for part in _images(file)[number]]
        samples = (np.stack(parts) if count > 1 else parts[0]).reshape(stored)
        if palette is not None:
            samples = palette[samples.view(np.uint8) if samples.dtype == bool else samples]
        return upright(samples, orientation, y)

    shape, encoding = turned(stored, orientation, y), _encoding(page, series.dtype)
    colour = {2: "rgb", 5: "cmyk", 6: "rgb"}.get(page.photometric)
    if palette is not None:
        shape, encoding = shape + palette.shape[1:], Encoding.usual(palette.dtype)
        axes, colour = (axes + "S", "rgb") if palette.ndim == 2 else (axes, None)
    alphas = [
        {0: None, 1: "premultiplied", 2: "straight"}.get(e, "unknown") for e in page.extrasamples
    ]
    if any(alphas[:-1]):
        note(f"{path} has alpha before its last channel; it is restored like the other channels")
    return Picture(
        path,
        "tiff",
        shape,
        encoding,
        axes,
        whole(decode),
        colour=colour,
        alpha=alphas[-1] if alphas and "S" in axes else None,
        spacing=turned([steps.get(axis) for axis in axes], orientation, y) if steps else None,
        unit=unit,
        profile=profile,
        native=native,
        partial=partial,
    )


def _axes(letters: str) -> str:
    """Translate tifffile's axes: one unnamed sequence of pages is depth."""
    axes = "".join(letter if letter in "TZCYXS" else "?" for letter in letters)
    return axes.replace("?", "Z") if axes.count("?") == 1 and "Z" not in axes else axes


def _encoding(page: Any, dtype: np.dtype) -> Encoding:
    encoding = Encoding.usual(dtype)
    if dtype.kind == "u" and isinstance(page.bitspersample, int) and page.bitspersample < 16:
        encoding = Encoding.up_to(dtype, 2**page.bitspersample - 1)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return replace(encoding, white=-encoding.white, offset=1.0)
    return encoding


def _palette(path: Path, file: Any, page: Any, native: dict[str, Any]) -> np.ndarray | None:
    """Return the table that turns samples into colours or greys, if they need one."""
    decoded_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression in (6, 7)
    if page.photometric not in (0, 1, 2, 3, 5) and not decoded_to_rgb:
        name = getattr(page.photometric, "name", page.photometric)
        raise FileError(f"{path} is in the colour space {name}; convert it to RGB or grey")
    if page.photometric != PHOTOMETRIC.PALETTE:
        return None
    if file.is_imagej:  # there the samples are intensities, and the table is only for display
        native["imagej"]["colormap"] = page.colormap
        return None
    if page.samplesperpixel > 1:
        raise FileError(f"{path} has both a palette and extra samples; convert it to RGBA")
    table = page.colormap.T
    high, low = table >> 8, table & 255
    if not high.any():  # some writers forget to scale to 16 bits
        table = low.astype(np.uint8)
    elif (low == high).all() or not low.any():
        table = high.astype(np.uint8)
    grey = (table == table[:, :1]).all() and 34675 not in page.tags
    return table[:, 0] if grey else table


def _calibration(file: Any, series: Any) -> tuple[dict[str, float], str | None, dict[str, Any]]:
    """Return the spacing by axis, its unit, and the metadata of the file's dialect."""
    tags = series.keyframe.tags
    steps = {}
    for axis, code in (("X", 282), ("Y", 283)):
        pixels, length = tags.valueof(code, (0, 0))
        if pixels > 0 and length > 0:
            steps[axis] = length / pixels
    unit = _RESOLUTION_UNITS.get(tags.valueof(296, 2))

    if series.kind == "ome":
        images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        image = images[file.series.index(series)] if isinstance(images, list) else images
        pixels = image["Pixels"]
        kept = {key: value for key, value in pixels.items() if key.startswith("TimeIncrement")}
        channels = pixels.get("Channel")
        if isinstance(channels, list) and all("Name" in channel for channel in channels):
            kept["Channel"] = {"Name": [str(channel["Name"]) for channel in channels]}
        sizes = {a: float(pixels[key]) for a in "XYZ" if (key := f"PhysicalSize{a}") in pixels}
        units = {a: unit_name(pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in sizes}
        if sizes:
            unit = next(iter(units.values()))
            steps = {a: _converted(sizes[a], units[a], unit) for a in sizes}
        return steps, unit, {"ome": kept}

    if file.is_imagej:
        given = file.imagej_metadata or {}
        unit = unit_name(given.get("unit")) or unit
        if "spacing" in given or "unit" in given:  # ImageJ leaves out what equals 1
            steps = {"X": 1.0, "Y": 1.0, **steps, "Z": abs(float(given.get("spacing", 1)))}
            for axis in "YZ":
                own = unit_name(given.get(f"{axis.lower()}unit"))
                steps[axis] = _converted(steps[axis], own, unit)
        return steps, unit, {"imagej": {key: given[key] for key in _IMAGEJ_KEYS if key in given}}
    return ({} if unit is None and set(steps.values()) == {1} else steps), unit, {}


def _converted(length: float, unit: str | None, to: str | None) -> float:
    known = unit != to and unit in METRES and to in METRES
    return length * METRES[str(unit)] / METRES[str(to)] if known else length


def write(path: Path, picture: Picture, samples: np.ndarray) -> None:
    """Write a whole picture, in the dialect that it came in."""
    encoding, axes = picture.encoding, picture.axes.replace("?", "Q")
    photometric = {"rgb": "rgb", "cmyk": "separated"}.get(str(picture.colour), "minisblack")
    options: dict[str, Any] = {
        "photometric": "miniswhite" if encoding.white < 0 else photometric,
        "iccprofile": picture.profile,
        "extratags": picture.native.get("tags"),
        "bigtiff": samples.nbytes > 2**32 - 2**25,
        "metadata": {"axes": axes},
        "ome": False,
    }
    if "S" in axes:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
        extra = samples.shape[axes.index("S")] - len(picture.colour or "k")
        if extra > 0:
            options["extrasamples"] = [0] * (extra - 1) + [_EXTRA_SAMPLES[picture.alpha]]
    if encoding.ceiling:
        options["bitspersample"] = encoding.ceiling.bit_length()
    elif picture.native.get("compressed"):
        options["compression"] = "zlib"

    native, unit = picture.native, picture.unit
    x, y, z = (picture.step(axis) for axis in "XYZ")
    wants_ome = "ome" in native or ".ome." in path.name.lower() or z is not None
    fits_imagej = samples.dtype.char in "BHhf" and ("S" not in axes or samples.itemsize == 1)
    if "imagej" in native and fits_imagej:
        metadata = {**native["imagej"], "axes": axes}
        if (colormap := metadata.pop("colormap", None)) is not None:
            options.update(colormap=colormap, photometric=None)
        if unit:
            metadata["unit"] = unit.replace("µm", "micron")
        if z:
            metadata["spacing"] = z
        options.update(imagej=True, bigtiff=False, compression=None, metadata=metadata)
    elif wants_ome and samples.dtype.name in _OME_TYPES and "Q" not in axes:
        options["ome"] = True
        options["metadata"].update(native.get("ome", {}))
        for axis, step in zip("XYZ", (x, y, z), strict=True):
            if step:
                options["metadata"][f"PhysicalSize{axis}"] = step
                name = {"inch": "in"}.get(str(unit), unit or "pixel")
                options["metadata"][f"PhysicalSize{axis}Unit"] = name
    elif z:
        note(f"a TIFF of {samples.dtype} samples cannot hold the spacing between slices")

    if x and y:
        if options.get("imagej") or unit not in METRES:
            options.update(resolution=(1 / x, 1 / y), resolutionunit="none")
        else:
            to = "inch" if unit == "inch" else "cm"
            resolution = [1 / _converted(step, unit, to) for step in (x, y)]
            options.update(resolution=resolution, resolutionunit=2 if to == "inch" else 3)
    tifffile.imwrite(path, samples, **options)
