"""The iterate between visits to a block, in a file."""

from __future__ import annotations

import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import cast

import numpy as np

from ..arrays.memory import in_bytes
from ..domain.grid.decomposition import Box, extent, intersection, relative
from ..io.contiguous import Contiguous
from ..io.output import on_root
from ..io.staging import scratch
from ..parallel import Ranks, collective
from .tiling import Tiling


class Scratch:
    """Holds u and p, as one array with u for its first component.

    The layers at the blocks' borders are always kept, since they make a block's problem. The cells
    within only shorten a second solve. They take disk space only once they are written.

    Parameters
    ----------
    folder
        Where the file is to be. All ranks must see it.
    tiling, channels, dtype, layout
        The blocks, the values, and the ranks.
    reserved
        The bytes of that disk that the output will take.

    Attributes
    ----------
    has_room
        Whether the disk can hold all cells.
    """

    def __init__(
        self,
        folder: Path,
        tiling: Tiling,
        channels: int,
        dtype: np.dtype,
        layout: Ranks,
        reserved: int,
    ) -> None:
        self._folder, self._tiling, self._stack = folder, tiling, ExitStack()
        self._fields, self._dtype = (1 + len(tiling.shape), channels), dtype
        # With the layers' axis first and the fields last, each of them is written in long runs.
        shapes = [
            (len(layers), *np.delete(tiling.shape, axis).tolist(), *self._fields)
            for axis, layers in enumerate(tiling.borders)
        ] + [(*self._fields, *tiling.shape)]
        ends = np.cumsum([0, *(prod(shape) * dtype.itemsize for shape in shapes)]).tolist()
        try:
            create = partial(self._create, ends[-2], ends[-1], reserved)
            path, self.has_room = on_root(layout.comm, create)
            file = self._opened(path, layout)
        except BaseException:
            self.close()
            raise
        first = Contiguous(file, 0, (), dtype)
        *self._layers, self._whole = (
            replace(first, offset=end, shape=shape)
            for end, shape in zip(ends, shapes, strict=False)
        )

    def _create(self, least: int, most: int, reserved: int) -> tuple[Path, bool]:
        with self._errors():
            free = shutil.disk_usage(self._folder).free - reserved
            if free < least:
                raise ValueError(
                    f"the solve needs {in_bytes(least + reserved)} of disk in {self._folder}, and "
                    f"{in_bytes(free + reserved)} is free; ddtv_scratch names another folder"
                )
            path = self._stack.enter_context(scratch(self._folder / "iterate"))
            with path.open("wb") as file:
                file.truncate(most if most <= free else least)
        return path, most <= free

    def _opened(self, path: Path, layout: Ranks) -> Path | int:
        """On one machine the file needs no name, and then no end of the process leaves it."""
        local = len(set(layout.gather(socket.gethostname()))) == 1 and os.name == "posix"
        with collective(layout.comm), self._errors():
            descriptor = os.open(path, os.O_RDWR)
        if local:
            self._stack.close()
        self._stack.callback(os.close, descriptor)
        return descriptor if local else path

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise OSError(f"cannot keep a scratch file in {self._folder}: {cause}") from error

    def _parts(self, box: Box) -> Iterator[tuple[Contiguous, Box, int, np.ndarray]]:
        """Yield each axis's layers, their part in a box, the axis, and their places in the box."""
        for axis, (array, layers) in enumerate(
            zip(self._layers, self._tiling.borders, strict=True)
        ):
            mine = slice(*np.searchsorted(layers, (box[axis].start, box[axis].stop)).tolist())
            if mine.start < mine.stop:
                index = (mine, *box[:axis], *box[axis + 1 :], slice(None), slice(None))
                yield array, index, axis, layers[mine] - box[axis].start

    def _chunks(self, box: Box) -> Iterator[tuple[Contiguous, Box, Box]]:
        """Yield each chunk that meets a box, and their common cells within it and within the grid.

        A chunk lies in one piece: a write of less than a page would first read it from the disk.
        """
        shape, size = self._tiling.shape, prod(self._fields) * self._dtype.itemsize
        for chunk in self._tiling.chunks(box):
            sizes, part = extent(chunk), cast(Box, intersection(chunk, box))
            before = sum(
                prod(sizes[:a]) * s.start * prod(shape[a + 1 :]) for a, s in enumerate(chunk)
            )
            offset = self._whole.offset + size * before
            array = replace(self._whole, offset=offset, shape=(*self._fields, *sizes))
            yield array, (slice(None), slice(None), *relative(part, chunk)), part

    def read(self, box: Box, cells: Box | None = None) -> np.ndarray:
        """Return the fields in a box, which are zero but for the borders and any `cells`."""
        state = np.zeros((*self._fields, *extent(box)), self._dtype)
        with self._errors():
            for array, index, part in self._chunks(cells) if cells else ():
                state[:, :, *relative(part, box)] = array[index]
            parts = [(a, places, array[index]) for array, index, a, places in self._parts(box)]
        for axis, places, values in parts:
            _by_layers(state, axis)[places] = values
        # Where layers cross, only those across a face's axis have what `write_flux` wrote.
        for axis, places, values in parts:
            _by_layers(state, axis)[..., 1 + axis, :][places] = values[..., 1 + axis, :]
        return state

    def write_flux(self, plane: Box, axis: int, flux: np.ndarray) -> None:
        """Keep the flux through a border layer of `axis`."""
        array, index, _, _ = next(part for part in self._parts(plane) if part[2] == axis)
        state = np.zeros((*self._fields, *extent(plane)), self._dtype)
        state[1 + axis] = flux
        with self._errors():
            array[index] = _by_layers(state, axis)

    def write(self, box: Box, state: np.ndarray, whole: bool) -> None:
        """Keep the borders of the fields in a box, or the `whole` of them."""
        with self._errors():
            for array, index, part in self._chunks(box) if whole else ():
                array[index] = state[:, :, *relative(part, box)]
            for array, index, axis, places in self._parts(box):
                array[index] = _by_layers(state, axis)[places]

    def close(self) -> None:
        """Remove the file."""
        self._stack.close()


def _by_layers(state: np.ndarray, axis: int) -> np.ndarray:
    """Return a view with an axis of the grid first, and the fields last."""
    return np.moveaxis(state, (2 + axis, 0, 1), (0, -2, -1))
