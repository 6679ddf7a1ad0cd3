"""Collect the solver's result block by block, and write it safely."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..parallel import collective
from .conversion import plan
from .field import Field
from .formats import FORMATS, TITLES, format_named
from .picture import FileError, Index, Picture, block_shape, full_index, note
from .slices import plane_of
from .staging import check_destination, commit, scratch

T = TypeVar("T")
Block = tuple[Index, np.ndarray]


def on_root(comm: Any, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give every rank its result or its error."""
    if comm is None:
        return task()
    with collective(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


class Output:
    """The ``out`` of a solve. It keeps what this rank assigns, in the file's type, until `write`.

    Parameters
    ----------
    path
        The destination. Without a suffix it is a folder of slices, if the input is one.
    field
        The input, whose type, axes and metadata the output keeps.
    overwrite
        Whether an existing file may be replaced.
    dtype
        Another sample type than the input's.
    labels
        Whether the result is a segmentation, to be cut at one half.
    """

    def __init__(
        self,
        path: Path,
        field: Field,
        overwrite: bool = False,
        dtype: str | None = None,
        labels: bool = False,
    ) -> None:
        source = field.picture
        format = format_named(path)
        folder = format is None and bool(source.slices)
        if format is None and not folder:
            raise FileError(f"cannot tell the format of {path} from its suffix; known are {TITLES}")
        format = format or source.format
        self._format = FORMATS[format]
        self._module = self._format.module()
        self.picture, self._order = plan(field, path, format, dtype, labels, folder)
        self.shape = field.grid if labels else field.shape
        self._kept = field.space if labels else field.kept
        self._source, self._overwrite, self._labels = source, overwrite, labels
        self._blocks: list[Block] = []
        self._clipped = 0

    def check(self) -> None:
        """Raise if the destination cannot or must not be written."""
        picture, source = self.picture, self._source
        here, there = (Path(os.path.realpath(p.path)) for p in (picture, source))
        if here in there.parents or (here == there and source.partial):
            raise FileError(f"{picture.path} holds more than this image, so it is never replaced")
        folder = picture.slices if picture.slices or picture.format == "zarr" else None
        raw = picture.format in ("npy", "hdf5")
        nbytes = raw * math.prod(picture.shape) * picture.encoding.dtype.itemsize
        check_destination(picture.path, self._overwrite, folder, nbytes)

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        index = full_index(key, self.shape)
        values = np.reshape(values, block_shape(index, self.shape))
        samples, clipped = self.picture.encoding.encode(values > 0.5 if self._labels else values)
        self._blocks.append((index, samples))
        self._clipped += clipped

    def section(self, index: Index, comm: Any = None) -> np.ndarray:
        """Return a small strided part of the result's values, on every rank."""
        wanted = [np.arange(n)[part] for part, n in zip(index, self.shape, strict=True)]
        values = np.zeros([len(cells) for cells in wanted])
        for block, samples in self._blocks:
            inside = [(b.start <= w) & (w < b.stop) for b, w in zip(block, wanted, strict=True)]
            local = [w[i] - b.start for b, w, i in zip(block, wanted, inside, strict=True)]
            values[np.ix_(*inside)] = self.picture.encoding.decode(samples[np.ix_(*local)])
        return values if comm is None else comm.allreduce(values)

    def write(self, comm: Any = None) -> None:
        """Write all ranks' blocks. The destination is either complete or untouched afterwards."""
        path = self.picture.path
        try:
            with ExitStack() as stack:
                staged = on_root(comm, lambda: stack.enter_context(scratch(path)))
                with collective(comm):
                    blocks = [self._placed(*block) for block in self._blocks]
                    if self.picture.alpha and (comm is None or comm.rank == 0):
                        blocks.append(self._alpha())
                if self._format.blockwise and not self.picture.slices:
                    self._write_blocks(staged, blocks, comm)
                else:
                    blocks = _gathered(blocks, comm)
                    on_root(comm, lambda: self._write_whole(staged, blocks))
                on_root(comm, lambda: commit(staged, path, self._overwrite))
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror or error}") from error
        clipped = self._clipped if comm is None else comm.allreduce(self._clipped)
        if clipped:
            dtype = self.picture.encoding.dtype.name
            note(f"{clipped} values of the result lie beyond what {dtype} holds and were clipped")

    def _placed(self, index: Index, samples: np.ndarray, axes: Any = None) -> Block:
        """Move a block from the solver's axes to the file's."""
        axes = self._kept if axes is None else axes
        parts = dict(zip(axes, index, strict=True))
        index = tuple(parts.get(axis, slice(0, 1)) for axis in self._order)
        moved = [axes.index(axis) for axis in self._order if axis in parts]
        moved += [at for at in range(samples.ndim) if at not in moved]  # these have length 1
        return index, samples.transpose(moved).reshape(block_shape(index, self.picture.shape))

    def _alpha(self) -> Block:
        source, encoding = self._source, self.picture.encoding
        index = tuple(
            slice(n - 1 if letter == "S" else 0, n)
            for letter, n in zip(source.axes, source.shape, strict=True)
        )
        samples = source.read(index)
        if encoding != source.encoding:
            # Opacity is not inverted in a white-is-zero file.
            samples = encoding.encode(samples / abs(source.encoding.white))[0]
        return self._placed(index, samples, list(range(samples.ndim)))

    def _write_blocks(self, path: Path, blocks: list[Block], comm: Any) -> None:
        array = on_root(comm, lambda: self._module.create(path, self.picture))
        turn, turns = _turn(blocks, getattr(array, "chunks", None), comm)
        for now in range(turns):
            with collective(comm):
                for index, samples in blocks if now == turn else []:
                    array[index] = samples

    def _write_whole(self, path: Path, blocks: list[Block]) -> None:
        picture = self.picture
        samples = blocks[0][1]
        if len(blocks) > 1:
            samples = np.empty(picture.shape, picture.encoding.dtype)
            for index, block in blocks:
                samples[index] = block
        if not picture.slices:
            self._write_file(path, picture, samples)
            return
        path.mkdir()
        for name, plane in zip(picture.slices, samples, strict=True):
            self._write_file(path / name, plane_of(picture), plane)

    def _write_file(self, path: Path, picture: Picture, samples: np.ndarray) -> None:
        if self._format.blockwise:
            self._module.create(path, picture)[full_index(..., picture.shape)] = samples
        else:
            self._module.write(path, picture, samples)


def _gathered(blocks: list[Block], comm: Any) -> list[Block]:
    """Return all ranks' blocks on rank 0."""
    if comm is None:
        return blocks
    from mpi4py.util import pkl5  # for messages over 2 GB

    return [block for part in pkl5.Intracomm(comm).gather(blocks) or [] for block in part]


def _turn(blocks: list[Block], chunks: tuple[int, ...] | None, comm: Any) -> tuple[int, int]:
    """Return when this rank may write, and of how many turns: ranks that share a chunk differ."""
    if comm is None or chunks is None:
        return 0, 1
    first = np.min([[part.start for part in index] for index, _ in blocks], axis=0) // chunks
    last = np.max([[part.stop - 1 for part in index] for index, _ in blocks], axis=0) // chunks
    firsts, lasts = np.moveaxis(np.array(comm.allgather((first, last))), 1, 0)
    turns = np.zeros(comm.size, int)
    for rank in range(comm.size):
        meets = ((firsts[:rank] <= lasts[rank]) & (firsts[rank] <= lasts[:rank])).all(axis=1)
        taken = set(turns[:rank][meets].tolist())
        turns[rank] = min(set(range(len(taken) + 1)) - taken)
    return int(turns[comm.rank]), int(turns.max()) + 1
