"""Read the image and write the answer, a box at a time, beside the solve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import shaped
from ..arrays.blocks import full_scale, with_channels
from ..arrays.checks import require_real
from ..domain.grid.decomposition import Box, extent, pieces
from ..model.storage import Quantiser
from ..parallel import Ranks, collective
from .storage import chunks_of, coding_bytes, in_turn, map_of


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
    buffers
        The bytes that the formats need to decode or encode.
    """

    def __init__(
        self, image: Any, out: Any, axis: int | None, dtype: np.dtype, layout: Ranks, cells: float
    ) -> None:
        self.image, self.out, self.axis, self.dtype, self.layout = image, out, axis, dtype, layout
        spatial = [a for a in range(len(image.shape)) if a != axis]
        self.shape = tuple(image.shape[a] for a in spatial)
        self.channels = 1 if axis is None else image.shape[axis]
        chunks = chunks_of(image) or chunks_of(out) or (1,) * len(image.shape)
        if map_of(image) is not None and np.isfortran(image):
            chunks = (min(len(image), 1024), *chunks[1:])
        self.chunks = tuple(chunks[a] for a in spatial)
        self._cells = cells
        self.out_dtype = np.dtype(getattr(out, "dtype", dtype))
        self.quantiser: Quantiser | None = getattr(out, "quantiser", None)
        self.buffers = max(
            coding_bytes(image, self.dtype.itemsize),
            coding_bytes(out, self.out_dtype.itemsize, True),
        )
        self._thread = ThreadPoolExecutor(1, "fe_ddtv")
        self._writing: Future[None] | None = None

    @cached_property
    def _pieces(self) -> list[Box]:
        return pieces(self.shape, self._cells, self.chunks)

    def read(self, box: Box) -> np.ndarray:
        """Return a field of the image, as a masked array if any of its values are masked."""
        field, mask = np.empty((self.channels, *extent(box)), self.dtype), None
        for part, place in in_turn(self.image, with_channels(box, self.axis)):
            values = np.asanyarray(self.image[part])
            require_real(values, "the image", False)
            shaped(field, self.axis)[place] = values
            if np.ma.is_masked(values):
                mask = np.zeros(field.shape, bool) if mask is None else mask
                shaped(mask, self.axis)[place] = np.ma.getmask(values)
        if full_scale(values.dtype) != 1:
            field /= full_scale(values.dtype)
        return field if mask is None else np.ma.array(field, mask=mask)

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
                for part, place in in_turn(self.out, with_channels(box, self.axis)):
                    self.out[part] = shaped(field, self.axis)[place]

        self.finish_writing()
        # Ranks that write to one chunk at the same time would lose each other's values.
        turns = self.layout.size if chunks_of(self.out) else 1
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
