"""A folder of numbered 2D files as one volume."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from .formats import FORMATS, format_named, is_dicom, is_zarr, open_single
from .picture import (
    FileError,
    Index,
    Picture,
    Whole,
    block_shape,
    note,
    reading,
    representable,
    size,
)


def open_picture(path: Path, dataset: str | None = None) -> Picture:
    """Read the header of a folder of slices, or else do as `open_single` does."""
    with reading(path):
        is_stack = path.is_dir() and not is_zarr(path)
        return _open_folder(path, dataset) if is_stack else open_single(path, dataset)


def _open_folder(path: Path, dataset: str | None) -> Picture:
    """Read the headers of all slices, in natural order: 2 comes before 10."""
    names = [entry.name for entry in path.iterdir() if entry.is_file()]
    if any(is_dicom(path / name) or format_named(Path(name)) == "dicom" for name in names):
        return open_single(path, dataset)
    images = [name for name in names if format_named(Path(name)) and not name.startswith(".")]
    if not images:
        raise FileError(f"the folder {path} holds no images")
    images = _in_order(path, images)

    first = open_single(path / images[0], dataset)
    container = FORMATS[first.format].blockwise and first.format != "npy"
    plane_axes = 3 if "S" in first.axes else 2
    if container or len(first.shape) != plane_axes:
        raise FileError(f"{first.path} is not a 2D picture, so {path} is not a folder of slices")
    # Keyed by their spelling, because NaN does not equal itself.
    nodata = {repr(value): value for value in first.nodata}
    for name in images[1:]:
        other = open_single(path / name, dataset)
        nodata |= {repr(value): value for value in other.nodata}
        if (other.shape, other.encoding) != (first.shape, first.encoding):
            raise FileError(
                f"the slices in {path} differ: {images[0]} is {size(first.shape)} "
                f"{first.encoding.dtype} and {name} is {size(other.shape)} {other.encoding.dtype}"
            )
    if first.valid is not None:
        note(f"the masks of the slices in {path} are not used")
    shape = (len(images), *first.shape)

    def load(index: Index) -> np.ndarray:
        block = np.empty(block_shape(index, shape), first.encoding.dtype)
        for plane, name in zip(block, images[index[0]], strict=True):
            plane[...] = open_single(path / name, dataset).read(index[1:])
        return block

    if isinstance(first.load, Whole):
        plane_chunks = first.shape
    else:
        plane_chunks = first.chunks or (1,) * len(first.shape)
    return replace(
        first,
        path=path,
        shape=shape,
        axes="Z" + first.axes.replace("??", "YX"),
        load=load,
        chunks=(1, *plane_chunks),
        spacing=(None, *first.spacing) if first.spacing else None,
        origin=None,
        directions=(),
        nodata=tuple(nodata.values()),
        valid=None,
        slices=tuple(images),
        partial=first.partial or len(names) > len(images),
    )


def _in_order(path: Path, names: list[str]) -> list[str]:
    """Sort the names of slices by their numbers, and note what looks odd about those."""
    patterns = {re.sub(r"\d+", "#", name.lower()): name for name in sorted(names)}
    if len(patterns) > 1:
        one, other = list(patterns.values())[:2]
        raise FileError(
            f"{path} is not one series of numbered slices: it holds {one} and {other}; "
            "to restore its files one by one, name them as inputs"
        )
    numbers = {name: [int(n) for n in re.findall(r"\d+", name)] for name in names}
    names = sorted(names, key=lambda name: (numbers[name], name))
    columns = zip(*(numbers[name] for name in names), strict=True)
    varying = [column for column in columns if len(set(column)) > 1]
    if len(varying) > 1:
        note(f"several numbers vary in the names in {path}; all files are taken as one stack")
    elif varying:
        steps = np.diff(varying[0]).tolist()
        if len(set(steps)) > 1:
            # Point at a repeated number, or else at the widest gap.
            odd = steps.index(0 if min(steps) == 0 else max(steps))
            note(
                f"the slices in {path} are unevenly numbered: {names[odd + 1]} follows {names[odd]}"
            )
    return names


def plane_of(picture: Picture, source: Path) -> Picture:
    """Return the header of one slice, with the metadata of its `source`."""
    own = open_single(source, None)
    spacing = picture.spacing[1:] if picture.spacing else None
    plane = replace(picture, shape=picture.shape[1:], axes=picture.axes[1:], spacing=spacing)
    native = own.native if picture.native or not picture.inherited else {}
    nodata = representable(own.nodata, picture.encoding.dtype) if picture.nodata else ()
    return replace(plane, nodata=nodata, slices=(), exif=own.exif, native=native)
