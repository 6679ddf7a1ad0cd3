"""Where a caller's array keeps its values, and in what units they are read and written."""

from __future__ import annotations

import mmap
import os
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Protocol, cast, runtime_checkable

import numpy as np
from numpy.lib.array_utils import byte_bounds

from ..arrays.types import Sliceable, Writable
from ..domain.grid.decomposition import Box

# The bytes of a memory map that may be resident at once.
_MAPPED = 2**22


@runtime_checkable
class _ZarrArray(Protocol):
    """What tells where a Zarr array lies, without importing Zarr."""

    store: object
    path: str


def map_of(array: object) -> np.memmap | None:
    """Return the memory map of a file, as it was opened, that an array is a view of."""
    while isinstance(array, np.ndarray) and not isinstance(array.base, mmap.mmap):
        array = array.base
    return array if isinstance(array, np.memmap) and array.filename else None


def file_of(array: object) -> Path | None:
    """Return where a memory map, an HDF5 dataset, a Zarr array or the command's output lies."""
    holders = [map_of(array), *(getattr(array, key, None) for key in ("file", "store", "picture"))]
    for holder in holders:
        for key in ("filename", "root", "path"):
            path = getattr(holder, key, None)
            if isinstance(path, str | Path):
                return Path(os.path.realpath(path))
    return None


def share_values(a: object, b: object) -> bool:
    """Tell whether writing to one array may change the other."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return _share_bytes(a, b)
    if isinstance(a, _ZarrArray) and isinstance(b, _ZarrArray):
        first_root = file_of(a)
        second_root = file_of(b)
        if first_root is not None and second_root is not None:
            return first_root / a.path == second_root / b.path
        return a.store == b.store and a.path == b.path
    if hasattr(a, "id") and hasattr(b, "id"):  # HDF5
        return a is b or bool(a.id == b.id)
    return a is b


def _share_bytes(a: np.ndarray, b: np.ndarray) -> bool:
    """Tell whether two arrays overlap in memory, or in a file that each has mapped for itself."""
    map_a = map_of(a)
    map_b = map_of(b)
    if map_a is None or map_b is None or map_a is map_b:
        return bool(np.shares_memory(a, b))
    if not os.path.samefile(str(map_a.filename), str(map_b.filename)):
        return False
    start_a, stop_a = _bytes_in_file(a, map_a)
    start_b, stop_b = _bytes_in_file(b, map_b)
    return start_a < stop_b and start_b < stop_a


def _bytes_in_file(view: np.ndarray, whole: np.memmap) -> tuple[int, int]:
    """Return where a view of a memory map starts and stops in the map's file."""
    address_of_file = byte_bounds(whole)[0] - whole.offset
    start, stop = byte_bounds(view)
    return start - address_of_file, stop - address_of_file


def chunks_of(array: object, written: bool = False) -> tuple[int, ...] | None:
    """Return the shape of what is decoded as a whole or, if the array is `written`, encoded."""
    chunks = getattr(array, "shards", None) if written else None
    if not chunks:
        chunks = getattr(array, "chunks", None)
    if not isinstance(chunks, tuple):
        return None
    # Dask lists the size of every chunk.
    return tuple(int(np.max(sizes)) for sizes in chunks)


def coding_bytes(array: Sliceable | Writable, itemsize: int, written: bool = False) -> int:
    """Return the memory that a chunk takes: stored, decoded, and a copy of that."""
    chunks = chunks_of(array, written)
    return 3 * itemsize * prod(map(min, chunks, array.shape, strict=True)) if chunks else 0


def in_turn(array: Sliceable | Writable, box: Box) -> Iterator[tuple[Box, Box]]:
    """Yield the parts in which to read or write a box, as indices of the array and of the box.

    The pages of a memory map count as resident. So its parts are slabs, which are unmapped after
    use. Any other array is taken in one part.
    """
    whole = map_of(array)
    # A copy-on-write map would lose its changes with its pages.
    if whole is None or whole.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        yield box, (slice(None),)
        return
    strides = np.abs(cast(np.ndarray, array).strides).tolist()
    # The slabs lie across the axis that varies most slowly in the file.
    axis = int(np.argmax(np.where(np.greater(array.shape, 1), strides, 0)))
    start, stop, _ = box[axis].indices(array.shape[axis])
    step = max(_MAPPED // (strides[axis] or 1), 1)
    for first in range(start, stop, step):
        in_array = (*box[:axis], slice(first, min(first + step, stop)), *box[axis + 1 :])
        in_box = (*[slice(None)] * axis, slice(first - start, first - start + step))
        yield in_array, in_box
        cast(mmap.mmap, whole.base).madvise(mmap.MADV_DONTNEED)
