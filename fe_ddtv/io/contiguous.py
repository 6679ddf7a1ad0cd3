"""An array that lies in a file as it would in memory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .picture import Index, block_shape

# The bytes that are read at once if only some of them are wanted.
_BUFFER = 2**22
# A read of fewer bytes takes hardly less time than a read of this many.
_SHORT_READ = 2**14


@dataclass(frozen=True)
class Contiguous:
    """An array at an `offset` in a file, of which each rank can read and write its own block.

    It uses plain reads and writes. A memory map would crash on a full disk and count as memory,
    and two machines that share a page of it would overwrite each other. The `path` may be the
    descriptor of an open file.
    """

    path: Path | int
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool = False

    @property
    def _owns_file(self) -> bool:
        """Whether a file that is opened on `path` may be closed. A descriptor is the caller's."""
        return not isinstance(self.path, int)

    def _transposed(self) -> Contiguous:
        return replace(self, shape=self.shape[::-1], fortran=False)

    def _runs(self, index: Index, split: int) -> Iterator[tuple[tuple[int, ...], int]]:
        """Yield a block's indices before axis `split`, each with the place of its first sample."""
        strides = [self.dtype.itemsize * math.prod(self.shape[a + 1 :]) for a in range(split + 1)]
        ranges = [range(n)[part] for n, part in zip(self.shape, index, strict=True)]
        places = np.array(self.offset + ranges[split].start * strides[split])
        for cells, stride in zip(ranges[:split], strides, strict=False):
            places = np.add.outer(places, np.array(cells) * stride)
        return zip(np.ndindex(places.shape), places.ravel().tolist(), strict=True)

    def _last_cut(self, shape: tuple[int, ...]) -> int:
        """Return the last axis along which a block of this shape is shorter than the array."""
        return max((a for a, n in enumerate(self.shape) if shape[a] < n), default=0)

    def _read_axis(self, shape: tuple[int, ...], spans: list[int]) -> int:
        """Return the first of the axes that each read covers, for a block of the given shape.

        Many short reads take longer than a single read that includes the samples between them.
        """
        split = self._last_cut(shape)
        while split > 0:
            nbytes = self.dtype.itemsize * math.prod(self.shape[split:])
            if nbytes >= _SHORT_READ or spans[split - 1] * nbytes > _BUFFER:
                break
            split -= 1
        return split

    def __getitem__(self, index: Index) -> np.ndarray:
        if self.fortran:
            return self._transposed()[index[::-1]].T
        block = np.empty(block_shape(index, self.shape), self.dtype)
        # The block's extent along each axis, with the samples that its steps skip.
        spans = []
        for n, part in zip(self.shape, index, strict=True):
            start, stop, _ = part.indices(n)
            spans.append(max(stop - start, 0))
        split = self._read_axis(block.shape, spans)
        shape = (spans[split], *self.shape[split + 1 :])
        buffer = None if shape == block.shape[split:] else np.empty(shape, self.dtype)
        with open(self.path, "rb", closefd=self._owns_file) as file:
            for run, place in self._runs(index, split):
                target = block[run] if buffer is None else buffer
                file.seek(place)
                if file.readinto(target.reshape(-1).view(np.uint8).data) < target.nbytes:
                    raise OSError("it ends before its last sample")
                if buffer is not None:
                    block[run] = buffer[:: index[split].step, *index[split + 1 :]]
        return block

    def __setitem__(self, index: Index, block: np.ndarray) -> None:
        if self.fortran:
            self._transposed()[index[::-1]] = block.T
            return
        with open(self.path, "r+b", closefd=self._owns_file) as file:
            for run, place in self._runs(index, self._last_cut(block.shape)):
                values = np.ascontiguousarray(block[run], self.dtype)
                # Rows are often short, and pwrite takes less than half the time of seek and write.
                done = os.pwrite(file.fileno(), values.data, place) if os.name == "posix" else 0
                if done < values.nbytes:
                    file.seek(place + done)
                    file.write(values.reshape(-1).view(np.uint8)[done:].data)
