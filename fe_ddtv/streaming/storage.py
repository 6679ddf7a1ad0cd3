"""Where a caller's array keeps its values, and in what units they are read and written."""

from __future__ import annotations

import mmap
import os
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

# The bytes of a memory map that may be resident at once.
_MAPPED = 2**22


def map_of(array: Any) -> np.memmap | None:
    """Return the memory map of a file, as it was opened, that an array is a view of."""
    while isinstance(array, np.ndarray) and not isinstance(array.base, mmap.mmap):
        array = array.base
    return array if isinstance(array, np.memmap) and array.filename else None


def file_of(array: Any) -> Path | None:
    """Return where a memory map, an HDF5 dataset, a Zarr array or the command's output lies."""
    holders = (map_of(array), *(getattr(array, key, None) for key in ("file", "store", "picture")))
    paths = (
        getattr(holder, key, None) for holder in holders for key in ("filename", "root", "path")
    )
    return next((Path(os.path.realpath(p)) for p in paths if isinstance(p, str | Path)), None)


def share_values(a: Any, b: Any) -> bool:
    """Tell whether writing to one array may change the other."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        first, second = map_of(a), map_of(b)
        if first is None or second is None or first is second:
            return bool(np.shares_memory(a, b))
        (start, stop), (other_start, other_stop) = (
            np.subtract(byte_bounds(view), byte_bounds(whole)[0] - whole.offset)
            for view, whole in ((a, first), (b, second))
        )
        one_file = os.path.samefile(str(first.filename), str(second.filename))
        return one_file and bool(start < other_stop and other_start < stop)
    if hasattr(a, "store") and hasattr(b, "store"):  # Zarr
        if (first_root := file_of(a)) and (second_root := file_of(b)):
            return bool(first_root / a.path == second_root / b.path)
        return bool(a.store == b.store and a.path == b.path)
    return a is b or (hasattr(a, "id") and hasattr(b, "id") and bool(a.id == b.id))  # HDF5


def chunks_of(array: Any, written: bool = False) -> tuple[int, ...] | None:
    """Return the shape of what is decoded as a whole or, if it is `written`, encoded."""
    chunks = (written and getattr(array, "shards", None)) or getattr(array, "chunks", None)
    # Dask lists the size of every chunk.
    return tuple(int(np.max(sizes)) for sizes in chunks) if isinstance(chunks, tuple) else None


def coding_bytes(array: Any, itemsize: int, written: bool = False) -> int:
    """Return the memory that a chunk takes: stored, decoded, and a copy of that."""
    chunks = chunks_of(array, written)
    return 3 * itemsize * prod(map(min, chunks, array.shape)) if chunks else 0


def in_turn(array: Any, index: tuple[slice, ...]) -> Iterator[tuple[Any, Any]]:
    """Yield parts of a box, as indices of the array and of the box.

    Those of a memory map are slabs that are unmapped after use: its pages count as resident.
    """
    whole: Any = map_of(array)
    if whole is None or whole.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        yield index, ...
        return
    axis = int(np.argmax(np.abs(array.strides) * np.greater(array.shape, 1)))
    start, stop, _ = index[axis].indices(array.shape[axis])
    step = max(_MAPPED // (abs(array.strides[axis]) or 1), 1)
    for k in range(start, stop, step):
        part = (*index[:axis], slice(k, min(k + step, stop)), *index[axis + 1 :])
        yield part, (slice(None),) * axis + (slice(k - start, k - start + step),)
        whole.base.madvise(mmap.MADV_DONTNEED)
