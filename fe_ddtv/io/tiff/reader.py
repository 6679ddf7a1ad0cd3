"""Read a TIFF's header, and its samples page by page."""

from __future__ import annotations

import logging
import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import (
    COMPRESSION,
    FILETYPE,
    PHOTOMETRIC,
    TiffFile,
    TiffFrame,
    TiffPage,
    TiffPageSeries,
)

from ..contiguous import Contiguous
from ..picture import (
    CONVERT,
    FRAMES,
    Encoding,
    FileError,
    Index,
    Picture,
    Whole,
    block_shape,
    choose,
    note,
    representable,
    turned,
    upright,
)
from . import codes
from .metadata import calibration, exif_of, kept_tags

# Fax, old-style JPEG, ThunderScan and NeXT, which tifffile misreads or refuses.
_FOR_PILLOW = (2, 3, 4, 6, 32766, 32771, 32809)
# The colour spaces that are read, each with its `Picture.colour`.
_COLOURS = {
    PHOTOMETRIC.MINISWHITE: None,
    PHOTOMETRIC.MINISBLACK: None,
    PHOTOMETRIC.PALETTE: None,
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.YCBCR: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
# The `Picture.alpha` for each kind of extra sample.
_ALPHAS = {0: None, 1: "premultiplied", 2: "straight"}

_Load = Callable[[Index], np.ndarray]


@contextmanager
def _opened(path: Path) -> Iterator[TiffFile]:
    """Open a file, and fail where tifffile would log the damage and return fewer pages."""
    damage = []

    def record(entry: logging.LogRecord) -> bool:
        if entry.levelno >= logging.ERROR or "missing" in entry.getMessage().lower():
            damage.append(entry.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(record)
    try:
        with TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(record)
    if damage:
        raise OSError(damage[0].partition("> ")[2] or damage[0])


def _images(file: TiffFile) -> list[list[TiffPageSeries]]:
    """Return a file's images, each as the tifffile series that make it up."""
    # In a plain file a smaller page is a thumbnail only if it is marked as one.
    found = [part for s in file.series for part in (s.levels if s.kind == "generic" else [s])]
    secondary = FILETYPE.REDUCEDIMAGE | FILETYPE.MASK
    found = [series for series in found if not series.keyframe.subfiletype & secondary] or found
    kinds = {(s.kind, s.shape, s.dtype, s.axes, s.keyframe.photometric) for s in found}
    # A stack saved page by page comes as one series for each page.
    if len(kinds) == 1 and found[0].kind != "ome" and set(found[0].axes) <= set("YXS"):
        return [found]
    return [[series] for series in found]


def _encoding(page: TiffPage, dtype: np.dtype) -> Encoding:
    encoding = Encoding.usual(dtype)
    if dtype.kind == "u" and isinstance(page.bitspersample, int) and page.bitspersample < 16:
        encoding = Encoding.up_to(dtype, 2**page.bitspersample - 1)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return replace(encoding, white=-encoding.white, offset=1.0)
    return encoding


def _palette(
    path: Path, file: TiffFile, page: TiffPage, native: dict[str, Any]
) -> np.ndarray | None:
    """Return the table that turns samples into colours or greys, if they need one."""
    if page.photometric not in _COLOURS:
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
    high = table >> 8
    low = table & 255
    if not high.any():  # some writers forget to scale to 16 bits
        table = low.astype(np.uint8)
    elif (low == high).all() or not low.any():
        table = high.astype(np.uint8)
    grey = (table == table[:, :1]).all() and codes.ICC_PROFILE not in page.tags
    return table[:, 0] if grey else table


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with _opened(path) as file:
        images = _images(file)
        if not images:
            raise OSError("it has no pages")
        names = [str(number) for number in range(len(images))]
        number = choose(path, names, dataset, [image[0].shape for image in images])
        parts = images[number]
        series = parts[0]
        page = series.keyframe
        stored = tuple(series.shape)
        letters = series.axes
        if len(parts) > 1:
            stored = (len(parts), *stored)
            letters = "Z" + letters
        axes = _axes(letters)
        (steps, unit), native = calibration(path, file, series)
        lacks_depth = "imagej" in native and "spacing" not in (file.imagej_metadata or {})
        inherited, lost = kept_tags(file, series, native)
        palette = _palette(path, file, page, native)
        exif = exif_of(path, page)
        profile = page.tags.valueof(codes.ICC_PROFILE)
        nodata = representable(page.tags.valueof(codes.GDAL_NODATA, []), series.dtype)
        orientation = _orientation(page) if "YX" in axes else 1
        masks = _masks(file, page)
        mask = masks[0].asarray() != 0 if masks and len(images) == 1 else None
        has_other_series = len(file.series) > len(parts) + len(masks)
        partial = len(images) > 1 or has_other_series or len(series.levels) > 1
        if partial:
            lost += ("the other images",)
        encoding, load_stored = _samples(path, file, number, stored)
        sizes = {} if series.dataoffset else dict(zip("YX", _segment_shape(page), strict=True))

    y = axes.find("Y")
    everything = (slice(None),) * len(stored)

    def as_shown() -> np.ndarray:
        """Return all samples, upright and with the palette applied."""
        samples = load_stored(everything)
        if palette is not None:
            samples = palette[samples.view(np.uint8) if samples.dtype == bool else samples]
        return upright(samples, orientation, y)

    shape = turned(stored, orientation, y)
    colour = _COLOURS[page.photometric]
    if palette is not None:
        shape += palette.shape[1:]
        encoding = Encoding.usual(palette.dtype)
        if palette.ndim == 2:
            axes += "S"
            colour = "rgb"
        # The no-data value is an index into the palette, and says nothing about a colour.
        if nodata and mask is None:
            mask = load_stored(everything) != nodata[0]
        nodata = ()
    if mask is not None:
        mask = np.expand_dims(upright(mask, orientation), tuple(range(2, len(axes) - y)))
    return Picture(
        path,
        "tiff",
        shape,
        encoding,
        axes,
        load_stored if palette is None and orientation == 1 else Whole(as_shown),
        chunks=tuple(sizes.get(axis, 1) for axis in axes),
        colour=colour,
        alpha=_alpha(path, page, axes),
        spacing=turned([steps.get(axis) for axis in axes], orientation, y) if steps else None,
        unit=unit,
        assumed="Z" if lacks_depth else "",
        nodata=nodata,
        valid=None if mask is None else np.broadcast_to(mask, shape).__getitem__,
        profile=profile,
        exif=exif,
        native=native | {"compressed": page.compression != COMPRESSION.NONE},
        inherited=inherited,
        lost=lost,
        partial=partial,
    )


def _orientation(page: TiffPage) -> int:
    return int(page.tags.valueof(codes.ORIENTATION, 1))


def _masks(file: TiffFile, page: TiffPage) -> list[TiffPage]:
    """Return the file's masks that have the size of a page."""
    levels = [level.keyframe for series in file.series for level in series.levels]
    plane = (page.imagelength, page.imagewidth)
    return [level for level in levels if level.is_mask and level.shape == plane]


def _alpha(path: Path, page: TiffPage, axes: str) -> str | None:
    """Return `Picture.alpha`, which only the last channel can be."""
    alphas = [_ALPHAS.get(kind, "unknown") for kind in page.extrasamples]
    if any(alphas[:-1]):
        note(f"{path} has alpha before its last channel; it is restored like the other channels")
    return alphas[-1] if alphas and "S" in axes else None


def _axes(letters: str) -> str:
    """Translate tifffile's axes: one unnamed sequence of pages is depth."""
    axes = "".join(letter if letter in "ZCYXS" + FRAMES else "?" for letter in letters)
    return axes.replace("?", "Z") if axes.count("?") == 1 and "Z" not in axes else axes


def _samples(
    path: Path, file: TiffFile, number: int, shape: tuple[int, ...]
) -> tuple[Encoding, _Load]:
    """Return the encoding of one of a file's `_images`, and a function that loads a block of it."""
    parts = _images(file)[number]
    series = parts[0]
    page = series.keyframe
    encoding = _encoding(page, series.dtype)
    # tifffile converts YCbCr only within JPEG.
    plain_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG
    by_pillow = page.compression in _FOR_PILLOW or plain_ycbcr
    if by_pillow and page.bitspersample != 1 and page.photometric != PHOTOMETRIC.PALETTE:
        encoding = Encoding.usual(np.uint8)
    elif not by_pillow and page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise FileError(
            f"cannot read {path}: TIFF's compression {name} is not supported; {CONVERT}"
        )

    if len(parts) == 1 and series.dataoffset is not None and not (by_pillow or series.transform):
        stored = series.dtype.newbyteorder(file.byteorder)
        array = Contiguous(path, series.dataoffset, shape, stored)
        return encoding, lambda index: array[index].astype(series.dtype, copy=False)

    page_count = math.prod(shape) // page.size
    # The number of leading axes that count the pages, if the pages divide the shape like that.
    outer = next((k for k in range(len(shape)) if math.prod(shape[:k]) == page_count), None)
    if outer is not None and not series.transform and sum(map(len, parts)) == page_count:
        return encoding, _page_by_page(path, number, shape, outer, encoding.dtype, by_pillow)

    def decode() -> np.ndarray:
        with _opened(path) as file:
            return np.reshape([part.asarray() for part in _images(file)[number]], shape)

    return encoding, Whole(decode)


def _page_by_page(
    path: Path, number: int, shape: tuple[int, ...], outer: int, dtype: np.dtype, by_pillow: bool
) -> _Load:
    """Return a loader for an image with a page for each index of its first `outer` axes."""

    @cache
    def pages() -> list[TiffPage | TiffFrame]:
        file = TiffFile(path)
        weakref.finalize(load, file.close)
        return [page for part in _images(file)[number] for page in part.pages]

    @lru_cache(1)
    def plane(k: int) -> np.ndarray:
        if pages()[k] is None:
            raise OSError(f"page {k} is missing")
        return _decoded(path, pages()[k], by_pillow).reshape(shape[outer:])

    def load(index: Index) -> np.ndarray:
        block = np.empty(block_shape(index, shape), dtype)
        page_numbers = np.arange(math.prod(shape[:outer])).reshape(shape[:outer])
        within_page = index[outer:]
        for at, k in np.ndenumerate(page_numbers[index[:outer]]):
            part = None if by_pillow else _part(pages()[k], within_page)
            block[at] = plane(int(k))[within_page] if part is None else part
        return block

    return load


def _segment_shape(page: TiffPage) -> tuple[int, int]:
    """Return the size of a page's tiles or strips."""
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return page.rowsperstrip, page.imagewidth


def _part(page: TiffPage | TiffFrame, index: Index) -> np.ndarray | None:
    """Decode only the tiles or strips of a block, if that saves work and the page is simple."""
    key = getattr(page, "keyframe", None)
    if key is None or key.axes not in ("YX", "YXS") or len(index) != len(key.axes):
        return None
    height, width = _segment_shape(key)
    rows = np.arange(key.imagelength)[index[0]]
    columns = np.arange(key.imagewidth)[index[1]]
    down = np.unique(rows // height)
    across = np.unique(columns // width)
    special = key.jpegheader is not None or not all(page.databytecounts)
    if special or len(down) * len(across) > 0.8 * len(page.dataoffsets):
        return None
    block = np.empty((len(rows), len(columns), *key.shape[2:]), key.dtype)
    segments_in_a_row = math.ceil(key.imagewidth / width)
    for y, x in product(down.tolist(), across.tolist()):
        segment = _segment(page, y * segments_in_a_row + x)
        ys = slice(*np.searchsorted(rows, (y * height, (y + 1) * height)))
        xs = slice(*np.searchsorted(columns, (x * width, (x + 1) * width)))
        picked = segment[rows[ys] - y * height][:, columns[xs] - x * width]
        block[ys, xs] = picked.reshape(block[ys, xs].shape)
    return block[:, :, *index[2:]]


def _segment(page: TiffPage | TiffFrame, number: int) -> np.ndarray:
    """Read and decode one tile or strip."""
    file = page.parent.filehandle
    file.seek(page.dataoffsets[number])
    data = file.read(page.databytecounts[number])
    samples, _, _ = page.keyframe.decode(data, number, jpegtables=page.jpegtables)
    return samples[0]  # the first axis is depth


def _decoded(path: Path, page: TiffPage | TiffFrame, by_pillow: bool) -> np.ndarray:
    """Return a page's samples. Pillow reads a simple page on which tifffile fails."""
    key = page.keyframe
    if not by_pillow:
        try:
            return page.asarray()
        except Exception:
            ends = np.add(page.dataoffsets, page.databytecounts)
            complete = ends.max() <= page.parent.filehandle.size
            simple = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
            if not (complete and key.bitspersample == 8 and key.photometric in simple):
                raise
    return _decoded_by_pillow(path, page)


def _decoded_by_pillow(path: Path, page: TiffPage | TiffFrame) -> np.ndarray:
    """Return a page's samples as they are stored, although Pillow makes them ready to show."""
    from PIL.TiffImagePlugin import TiffImageFile

    key = page.keyframe
    with TiffImageFile(path) as image:
        image.seek(page.index)
        samples = np.asarray(image.convert("RGB") if image.mode == "YCbCr" else image)
    # Turn the page back. The two quarter turns undo each other, and any other undoes itself.
    orientation = _orientation(key)
    samples = upright(samples, {6: 8, 8: 6}.get(orientation, orientation))
    if samples.dtype == bool:
        samples = samples.view(np.uint8) != 0  # Pillow stores True as 255
        if key.photometric == PHOTOMETRIC.MINISWHITE:  # Pillow has made white 1
            samples = ~samples
    return np.moveaxis(samples, -1, 0) if key.axes.startswith("S") else samples
