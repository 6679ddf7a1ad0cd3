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
from tifffile import PHOTOMETRIC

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
from .metadata import calibration, exif_of, kept_tags

# Fax, old-style JPEG, ThunderScan and NeXT, which tifffile misreads or refuses.
_FOR_PILLOW = (2, 3, 4, 6, 32766, 32771, 32809)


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
    found = [series for series in found if not series.keyframe.subfiletype & 5] or found
    kinds = {(s.kind, s.shape, s.dtype, s.axes, s.keyframe.photometric) for s in found}
    # A stack saved page by page comes as one series for each page.
    if len(kinds) == 1 and found[0].kind != "ome" and set(found[0].axes) <= set("YXS"):
        return [found]
    return [[series] for series in found]


def _encoding(page: Any, dtype: np.dtype) -> Encoding:
    encoding = Encoding.usual(dtype)
    if dtype.kind == "u" and isinstance(page.bitspersample, int) and page.bitspersample < 16:
        encoding = Encoding.up_to(dtype, 2**page.bitspersample - 1)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return replace(encoding, white=-encoding.white, offset=1.0)
    return encoding


def _palette(path: Path, file: Any, page: Any, native: dict[str, Any]) -> np.ndarray | None:
    """Return the table that turns samples into colours or greys, if they need one."""
    if page.photometric not in (0, 1, 2, 3, 5, 6):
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


def open_file(path: Path, dataset: str | None) -> Picture:
    """Read the header."""
    with _opened(path) as file:
        images = _images(file)
        if not images:
            raise OSError("it has no pages")
        names = [str(number) for number in range(len(images))]
        number = choose(path, names, dataset, [image[0].shape for image in images])
        series, count = images[number][0], len(images[number])
        page, tags = series.keyframe, series.keyframe.tags
        stored = (count,) * (count > 1) + tuple(series.shape)
        axes = _axes("Z" * (count > 1) + series.axes)
        steps, unit, native = calibration(path, file, series)
        inherited, lost = kept_tags(file, series, native)
        palette, exif = _palette(path, file, page, native), exif_of(path, page)
        orientation = int(tags.valueof(274, 1)) if "YX" in axes else 1
        levels = [level.keyframe for one in file.series for level in one.levels]
        masks = [m for m in levels if m.is_mask and m.shape == (page.imagelength, page.imagewidth)]
        partial = len(images) > 1 or len(file.series) > count + len(masks) or len(series.levels) > 1
        lost += ("the other images",) * partial
        profile, nodata = tags.valueof(34675), representable(tags.valueof(42113, []), series.dtype)
        mask = masks[0].asarray() != 0 if masks and len(images) == 1 else None
        encoding, load = _samples(path, file, number, stored)
        sizes = {} if series.dataoffset else dict(zip("YX", _segment_shape(page), strict=True))
    y = axes.find("Y")
    if palette is not None or orientation != 1:
        raw = load

        @Whole
        def load() -> np.ndarray:
            samples = raw((slice(None),) * len(stored))
            if palette is not None:
                samples = palette[samples.view(np.uint8) if samples.dtype == bool else samples]
            return upright(samples, orientation, y)

    shape = turned(stored, orientation, y)
    colour = {2: "rgb", 5: "cmyk", 6: "rgb"}.get(page.photometric)
    if palette is not None:
        shape, encoding = shape + palette.shape[1:], Encoding.usual(palette.dtype)
        axes, colour = (axes + "S", "rgb") if palette.ndim == 2 else (axes, None)
        if nodata and mask is None:
            mask = raw((slice(None),) * len(stored)) != nodata[0]
        nodata = ()
    if mask is not None:
        mask = np.expand_dims(upright(mask, orientation), tuple(range(2, len(axes) - y)))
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
        load,
        chunks=tuple(sizes.get(axis, 1) for axis in axes),
        colour=colour,
        alpha=alphas[-1] if alphas and "S" in axes else None,
        spacing=turned([steps.get(axis) for axis in axes], orientation, y) if steps else None,
        unit=unit,
        nodata=nodata,
        valid=None if mask is None else np.broadcast_to(mask, shape).__getitem__,
        profile=profile,
        exif=exif,
        native=native | {"compressed": page.compression != 1},
        inherited=inherited,
        lost=lost,
        partial=partial,
    )


def _axes(letters: str) -> str:
    """Translate tifffile's axes: one unnamed sequence of pages is depth."""
    axes = "".join(letter if letter in "ZCYXS" + FRAMES else "?" for letter in letters)
    return axes.replace("?", "Z") if axes.count("?") == 1 and "Z" not in axes else axes


