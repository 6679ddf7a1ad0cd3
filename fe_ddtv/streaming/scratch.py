"""The iterate between visits to a block, in a file."""

from __future__ import annotations

import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import accumulate
from math import prod
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from ..arrays.memory import in_bytes
from ..domain.grid.decomposition import Box, extent, intersection, relative
from ..io.contiguous import Contiguous
from ..io.output import on_root
from ..io.staging import scratch
from ..parallel import Ranks, collective
from .tiling import Tiling, among


class _Layers(NamedTuple):
    """The border layers across one axis that lie in a box.

    Attributes
    ----------
    array, in_file
        All the border layers across that axis, and the index of their part in the box.
    axis, in_box
        The axis, and the places of the layers along it in the box.
    """

    array: Contiguous
    in_file: Box
    axis: int
    in_box: np.ndarray


class Scratch:
    """Holds u and p, as one array with u for its first component.

    The layers at the blocks' borders are always kept, since they make a block's problem. The cells
    within the blocks only shorten a second solve, and take no disk space until they are written.

    Parameters
    ----------
    folder
        Where the file is to be. All ranks must see it.
    tiling, channels, dtype, layout
        The blocks, the number and the type of the values in a cell, and the ranks.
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
        self._folder = folder
        self._tiling = tiling
        self._dtype = dtype
        self._fields = (1 + len(tiling.shape), channels)
        self._stack = ExitStack()
        # The file has the border layers across each axis, and then all cells. With the layers' axis
        # first and the fields last, a layer is written in long runs.
        layer_shapes = [
            (len(layers), *tiling.shape[:axis], *tiling.shape[axis + 1 :], *self._fields)
            for axis, layers in enumerate(tiling.borders)
        ]
        whole_shape = (*self._fields, *tiling.shape)
        sizes = [prod(shape) * dtype.itemsize for shape in layer_shapes]
        *offsets, layers_end = accumulate(sizes, initial=0)
        whole_end = layers_end + prod(whole_shape) * dtype.itemsize
        try:
            create = partial(self._create, layers_end, whole_end, reserved)
            path, self.has_room = on_root(layout.comm, create)
            file = self._opened(path, layout)
        except BaseException:
            self.close()
            raise
        self._layers = [
            Contiguous(file, offset, shape, dtype)
            for offset, shape in zip(offsets, layer_shapes, strict=True)
        ]
        self._whole = Contiguous(file, layers_end, whole_shape, dtype)

    def _create(self, least: int, most: int, reserved: int) -> tuple[Path, bool]:
        """Create a file of `most` bytes or else of `least`, and tell whether it is the larger."""
        with self._errors():
            free = shutil.disk_usage(self._folder).free - reserved
            if free < least:
                raise ValueError(
                    f"the solve needs {in_bytes(least + reserved)} of disk in {self._folder}, and "
                    f"{in_bytes(free + reserved)} is free; ddtv_scratch names another folder"
                )
            path = self._stack.enter_context(scratch(self._folder / "iterate"))
            has_room = most <= free
            with path.open("wb") as file:
                file.truncate(most if has_room else least)
        return path, has_room

    def _opened(self, path: Path, layout: Ranks) -> Path | int:
        """Return the file's descriptor if all ranks are on one machine, and otherwise its path.

        On one machine the file's name is removed at once, so a killed process leaves no file.
        """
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

    def _layers_across(self, axis: int, box: Box) -> _Layers:
        borders = self._tiling.borders[axis]
        mine = among(borders, box[axis])
        in_file = (mine, *box[:axis], *box[axis + 1 :], slice(None), slice(None))
        return _Layers(self._layers[axis], in_file, axis, borders[mine] - box[axis].start)

    def _layers_in(self, box: Box) -> list[_Layers]:
        """Return the border layers in a box, for each axis that has any."""
        found = [self._layers_across(axis, box) for axis in range(len(box))]
        return [layers for layers in found if len(layers.in_box)]

    def _chunks(self, box: Box) -> Iterator[tuple[Contiguous, Box, Box]]:
        """Yield each chunk that meets a box, and their common cells in the chunk and in the grid.

        A chunk lies in one piece in the file: a write of less than a page would first read it.
        """
        shape = self._tiling.shape
        bytes_per_cell = prod(self._fields) * self._dtype.itemsize
        for chunk in self._tiling.chunks(box):
            sizes = extent(chunk)
            # The chunks follow one another in C order.
            cells_before = sum(
                prod(sizes[:axis]) * side.start * prod(shape[axis + 1 :])
                for axis, side in enumerate(chunk)
            )
            offset = self._whole.offset + bytes_per_cell * cells_before
            array = replace(self._whole, offset=offset, shape=(*self._fields, *sizes))
            common = cast(Box, intersection(chunk, box))
            yield array, (slice(None), slice(None), *relative(common, chunk)), common

    def read(self, box: Box, cells: Box | None = None) -> np.ndarray:
        """Return the fields in a box, which are zero but for the borders and any `cells`."""
        state = np.zeros((*self._fields, *extent(box)), self._dtype)
        with self._errors():
            if cells is not None:
                for array, in_chunk, common in self._chunks(cells):
                    state[:, :, *relative(common, box)] = array[in_chunk]
            borders = [(layers, layers.array[layers.in_file]) for layers in self._layers_in(box)]
        for layers, values in borders:
            _by_layers(state, layers.axis)[layers.in_box] = values
        # Where layers cross, only the layer across a face's axis has what `write_flux` wrote.
        for layers, values in borders:
            component = 1 + layers.axis
            flux = _by_layers(state, layers.axis)[..., component, :]
            flux[layers.in_box] = values[..., component, :]
        return state

    def write_flux(self, plane: Box, axis: int, flux: np.ndarray) -> None:
        """Keep the flux through a border layer across `axis`."""
        layers = self._layers_across(axis, plane)
        state = np.zeros((*self._fields, *extent(plane)), self._dtype)
        state[1 + axis] = flux
        with self._errors():
            layers.array[layers.in_file] = _by_layers(state, axis)

    def write(self, box: Box, state: np.ndarray, whole: bool) -> None:
        """Keep the borders of the fields in a box, or the `whole` of the fields."""
        with self._errors():
            if whole:
                for array, in_chunk, common in self._chunks(box):
                    array[in_chunk] = state[:, :, *relative(common, box)]
            for layers in self._layers_in(box):
                layers.array[layers.in_file] = _by_layers(state, layers.axis)[layers.in_box]

    def close(self) -> None:
        """Remove the file."""
        self._stack.close()


def _by_layers(state: np.ndarray, axis: int) -> np.ndarray:
    """Return a view with an axis of the grid first, and the fields last."""
    return np.moveaxis(state, (2 + axis, 0, 1), (0, -2, -1))
