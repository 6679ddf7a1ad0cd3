"""Allocate fields where the kernels run fastest on them."""

from __future__ import annotations

from itertools import count, pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..parallel import Team

_LINE, _HUGE_PAGE = 64, 2**21
_turn = count()


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an array that starts on a cache line and has a zero just past its end."""
    size = prod(shape) * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE // 2:
        buffer = np.empty(size + 2 * _LINE, np.uint8)
        start = -buffer.ctypes.data % _LINE
    else:
        # NumPy asks for huge pages from 4 MiB on, which makes first use five times cheaper. The
        # stagger keeps fields whose size is a power of two out of each other's cache sets.
        buffer = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
        start = -buffer.ctypes.data % _HUGE_PAGE + next(_turn) % 5 * 205 * _LINE
    buffer[start + size : start + size + 8] = 0
    return buffer[start : start + size].view(dtype).reshape(shape)


def filled(shape: tuple[int, ...], dtype: DTypeLike, values: Any, team: Team | None) -> np.ndarray:
    """Return an `aligned_empty` array of `values` or of zeros, written by all of `team`."""
    field = aligned_empty(shape, dtype)
    values = np.asarray(0 if values is None else values)
    whole = values.ndim == 0 or (values.shape == shape and values.flags.c_contiguous)
    if team is None or team.size == 1 or field.nbytes < _HUGE_PAGE or not whole:
        field[...] = values
        return field
    target, source = field.reshape(-1), values.reshape(-1)

    def copy(ends: tuple[int, int]) -> None:
        target[slice(*ends)] = source[slice(*ends)] if values.ndim else values

    team.map(copy, pairwise(field.size * k // team.size for k in range(team.size + 1)))
    return field
