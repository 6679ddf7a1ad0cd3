"""An array that lies in a file as it would in memory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .picture import Index, block_shape

# The bytes that are read at once if only some of them are wanted.
_BUFFER = 2**22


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

    def _open(self, mode: str) -> Any:
        return open(self.path, mode, closefd=not isinstance(self.path, int))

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
        return max((a for a, n in enumerate(self.shape) if shape[a] < n), default=0)

    def __getitem__(self, index: Index) -> np.ndarray:
        if self.fortran:
            return self._transposed()[index[::-1]].T
        block = np.empty(block_shape(index, self.shape), self.dtype)
        spans = [
            len(range(*part.indices(n)[:2])) for n, part in zip(self.shape, index, strict=True)
        ]
        split = self._last_cut(block.shape)
        # Many short reads take longer than one that includes the samples between them.
        while split and block.itemsize * math.prod(self.shape[split:]) < 2**14:
            if block.itemsize * spans[split - 1] * math.prod(self.shape[split:]) > _BUFFER:
                break
            split -= 1
        shape = (spans[split], *self.shape[split + 1 :])
        buffer = None if shape == block.shape[split:] else np.empty(shape, self.dtype)
        with self._open("rb") as file:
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
            return self._transposed().__setitem__(index[::-1], block.T)
        with self._open("r+b") as file:
            for run, place in self._runs(index, self._last_cut(block.shape)):
                values = np.ascontiguousarray(block[run], self.dtype)
                # Rows are often short, and one call for each takes less than half the time.
                done = os.pwrite(file.fileno(), values.data, place) if os.name == "posix" else 0
                if done < values.nbytes:
                    file.seek(place + done)
                    file.write(values.reshape(-1).view(np.uint8)[done:].data)
