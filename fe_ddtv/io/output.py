"""Collect the solver's result block by block, and write it safely."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..domain.grid.decomposition import pieces
from ..parallel import collective
from .contiguous import Contiguous
from .conversion import plan
from .field import Field
from .formats import FORMATS, TITLES, format_named
from .picture import FileError, Index, block_shape, full_index, note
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
            field = copy(field)
            field.picture = replace(
                source, valid=None, nodata=source.nodata * (format == source.format and not dtype)
            )
        self.picture, self._order = plan(field, path, format, dtype, labels, folder)
        self.shape = field.grid if labels else field.shape
        self._kept = field.space if labels else field.kept
        self._source, self._overwrite, self._labels = source, overwrite, labels
        self._blocks: list[Block] = []
        self.frame, self._clipped, self._stack = field, 0, ExitStack()
        self._array: Any = None
        self._streams, self._has_alpha = False, set[str]()
        self.disk_needed = math.prod(self.picture.shape) * self.picture.encoding.dtype.itemsize
        held = 0 if self._format.blockwise else math.prod(self.picture.shape[folder:])
        if format == "tiff":
            held = min(held, self._module.samples_held(self.picture))
        encoding = self.picture.encoding
        self.memory_needed = held * encoding.dtype.itemsize
        self.quantiser = None if labels or encoding.is_plain else encoding.rounded
        if encoding.is_plain and not labels:
            self.dtype = encoding.dtype.newbyteorder("=")

    def check(self) -> None:
        """Raise if the destination cannot or must not be written."""
        picture, source = self.picture, self._source
        here, there = (Path(os.path.realpath(p.path)) for p in (picture, source))
        if here in there.parents or (here == there and source.partial):
            raise FileError(f"{picture.path} holds more than this image, so it is never replaced")
        folder = picture.slices if picture.slices or picture.format == "zarr" else None
        # A TIFF is made from a copy of its samples.
        plain = picture.format == "tiff" and not picture.native.get("compressed")
        copies = (picture.format != "zarr") + plain
        check_destination(picture.path, self._overwrite, folder, copies * self.disk_needed)

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        index = full_index(key, self.shape)
        values = np.reshape(values, block_shape(index, self.shape))
        mask, picture = np.ma.getmask(values), self.picture
        values = np.ma.filled(values, picture.encoding.offset)
        samples, clipped = picture.encoding.encode(values > 0.5 if self._labels else values)
        if picture.nodata and (taken := picture.is_nodata(samples)).any():
            samples = _beside(samples, taken)
        if mask.any() and not self._labels:
            stored, source = self.frame.samples(index), self._source
            # A masked cell keeps its value, and a no-data sample its number.
            if source.encoding != picture.encoding:
                values = np.nan_to_num(source.encoding.decode(stored))
                kept = source.is_nodata(stored) & bool(picture.nodata)
                stored = np.where(kept, stored, picture.encoding.encode(values)[0])
            samples = np.where(mask, stored, samples).astype(samples.dtype)
        self._clipped += clipped
        if self._streams:
            with self._writing():
                self._array.__setitem__(*self._placed(index, samples))
        else:
            self._blocks.append((index, samples))

    def stream(self, comm: Any) -> None:
        """Write what is assigned from now on at once. Ranks that share `chunks` must take turns."""
        self.flush(comm)
        self._streams, chunks = True, getattr(self._array, "chunks", None)
        sizes = dict(zip(self._order, chunks or (), strict=False))
        self.chunks = chunks and tuple(sizes.get(axis, 1) for axis in self._kept)

    def leave(self, frame: Field) -> None:
        """Take a frame that has no data as it is."""
        self.frame = frame
        self[...] = np.ma.masked_all(self.shape)

    def section(self, index: Index) -> np.ndarray:
        """Return a small strided part of the result's values, after a `flush`."""
        index = full_index(index, self.shape)
        shape = block_shape(index, self.shape)
        stored, places = self._placed(index, np.arange(math.prod(shape)).reshape(shape))
        samples, values = self._array[stored], np.empty(shape)
        decoded = self.picture.encoding.decode(samples)
        values.flat[places] = np.where(self.picture.is_nodata(samples), np.nan, decoded)
        return values

    def flush(self, comm: Any = None) -> None:
        """Move all ranks' blocks to the disk, beside the destination. `close` removes them."""
        with self._writing():
            if self._array is None:
                self._staged, self._array = on_root(comm, self._stage)
            with collective(comm):
                blocks, self._blocks = [self._placed(*block) for block in self._blocks], []
            if self.picture.alpha and repr(self.frame.at) not in self._has_alpha:
                self._has_alpha.add(repr(self.frame.at))
                on_root(comm, self._copy_alpha)
            turn, turns = _turn(blocks, getattr(self._array, "chunks", None), comm)
            for now in range(turns):
                with collective(comm):
                    for index, samples in blocks if now == turn else []:
                        self._array[index] = samples

    def close(self) -> None:
        """Remove what has not reached the destination."""
        self._stack.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(f"cannot write {self.picture.path}: {error.strerror or error}") from error

    def _stage(self) -> tuple[Path, Any]:
        """Return the unfinished output, and an array that takes blocks: itself, or its samples."""
        picture = self.picture
        staged = self._stack.enter_context(scratch(picture.path))
        if self._format.blockwise and not picture.slices:
            array = self._module.create(staged, picture)
        else:
            (raw := staged.with_name(staged.name + ".raw")).touch()
            fortran = picture.format == "nifti"
            array = Contiguous(raw, 0, picture.shape, picture.encoding.dtype, fortran)
        # A `section` of one frame may reach past samples that are not yet written.
        if isinstance(array, Contiguous) and os.path.getsize(array.path) <= array.offset:
            os.truncate(array.path, array.offset + self.disk_needed)
        return staged, array

    def write(self, comm: Any = None) -> None:
        """Write all ranks' blocks. The destination is either complete or untouched afterwards."""
        with self._stack:
            self.flush(comm)
            with self._writing():
                on_root(comm, self._finish)
        clipped = self._clipped if comm is None else comm.allreduce(self._clipped)
        if clipped:
            dtype = self.picture.encoding.dtype.name
            count = "some" if self._streams else clipped  # a block may be written again
            note(f"{count} values of the result lie beyond what {dtype} holds and were clipped")

    def _placed(self, index: Index, samples: np.ndarray, axes: Any = None) -> Block:
        """Move a block from the solver's axes to the file's."""
        axes = self._kept if axes is None else axes
        parts = dict(zip(axes, index, strict=True))
        frame = {axis: slice(k, k + 1) for axis, k in self.frame.at.items()}
        index = tuple((frame | parts).get(axis, slice(0, 1)) for axis in self._order)
        moved = [axes.index(axis) for axis in self._order if axis in parts]
        moved += [at for at in range(samples.ndim) if at not in moved]  # these have length 1
        return index, samples.transpose(moved).reshape(block_shape(index, self.picture.shape))

    def _copy_alpha(self) -> None:
        source, encoding = self._source, self.picture.encoding
        at = self.frame.at | {source.axes.index("S"): source.shape[source.axes.index("S")] - 1}
        shape = tuple(1 if axis in at else n for axis, n in enumerate(source.shape))
        for box in pieces(shape, 2**22, source.chunks):
            index = tuple(slice(at[a], at[a] + 1) if a in at else s for a, s in enumerate(box))
            samples = source.read(index)
            if encoding != source.encoding:
                # Opacity is not inverted in a white-is-zero file.
                samples = encoding.encode(samples / abs(source.encoding.white))[0]
            self._array.__setitem__(*self._placed(index, samples, list(range(samples.ndim))))

    def _finish(self) -> None:
        picture, staged, raw = self.picture, self._staged, self._array
        if picture.slices:
            staged.mkdir()
            for k, name in enumerate(picture.slices):
                plane, samples = (
                    plane_of(picture, self._source.path / name),
                    raw[full_index(slice(k, k + 1), picture.shape)][0],
                )
                if self._format.blockwise:
                    self._module.create(staged / name, plane)[full_index(..., plane.shape)] = (
                        samples
                    )
                else:
                    self._module.write(staged / name, plane, samples)
        elif picture.format == "tiff":
            self._module.write(staged, picture, raw)
        elif not self._format.blockwise:
            mapped = np.memmap(raw.path, raw.dtype, "c", 0, raw.shape, "F" if raw.fortran else "C")
            self._module.write(staged, picture, np.asarray(mapped))
        commit(staged, picture.path, self._overwrite)


def _beside(samples: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return `samples` with those that would mean no data moved to the next number."""
    moved, samples = samples[taken], samples.copy()
    if samples.dtype.kind == "f":
        samples[taken] = np.nextafter(moved, np.where(moved == 0, 1, 0).astype(moved.dtype))
    elif samples.dtype.kind != "b":
        samples[taken] = np.where(moved > 0, moved - 1, moved + 1)
    return samples


def _turn(blocks: list[Block], chunks: tuple[int, ...] | None, comm: Any) -> tuple[int, int]:
    """Return when this rank may write, and of how many turns: ranks that share a chunk differ."""
    if comm is None or chunks is None or not all(comm.allgather(bool(blocks))):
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
