"""Collect the solver's result block by block, and write it safely."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from ..domain.grid.decomposition import pieces
from ..parallel import Communicator, collective
from .contiguous import Contiguous
from .conversion import plan
from .field import Field
from .formats import FORMATS, TITLES, format_named
from .picture import BlockArray, FileError, Index, Key, block_shape, full_index, note
from .slices import plane_of
from .staging import check_destination, commit, scratch


class Block(NamedTuple):
    """Samples, and where they belong."""

    box: Index
    samples: np.ndarray


class _Staged(NamedTuple):
    """The unfinished output."""

    path: Path
    #: Takes the blocks. It is the output itself if the format is blockwise, or else a raw file.
    array: BlockArray


def on_root[T](comm: Communicator, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give every rank its result or its error."""
    if comm is None:
        return task()
    with collective(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


class Output:
    """The ``out`` of a solve. It keeps what this rank assigns, in the file's type, until `flush`.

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
    fills
        Whether the result has values in the input's no-data cells.

    Attributes
    ----------
    frame
        The frame of the input that the assigned values belong to.
    disk_needed, memory_needed
        The bytes of its samples, and of those that `write` has in memory at once.
    dtype, quantiser
        As for `Storage`. Only a file of plain floating-point numbers has a `dtype`.
    """

    def __init__(
        self,
        path: Path,
        field: Field,
        overwrite: bool = False,
        dtype: str | None = None,
        labels: bool = False,
        fills: bool = False,
    ) -> None:
        source = field.picture
        format = format_named(path)
        folder = format is None and bool(source.slices)
        if format is None and not folder:
            raise FileError(f"cannot tell the format of {path} from its suffix; known are {TITLES}")
        format = format or source.format
        self._format = FORMATS[format]
        self._module = self._format.module()
        if fills:
            # The result has data everywhere. Only a file like the input keeps the no-data value.
            same_samples = format == source.format and not dtype
            field = copy(field)
            field.picture = replace(
                source, valid=None, nodata=source.nodata if same_samples else ()
            )
        self.picture, self._order = plan(field, path, format, dtype, labels, folder)
        self.frame = field
        self.shape = field.grid if labels else field.shape
        self._kept = field.space if labels else field.kept
        self._source = source
        self._overwrite = overwrite
        self._labels = labels

        self._blocks: list[Block] = []
        self._streams = False
        self._clipped = 0
        self._frames_with_alpha: set[str] = set()
        self._staged: _Staged | None = None
        self._cleanup = ExitStack()

        encoding = self.picture.encoding
        self.disk_needed = math.prod(self.picture.shape) * encoding.dtype.itemsize
        self.memory_needed = self._samples_held() * encoding.dtype.itemsize
        self.quantiser = None if labels or encoding.is_plain else encoding.rounded
        if encoding.is_plain and not labels:
            self.dtype = encoding.dtype.newbyteorder("=")

    def _samples_held(self) -> int:
        """Return how many samples `write` has in memory at once."""
        picture = self.picture
        if self._format.blockwise:
            return 0
        one_file = math.prod(picture.shape[1:] if picture.slices else picture.shape)
        if picture.format == "tiff":
            return min(one_file, self._module.samples_held(picture))
        return one_file

    @property
    def _array(self) -> BlockArray:
        """The samples on the disk, from the first `flush` on."""
        assert self._staged is not None
        return self._staged.array

    def check(self) -> None:
        """Raise if the destination cannot or must not be written."""
        picture = self.picture
        source = self._source
        here, there = (Path(os.path.realpath(p.path)) for p in (picture, source))
        if here in there.parents or (here == there and source.partial):
            raise FileError(f"{picture.path} holds more than this image, so it is never replaced")
        folder = picture.slices if picture.slices or picture.format == "zarr" else None
        # The space that is sure to be needed. What is compressed may take next to none.
        if picture.format == "zarr":
            copies = 0
        elif picture.format == "tiff" and not picture.native.get("compressed"):
            copies = 2  # the TIFF is made from a raw copy of its samples
        else:
            copies = 1
        check_destination(picture.path, self._overwrite, folder, copies * self.disk_needed)

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        picture = self.picture
        index = full_index(key, self.shape)
        values = np.reshape(values, block_shape(index, self.shape))
        mask = np.ma.getmask(values)
        values = np.ma.filled(values, picture.encoding.offset)
        samples, clipped = picture.encoding.encode(values > 0.5 if self._labels else values)
        if picture.nodata and (taken := picture.is_nodata(samples)).any():
            samples = _beside(samples, taken)
        if mask.any() and not self._labels:
            samples = np.where(mask, self._unchanged(index), samples).astype(samples.dtype)
        self._clipped += clipped
        if self._streams:
            with self._writing():
                self._store(self._placed(index, samples, self._kept))
        else:
            self._blocks.append(Block(index, samples))

    def _unchanged(self, index: Index) -> np.ndarray:
        """Return a block of the input as samples of the output, for the cells that are masked.

        A masked cell keeps its value, and a no-data sample keeps its number.
        """
        source = self._source
        stored = self.frame.samples(index)
        if source.encoding == self.picture.encoding:
            return stored
        values = np.nan_to_num(source.encoding.decode(stored))
        converted, _ = self.picture.encoding.encode(values)
        keeps_number = source.is_nodata(stored) & bool(self.picture.nodata)
        return np.where(keeps_number, stored, converted)

    def stream(self, comm: Communicator) -> None:
        """Write what is assigned from now on at once. Ranks that share `chunks` must take turns."""
        self.flush(comm)
        self._streams = True
        self.chunks: tuple[int, ...] | None = None
        if stored_chunks := getattr(self._array, "chunks", None):
            sizes = dict(zip(self._order, stored_chunks, strict=False))
            self.chunks = tuple(sizes.get(axis, 1) for axis in self._kept)

    def leave(self, frame: Field) -> None:
        """Take a frame that has no data as it is."""
        self.frame = frame
        self[...] = np.ma.masked_all(self.shape)

    def section(self, index: Index) -> np.ndarray:
        """Return a small strided part of the result's values, after a `flush`."""
        index = full_index(index, self.shape)
        shape = block_shape(index, self.shape)
        # Numbering the cells shows where each one goes in the file's order of axes.
        numbers = np.arange(math.prod(shape)).reshape(shape)
        stored, places = self._placed(index, numbers, self._kept)
        samples = self._array[stored]
        values = np.empty(shape)
        decoded = self.picture.encoding.decode(samples)
        values.flat[places] = np.where(self.picture.is_nodata(samples), np.nan, decoded)
        return values

    def flush(self, comm: Communicator = None) -> None:
        """Move all ranks' blocks to the disk, beside the destination. `close` removes them."""
        with self._writing():
            if self._staged is None:
                self._staged = on_root(comm, self._stage)
            with collective(comm):
                blocks = [self._placed(box, samples, self._kept) for box, samples in self._blocks]
                self._blocks = []
            if self.picture.alpha and repr(self.frame.at) not in self._frames_with_alpha:
                self._frames_with_alpha.add(repr(self.frame.at))
                on_root(comm, self._copy_alpha)
            my_turn, turns = _turn(blocks, getattr(self._array, "chunks", None), comm)
            for turn in range(turns):
                with collective(comm):
                    if turn == my_turn:
                        for block in blocks:
                            self._store(block)

    def _store(self, block: Block) -> None:
        self._array[block.box] = block.samples

    def close(self) -> None:
        """Remove what has not reached the destination."""
        self._cleanup.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(f"cannot write {self.picture.path}: {error.strerror or error}") from error

    def _stage(self) -> _Staged:
        """Create the unfinished output in a hidden folder beside the destination."""
        picture = self.picture
        staged = self._cleanup.enter_context(scratch(picture.path))
        if self._format.blockwise and not picture.slices:
            array = self._module.create(staged, picture)
        else:
            raw = staged.with_name(staged.name + ".raw")
            raw.touch()
            fortran = picture.format == "nifti"
            array = Contiguous(raw, 0, picture.shape, picture.encoding.dtype, fortran)
        # A `section` of one frame may reach past samples that are not yet written.
        if isinstance(array, Contiguous) and os.path.getsize(array.path) <= array.offset:
            os.truncate(array.path, array.offset + self.disk_needed)
        return _Staged(staged, array)

    def write(self, comm: Communicator = None) -> None:
        """Write all ranks' blocks. The destination is either complete or untouched afterwards."""
        with self._cleanup:
            self.flush(comm)
            with self._writing():
                on_root(comm, self._finish)
        clipped = self._clipped if comm is None else comm.allreduce(self._clipped)
        if clipped:
            dtype = self.picture.encoding.dtype.name
            count = "some" if self._streams else clipped  # a block may be written again
            note(f"{count} values of the result lie beyond what {dtype} holds and were clipped")

    def _placed(self, index: Index, samples: np.ndarray, axes: list[int]) -> Block:
        """Move a block to the output's axes. It now has the input picture's `axes`."""
        parts: dict[int | None, slice] = {
            axis: slice(k, k + 1) for axis, k in self.frame.at.items()
        }
        parts.update(zip(axes, index, strict=True))
        box = tuple(parts.get(axis, slice(0, 1)) for axis in self._order)
        moved = [axes.index(axis) for axis in self._order if axis in axes]
        moved += [at for at in range(samples.ndim) if at not in moved]  # these have length 1
        return Block(box, samples.transpose(moved).reshape(block_shape(box, self.picture.shape)))

    def _copy_alpha(self) -> None:
        """Copy the present frame's alpha, which is no part of the solve, from the input."""
        source = self._source
        encoding = self.picture.encoding
        sample_axis = source.axes.index("S")
        at = self.frame.at | {sample_axis: source.shape[sample_axis] - 1}
        shape = tuple(1 if axis in at else n for axis, n in enumerate(source.shape))
        for box in pieces(shape, 2**22, source.chunks):
            index = tuple(slice(at[a], at[a] + 1) if a in at else s for a, s in enumerate(box))
            samples = source.read(index)
            if encoding != source.encoding:
                # Opacity is not inverted in a white-is-zero file.
                samples, _ = encoding.encode(samples / abs(source.encoding.white))
            self._store(self._placed(index, samples, list(range(samples.ndim))))

    def _finish(self) -> None:
        """Turn raw samples into the output's format, and move the output to its destination."""
        assert self._staged is not None
        picture = self.picture
        staged, array = self._staged
        if picture.slices:
            self._write_slices(staged)
        elif picture.format == "tiff":
            self._module.write(staged, picture, array)
        elif not self._format.blockwise:
            assert isinstance(array, Contiguous)
            order: Literal["C", "F"] = "F" if array.fortran else "C"
            mapped = np.memmap(str(array.path), array.dtype, "c", shape=array.shape, order=order)
            self._module.write(staged, picture, np.asarray(mapped))
        commit(staged, picture.path, self._overwrite)

    def _write_slices(self, folder: Path) -> None:
        picture = self.picture
        folder.mkdir()
        for k, name in enumerate(picture.slices):
            plane = plane_of(picture, self._source.path / name)
            (samples,) = self._array[full_index(slice(k, k + 1), picture.shape)]
            if self._format.blockwise:
                array = self._module.create(folder / name, plane)
                array[full_index(..., plane.shape)] = samples
            else:
                self._module.write(folder / name, plane, samples)


def _beside(samples: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return `samples` with those that would mean no data moved to the next number."""
    moved = samples[taken]
    samples = samples.copy()
    if samples.dtype.kind == "f":
        samples[taken] = np.nextafter(moved, np.where(moved == 0, 1, 0).astype(moved.dtype))
    elif samples.dtype.kind != "b":
        samples[taken] = np.where(moved > 0, moved - 1, moved + 1)
    return samples


def _turn(
    blocks: list[Block], chunks: tuple[int, ...] | None, comm: Communicator
) -> tuple[int, int]:
    """Return this rank's turn to write, and the number of turns.

    Ranks whose blocks meet in a chunk get different turns, by greedy colouring.
    """
    if comm is None or chunks is None or not all(comm.allgather(bool(blocks))):
        return 0, 1
    # The first and the last chunk that this rank touches, along each axis.
    first = np.min([[part.start for part in index] for index, _ in blocks], axis=0) // chunks
    last = np.max([[part.stop - 1 for part in index] for index, _ in blocks], axis=0) // chunks
    firsts, lasts = np.moveaxis(np.array(comm.allgather((first, last))), 1, 0)
    turns = np.zeros(comm.size, int)
    for rank in range(comm.size):
        meets = ((firsts[:rank] <= lasts[rank]) & (firsts[rank] <= lasts[:rank])).all(axis=1)
        taken = set(turns[:rank][meets].tolist())
        turns[rank] = min(set(range(len(taken) + 1)) - taken)
    return int(turns[comm.rank]), int(turns.max()) + 1
