"""Read the image and write the answer, a box at a time, beside the solve."""

from __future__ import annotations

import mmap
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import shaped
from ..arrays.blocks import full_scale, with_channels
from ..arrays.checks import require_real
from ..domain.grid.decomposition import Box, pieces
from ..parallel import Ranks, collective


class Transfer:
    """The image and the output as cell fields. One thread does all reading and writing of blocks.

    Parameters
    ----------
    image, out, axis
        The caller's arrays, and their channel axis.
    dtype, layout
        The type of the fields, and the ranks.
    cells
        The most that are read at once in a pass over the image.

    Attributes
    ----------
    shape, channels, chunks
        Those of the grid, without the channel axis.
    """

    def __init__(
        self, image: Any, out: Any, axis: int | None, dtype: np.dtype, layout: Ranks, cells: float
    ) -> None:
        self.image, self.out, self.axis, self.dtype, self.layout = image, out, axis, dtype, layout
        spatial = [a for a in range(len(image.shape)) if a != axis]
        self.shape = tuple(image.shape[a] for a in spatial)
        self.channels = 1 if axis is None else image.shape[axis]
        chunks = _chunks_of(image) or _chunks_of(out) or [1] * len(image.shape)
        self.chunks = tuple(chunks[a] for a in spatial)
        self._cells = cells
        self.out_dtype = np.dtype(getattr(out, "dtype", dtype))
        self._thread = ThreadPoolExecutor(1, "fe_ddtv")
        self._writing: Future[None] | None = None

    @cached_property
    def _pieces(self) -> list[Box]:
        return pieces(self.shape, self._cells, self.chunks)

    def read(self, box: Box) -> np.ndarray:
        """Return a field of the image, as a masked array if any of its values are masked."""
        values = np.asanyarray(self.image[with_channels(box, self.axis)])
        require_real(values, "the image", False)
        values = values[np.newaxis] if self.axis is None else np.moveaxis(values, self.axis, 0)
        field = np.array(values, self.dtype, order="C")
        _release(self.image)
        if full_scale(values.dtype) != 1:
            field /= full_scale(values.dtype)
        return (
            np.ma.array(field, mask=np.ascontiguousarray(values.mask))
            if np.ma.is_masked(values)
            else field
        )

    def each(self, boxes: Sequence[Box]) -> Iterator[np.ndarray]:
        """Yield the field of each box, and read the next one meanwhile."""
        ahead = [self._thread.submit(self.read, box) for box in boxes[:1]]
        for k in range(len(boxes)):
            ahead[0].exception()
            ahead += [self._thread.submit(self.read, box) for box in boxes[k + 1 : k + 2]]
            yield ahead.pop(0).result()

    def share(self) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield this rank's share of a pass over the image, as boxes and their fields."""
        mine = self._pieces[self.layout.rank :: self.layout.size]
        return zip(mine, self.each(mine), strict=True)

    def pick(self, picks: list[np.ndarray]) -> np.ndarray:
        """Do as a `Picker` does, with NaN for masked values."""
        mosaic, places, boxes = np.zeros((self.channels, *map(len, picks))), [], []
        for piece in self._pieces:
            at = [np.searchsorted(p, (s.start, s.stop)) for p, s in zip(picks, piece, strict=True)]
            if all(a < b for a, b in at):
                places.append([slice(*ends) for ends in at])
                boxes.append(
                    tuple(slice(p[a], p[b - 1] + 1) for p, (a, b) in zip(picks, at, strict=True))
                )
        mine = slice(self.layout.rank, None, self.layout.size)
        with collective(self.layout.comm):
            for place, field in zip(places[mine], self.each(boxes[mine]), strict=True):
                cells = (p[side] - p[side.start] for p, side in zip(picks, place, strict=True))
                mosaic[:, *place] = np.ma.filled(field[:, *np.ix_(*cells)], np.nan)
        return self.layout.sum(mosaic)

    def write(self, box: Box | None, field: Any) -> None:
        """Start to store a field in the output, once all ranks have stored the one before."""

        def store() -> None:
            if box:
                self.out[with_channels(box, self.axis)] = shaped(field, self.axis)
                _release(self.out)

        self.finish_writing()
        # Ranks that write to one chunk at the same time would lose each other's values.
        turns = self.layout.size if _chunks_of(self.out) else 1
        for turn in range(turns):
            if turn == self.layout.rank % turns:
                self._writing = self._thread.submit(store)
            if turns > 1:
                self.finish_writing()

    def finish_writing(self) -> None:
        """Wait for the output, and raise on all ranks if it has failed on any."""
        writing, self._writing = self._writing, None
        with collective(self.layout.comm):
            if writing is not None:
                writing.result()

    def close(self) -> None:
        """End the thread."""
        self._thread.shutdown(cancel_futures=True)


def _chunks_of(array: Any) -> list[int] | None:
    chunks = getattr(array, "chunks", None)
    # Dask lists the size of every chunk.
    return [int(np.max(sizes)) for sizes in chunks] if isinstance(chunks, tuple) else None


def _release(array: Any) -> None:
    """Unmap the pages of a memory map, which would count as resident. Its file keeps the values."""
    pages = getattr(array, "_mmap", None)
    if pages is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        pages.madvise(mmap.MADV_DONTNEED)
