"""Allocate fields where the kernels run fastest on them."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..parallel import ThreadPool
from ..parallel.threads import even_parts

_LINE = 64
_HUGE_PAGE = 2**21
_STAGGER = 205 * _LINE
_ALIASING = 2**28
_turn = count()


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an array that starts on a cache line and has a zero just past its end."""
    size = prod(shape) * np.dtype(dtype).itemsize
    if size < 4 * _HUGE_PAGE:
        buffer = np.empty(size + 2 * _LINE, np.uint8)
        start = -buffer.ctypes.data % _LINE
    else:
        # Huge pages, which NumPy asks for at this size, make first use five times cheaper. The
        # stagger keeps fields whose size is a power of two out of each other's cache sets.
        buffer = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
        start = -buffer.ctypes.data % _HUGE_PAGE + next(_turn) % 5 * _STAGGER
    buffer[start + size : start + size + 8] = 0
    return buffer[start : start + size].view(dtype).reshape(shape)


@contextmanager
def padded(p: np.ndarray) -> Iterator[int]:
    """Move the components of a face field apart for a while, and yield by how many values.

    AMD's first-level cache cannot hold two lines that lie a multiple of 256 MiB apart, as the
    components for 8192² or 512³ cells do, and a sweep then takes four times as long. They move
    into the spare room of `aligned_empty`, so this takes no memory.
    """
    size = p[0].nbytes
    first = p.ctypes.data
    room = p.base
    gap = 4 * _STAGGER + 2048
    end = room.ctypes.data + room.nbytes if isinstance(room, np.ndarray) else 0
    if size % _ALIASING or first + len(p) * (size + gap) > end:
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
    shape: tuple[int, ...], dtype: DTypeLike, values: Any, team: ThreadPool | None
) -> np.ndarray:
    """Return an `aligned_empty` array of `values` or of zeros, written by all of `team`."""
    fill(field := aligned_empty(shape, dtype), 0 if values is None else values, team)
    return field


def fill(field: np.ndarray, values: Any, team: ThreadPool | None) -> None:
    """Copy `values` into a C-contiguous array, with all of `team` if it is large."""
    values = np.asarray(values)
    whole = values.ndim == 0 or (values.shape == field.shape and values.flags.c_contiguous)
    if team is None or team.size == 1 or field.nbytes < _HUGE_PAGE or not whole:
        field[...] = values
        return
    target = field.reshape(-1)
    source = values.reshape(-1)

    def copy(ends: tuple[int, int]) -> None:
        target[slice(*ends)] = source[slice(*ends)] if values.ndim else values

    team.map(copy, even_parts(0, field.size, team.size))