def _samples(
    path: Path, file: Any, number: int, shape: tuple[int, ...]
) -> tuple[Encoding, Callable[[Index], np.ndarray]]:
    """Return the encoding of one of a file's `_images`, and what loads a block of it."""
    parts = _images(file)[number]
    series, page = parts[0], parts[0].keyframe
    encoding = _encoding(page, series.dtype)
    old = page.compression in _FOR_PILLOW or (page.photometric == 6 and page.compression != 7)
    if old and page.bitspersample != 1 and page.photometric != PHOTOMETRIC.PALETTE:
        encoding = Encoding.usual(np.uint8)
    elif not old and page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise FileError(
            f"cannot read {path}: TIFF's compression {name} is not supported; {CONVERT}"
        )
    if len(parts) == 1 and series.dataoffset is not None and not (old or series.transform):
        array = Contiguous(
            path, series.dataoffset, shape, series.dtype.newbyteorder(file.byteorder)
        )
        return encoding, lambda index: array[index].astype(series.dtype, copy=False)
    total = math.prod(shape) // page.size
    outer = next((k for k in range(len(shape)) if math.prod(shape[:k]) == total), None)
    if outer is None or series.transform or sum(map(len, parts)) != total:

        def decode() -> np.ndarray:
            with _opened(path) as file:
                return np.reshape([part.asarray() for part in _images(file)[number]], shape)

        return encoding, Whole(decode)

    @cache
    def pages() -> list[Any]:
        weakref.finalize(load, (file := tifffile.TiffFile(path)).close)
        return [page for part in _images(file)[number] for page in part.pages]

    @lru_cache(1)
    def plane(k: int) -> np.ndarray:
        if pages()[k] is None:
            raise OSError(f"page {k} is missing")
        return _decoded(path, pages()[k], old).reshape(shape[outer:])

    def load(index: Index) -> np.ndarray:
        block = np.empty(block_shape(index, shape), encoding.dtype)
        for at, k in np.ndenumerate(np.arange(total).reshape(shape[:outer])[index[:outer]]):
            part = None if old else _part(pages()[k], index[outer:])
            block[at] = plane(int(k))[index[outer:]] if part is None else part
        return block

    return encoding, load


def _segment_shape(page: Any) -> tuple[int, int]:
    """Return the size of a page's tiles or strips."""
    tiled = page.is_tiled
    return (page.tilelength, page.tilewidth) if tiled else (page.rowsperstrip, page.imagewidth)


def _part(page: Any, index: Index) -> np.ndarray | None:
    """Decode only the tiles or strips of a block, if that saves work and the page is simple."""
    key = getattr(page, "keyframe", None)
    if key is None or key.axes not in ("YX", "YXS") or len(index) != len(key.axes):
        return None
    (height, width), count = _segment_shape(key), len(page.dataoffsets)
    rows, columns = (np.arange(n)[part] for n, part in zip(key.shape, index[:2], strict=False))
    down, across = np.unique(rows // height), np.unique(columns // width)
    special = key.jpegheader is not None or not all(page.databytecounts)
    if special or len(down) * len(across) > 0.8 * count:
        return None
    block, file = (
        np.empty((len(rows), len(columns), *key.shape[2:]), key.dtype),
        page.parent.filehandle,
    )
    for y, x in product(down.tolist(), across.tolist()):
        file.seek(page.dataoffsets[k := y * -(-key.imagewidth // width) + x])
        segment = key.decode(file.read(page.databytecounts[k]), k, jpegtables=page.jpegtables)[0][0]
        ys = slice(*np.searchsorted(rows, (y * height, (y + 1) * height)))
        xs = slice(*np.searchsorted(columns, (x * width, (x + 1) * width)))
        picked = segment[rows[ys] - y * height][:, columns[xs] - x * width]
        block[ys, xs] = picked.reshape(block[ys, xs].shape)
    return block[:, :, *index[2:]]


def _decoded(path: Path, page: Any, old: bool) -> np.ndarray:
    """Return a page's samples: through Pillow if it is `old`, or if only Pillow can read it."""
    from PIL.TiffImagePlugin import TiffImageFile

    key = page.keyframe
    if not old:
        try:
            return page.asarray()
        except Exception:
            ends = np.add(page.dataoffsets, page.databytecounts)
            whole = ends.max() <= page.parent.filehandle.size
            if not (whole and key.bitspersample == 8 and key.photometric in (1, 2, 3)):
                raise
    with TiffImageFile(path) as image:
        image.seek(page.index)
        samples = np.asarray(image.convert("RGB") if image.mode == "YCbCr" else image)
    # Pillow has turned the page upright, and made white 1.
    orientation = int(key.tags.valueof(274, 1))
    samples = upright(samples, {6: 8, 8: 6}.get(orientation, orientation))
    if samples.dtype == bool:
        samples = (samples.view(np.uint8) != 0) != (key.photometric == PHOTOMETRIC.MINISWHITE)
    return np.moveaxis(samples, -1, 0) if key.axes.startswith("S") else samples
