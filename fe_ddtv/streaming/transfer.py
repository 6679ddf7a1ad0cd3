"""Read the image and write the answer, a box at a time, beside the solve."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cached_property

import numpy as np

from ..arrays import shaped
from ..arrays.blocks import full_scale, with_channels
from ..arrays.checks import require_real
from ..arrays.types import Sliceable, Writable
from ..domain.grid.decomposition import Box, extent, pieces
from ..model.storage import Quantiser
from ..parallel import Ranks, collective
from .storage import chunks_of, coding_bytes, in_turn, map_of
from .tiling import among, covering


class Transfer:
    """The image and the output as cell fields. One thread does all reading and writing of blocks.

    Parameters
    ----------
    image, out, axis
        The caller's arrays, and their channel axis.
    dtype, layout
        The type of the fields, and the ranks.
    cells
        The most cells that are read at once in a pass over the image.

    Attributes
    ----------
    shape, channels
        The shape of the grid, and the number of values in a cell.
    chunks
        The shape of the part of the grid that is best read as a whole.
    buffers
        The bytes that the formats need to decode or encode.
    """

    def __init__(
        self,
        image: Sliceable,
        out: Writable,
        axis: int | None,
        dtype: np.dtype,
        layout: Ranks,
        cells: float,
    ) -> None:
        self.image = image
        self.out = out
        self.axis = axis
        self.dtype = dtype
        self.layout = layout
        spatial = [a for a in range(len(image.shape)) if a != axis]
        self.shape = tuple(image.shape[a] for a in spatial)
        self.channels = 1 if axis is None else image.shape[axis]
        chunks = chunks_of(image) or chunks_of(out) or (1,) * len(image.shape)
        if isinstance(image, np.ndarray) and map_of(image) is not None and np.isfortran(image):
            # Such a file has its runs of values along the first axis.
            chunks = (min(len(image), 1024), *chunks[1:])
        self.chunks = tuple(chunks[a] for a in spatial)
        self._cells = cells
        self.out_dtype = np.dtype(getattr(out, "dtype", dtype))
        self.quantiser: Quantiser | None = getattr(out, "quantiser", None)
        self.buffers = max(
            coding_bytes(image, self.dtype.itemsize),
            coding_bytes(out, self.out_dtype.itemsize, written=True),
        )
        self._thread = ThreadPoolExecutor(1, "fe_ddtv")
        self._writing: Future[None] | None = None

    @cached_property
    def _pieces(self) -> list[Box]:
        return pieces(self.shape, self._cells, self.chunks)

    def read(self, box: Box) -> np.ndarray:
        """Return a field of the image, as a masked array if any of its values are masked."""
        field = np.empty((self.channels, *extent(box)), self.dtype)
        mask = None
        for part, place in in_turn(self.image, with_channels(box, self.axis)):
            values = np.asanyarray(self.image[part])
            require_real(values, "the image")
            shaped(field, self.axis)[place] = values
            if np.ma.is_masked(values):
                if mask is None:
                    mask = np.zeros(field.shape, bool)
                shaped(mask, self.axis)[place] = np.ma.getmask(values)
        if full_scale(values.dtype) != 1:
            field /= full_scale(values.dtype)
        return field if mask is None else np.ma.array(field, mask=mask)

    def each(self, boxes: Sequence[Box]) -> Iterator[np.ndarray]:
        """Yield the field of each box, and read the next one meanwhile."""
        if not boxes:
            return
        # A field leaves the queue as it is yielded, so that the caller alone keeps it in memory.
        reading = deque([self._thread.submit(self.read, boxes[0])])
        for following in boxes[1:]:
            wait(reading)
            reading.append(self._thread.submit(self.read, following))
            yield reading.popleft().result()
        yield reading.popleft().result()

    def share(self) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield this rank's share of a pass over the image, as boxes and their fields."""
        mine = self._pieces[self.layout.rank :: self.layout.size]
        return zip(mine, self.each(mine), strict=True)

    def pick(self, picks: list[np.ndarray]) -> np.ndarray:
        """Do as a `Picker` does, with NaN for masked values."""
        # For each piece of the image with picked cells: their place in the mosaic, and their box.
        places = []
        boxes = []
        for piece in self._pieces:
            place = tuple(map(among, picks, piece, strict=True))
            if all(extent(place)):
                places.append(place)
                boxes.append(covering(_parts(picks, place)))
        mosaic = np.zeros((self.channels, *map(len, picks)))
        mine = slice(self.layout.rank, None, self.layout.size)
        with collective(self.layout.comm):
            for place, field in zip(places[mine], self.each(boxes[mine]), strict=True):
                in_box = [cells - cells[0] for cells in _parts(picks, place)]
                mosaic[:, *place] = np.ma.filled(field[:, *np.ix_(*in_box)], np.nan)
        return self.layout.sum(mosaic)

    def write(self, box: Box | None, field: np.ndarray | None) -> None:
        """Start to store a field in the output, once all ranks have stored the field before.

        A rank with nothing to store passes None.
        """

        def store() -> None:
            if box is not None and field is not None:
                for part, place in in_turn(self.out, with_channels(box, self.axis)):
                    self.out[part] = shaped(field, self.axis)[place]

        self.finish_writing()
        if self.layout.size == 1 or not chunks_of(self.out):
            self._writing = self._thread.submit(store)
            return
        # Ranks that write to one chunk at the same time would lose each other's values.
        for rank in range(self.layout.size):
            if rank == self.layout.rank:
                self._writing = self._thread.submit(store)
            self.finish_writing()

    def finish_writing(self) -> None:
        """Wait for the output, and raise on all ranks if it has failed on any."""
        writing = self._writing
        self._writing = None
        with collective(self.layout.comm):
            if writing is not None:
                writing.result()

    def close(self) -> None:
        """End the thread."""
        self._thread.shutdown(cancel_futures=True)


def _parts(picks: list[np.ndarray], place: Box) -> list[np.ndarray]:
    """Return the picked indices, along each axis, that go to a `place` in the mosaic."""
    return [cells[side] for cells, side in zip(picks, place, strict=True)]
