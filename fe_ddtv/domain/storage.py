"""Allocate fields where the kernels run fastest on them."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from math import prod

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..parallel import ThreadPool
from ..parallel.threads import even_parts

_LINE = 64
_HUGE_PAGE = 2**21
_STAGGER = 205 * _LINE
_ALIASING = 2**28
# Bytes below which aligning a field takes longer than it saves.
_SMALL = 2**13
_turn = count()


def allocated(size: float) -> float:
    """Return the bytes that `aligned_empty` asks for, to make an array of `size` bytes."""
    return size + (2 * _LINE if size < 4 * _HUGE_PAGE else 2 * _HUGE_PAGE)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an array that starts on a cache line, unless it is small."""
    size = prod(shape) * np.dtype(dtype).itemsize
    if size < _SMALL:
        return np.empty(shape, dtype)
    if size < 4 * _HUGE_PAGE:
        buffer = np.empty(size + _LINE, np.uint8)
        start = -buffer.ctypes.data % _LINE
    else:
        # Huge pages, which NumPy asks for at this size, make first use five times cheaper. The
        # stagger keeps fields whose size is a power of two out of each other's cache sets.
        buffer = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
        start = -buffer.ctypes.data % _HUGE_PAGE + next(_turn) % 5 * _STAGGER
    return np.ndarray(shape, dtype, buffer, start)


def needs_padding(p: np.ndarray) -> bool:
    """Tell whether the components of a face field lie a multiple of 256 MiB apart.

    They do for 8192² or 512³ cells. AMD's first-level cache cannot hold two such lines, and a sweep
    then takes four times as long.
    """
    return p.nbytes // len(p) % _ALIASING == 0


@contextmanager
def padded(p: np.ndarray) -> Iterator[int]:
    """Move the components of a face field apart for a while, and yield by how many values.

    They move into the spare room of `aligned_empty`, so this takes no memory.
    """
    size = p[0].nbytes
    first = p.ctypes.data
    gap = 4 * _STAGGER + 2048
    end = p.base.ctypes.data + p.base.nbytes if isinstance(p.base, np.ndarray) else 0
    # Only `aligned_empty` makes a field of floats whose base is one of bytes.
    is_ours = isinstance(p.base, np.ndarray) and p.base.dtype == np.uint8
    if not (needs_padding(p) and is_ours) or first + len(p) * (size + gap) > end:
        yield 0
        return
    for k in reversed(range(1, len(p))):
        ctypes.memmove(first + k * (size + gap), first + k * size, size)
        ctypes.memset(first + k * (size + gap) - gap, 0, gap)
    try:
        yield gap // p.itemsize
    finally:
        for k in range(1, len(p)):
            ctypes.memmove(first + k * size, first + k * (size + gap), size)


def filled(
    shape: tuple[int, ...], dtype: DTypeLike, values: ArrayLike | None, team: ThreadPool | None
) -> np.ndarray:
    """Return an `aligned_empty` array of `values` or of zeros, written by all of `team`."""
    field = aligned_empty(shape, dtype)
    fill(field, 0 if values is None else values, team)
    return field


def fill(field: np.ndarray, values: ArrayLike, team: ThreadPool | None) -> None:
    """Copy `values` into a C-contiguous array, with all of `team` if it is large."""
    if team is None or team.size == 1 or field.nbytes < 2 * _HUGE_PAGE:
        field[...] = values
        return
    source = np.asarray(values)
    if source.ndim and not (source.shape == field.shape and source.flags.c_contiguous):
        field[...] = source
        return
    flat = np.broadcast_to(source.reshape(-1), field.size)
    target = field.reshape(-1)

    def copy(ends: tuple[int, int]) -> None:
        target[slice(*ends)] = flat[slice(*ends)]

    team.map(copy, even_parts(0, field.size, team.size))
