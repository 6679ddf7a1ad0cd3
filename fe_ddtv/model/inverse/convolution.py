"""Convolution of an array with a kernel, and its exact adjoint."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from math import log2, prod
from typing import NamedTuple

import numpy as np

from ...domain.storage import aligned_empty
from ...kernels.convolution import taps
from ...kernels.generator import Fixed
from ...parallel import ThreadPool
from ...parallel.threads import even_parts
from ..operator import Margins

# Multiplications below which waking a thread costs more than it saves.
_WORK_PER_THREAD = 10_000_000
# A pair of FFTs of n values takes as long as this many taps for each factor of two in n.
_TAPS_PER_FFT_LEVEL = 12
# Reading and writing the array once more takes as long as this many taps.
_TAPS_PER_PASS = 3
# The rows that share their reads, and otherwise the values that are taken as one row.
_ROWS = 4
_STRETCH = 256

#: Writes every value of a padded array.
_Fill = Callable[[np.ndarray], None]


def factors(kernel: np.ndarray) -> list[np.ndarray]:
    """Return kernels to apply in turn: one per axis if `kernel` is their product, or itself."""
    peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    lines = [
        kernel[tuple(slice(None) if a == axis else slice(k, k + 1) for a, k in enumerate(peak))]
        / kernel[peak]
        for axis, n in enumerate(kernel.shape)
        if n > 1
    ]
    if len(lines) < 2:
        return [kernel]
    lines[0] = lines[0] * kernel[peak]
    exact = np.abs(reduce(np.multiply, lines) - kernel).sum() <= 1e-14 * np.abs(kernel).sum()
    return lines if exact and _count(lines) < _count([kernel]) else [kernel]


def _shared_axis(kernel: np.ndarray) -> int | None:
    """Return an axis along which neighbouring outputs read mostly the same values, if one is."""
    used = kernel != 0
    for axis in reversed(range(kernel.ndim - 1)):
        along = used.swapaxes(0, axis)
        if np.count_nonzero(along[1:] & along[:-1]) > 0.7 * np.count_nonzero(used):
            return axis
    return None


def _count(kernels: list[np.ndarray]) -> float:
    """Return the time of some passes, in that of a tap which has a read of its own."""
    costs = (np.count_nonzero(k) / (1 if _shared_axis(k) is None else 2) for k in kernels)
    return sum(_TAPS_PER_PASS + float(cost) for cost in costs)


def _is_direct(passes: list[np.ndarray], size: float) -> bool:
    """Tell whether these passes over so many values take less time than a pair of FFTs."""
    return _count(passes) <= _TAPS_PER_FFT_LEVEL * log2(max(size, 2))


def margins_of(shape: tuple[int, ...]) -> Margins:
    """Return how many cells a kernel of this shape sees before and after a cell."""
    return tuple(((m - 1) // 2, m // 2) for m in shape)


def _mirrors(before: int, n: int, after: int) -> list[tuple[slice, slice]]:
    """Return pieces of the margins of a padded axis, each with the cells that it repeats."""
    pieces = []
    for period in range(-before // n, -(-(n + after) // n)):
        start = max(period * n, -before)
        stop = min((period + 1) * n, n + after)
        first = start - period * n
        last = stop - period * n
        if period % 2:
            source = slice(before + n - last, before + n - first)
            end = before + start - 1
            pieces.append((slice(before + stop - 1, end if end >= 0 else None, -1), source))
        elif period:
            source = slice(before + first, before + last)
            pieces.append((slice(before + start, before + stop), source))
    return pieces


class Convolution:
    """``scipy.ndimage.convolve`` on arrays of one shape and type.

    The array is extended by margins, filtered, and cut back. The adjoint filters with the reversed
    kernel and adds the margins to the cells that they repeat. The filter is the cheapest of one
    pass per axis, one pass over the kernel's nonzeros, and an FFT.

    Parameters
    ----------
    kernel
        It has as many axes as the arrays.
    reflect
        Whether the margins mirror the array, or are zero.
    shape, dtype
        Those of the arrays.
    """

    def __init__(
        self, kernel: np.ndarray, reflect: bool, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        sides = zip(margins_of(kernel.shape), shape, strict=True)
        margins = [(before, n, after) for (before, after), n in sides]
        padded = tuple(map(sum, margins))
        self._inside = tuple(slice(before, before + n) for before, n, _ in margins)
        self._corner = tuple(slice(0, n) for n in shape)
        self._mirrors = [
            ((slice(None),) * axis + (margin,), (slice(None),) * axis + (source,))
            for axis, sizes in enumerate(margins if reflect else [])
            for margin, source in _mirrors(*sizes)
        ]
        passes = factors(np.flip(kernel))
        self._filter: _Taps | _Fourier
        if _is_direct(passes, prod(padded)):
            self._filter = _Taps(passes, padded, dtype)
        else:
            self._filter = _Fourier(kernel, padded, dtype)

    @staticmethod
    def memory(kernels: np.ndarray, padded: float, dtypes: set[np.dtype]) -> float:
        """Return the most bytes of the convolutions with some kernels, on so many padded cells."""
        if all(_is_direct(factors(kernel), padded) for kernel in kernels):
            return 2 * 8 * padded
        return (2 * 8 + len(kernels) * sum(dtype.itemsize for dtype in dtypes)) * 1.1 * padded

    def apply(self, u: np.ndarray, team: ThreadPool) -> np.ndarray:
        """Return the convolution of `u`, as a view of a larger array."""

        def fill(padded: np.ndarray) -> None:
            _place(u, self._inside, padded)
            for margin, source in self._mirrors:
                padded[margin] = padded[source]

        return self._filter.run(fill, False, team)[self._corner]

    def adjoint(self, q: np.ndarray, team: ThreadPool) -> np.ndarray:
        """Return the adjoint, applied to `q`, likewise."""
        padded = self._filter.run(partial(_place, q, self._corner), True, team)
        for margin, source in reversed(self._mirrors):
            padded[source] += padded[margin]
        return padded[self._inside]


def _place(values: np.ndarray, box: tuple[slice, ...], padded: np.ndarray) -> None:
    """Set an array to `values` in a `box`, and to zero around it."""
    for axis, side in enumerate(box):
        along = padded.swapaxes(0, axis)
        along[: side.start] = along[side.stop :] = 0
    padded[box] = values


class _Pass(NamedTuple):
    """The arguments of `taps` for one kernel."""

    offsets: np.ndarray
    weights: np.ndarray
    reads: int
    rows: Fixed
    stride: int

    @classmethod
    def of(cls, kernel: np.ndarray, shape: tuple[int, ...], dtype: np.dtype, sign: int) -> _Pass:
        """Return the pass that correlates an array with a kernel, or for `sign` -1 convolves it."""
        offsets = sign * np.ravel_multi_index(kernel.nonzero(), shape)
        values = kernel[kernel != 0]
        axis = _shared_axis(kernel)
        rows = 1 if axis is None else _ROWS
        stride = _STRETCH if axis is None else prod(shape[axis + 1 :])
        of_each_row = np.add.outer(stride * np.arange(rows), offsets)
        read, places = np.unique(of_each_row, return_inverse=True)
        weights = np.zeros((len(read), rows), dtype)
        weights[places.reshape(rows, -1), np.arange(rows)[:, np.newaxis]] = values
        return cls(read, weights, len(read), Fixed(rows), stride)


class _Taps:
    """Filters by sums of shifted copies."""

    def __init__(self, passes: list[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._passes = [[_Pass.of(k, shape, dtype, sign) for k in passes] for sign in (1, -1)]
        self._reaches = [int(np.ravel_multi_index(k.nonzero(), shape).max()) for k in passes]
        self._shape = shape
        self._dtype = dtype

    def run(self, fill: _Fill, adjoint: bool, team: ThreadPool) -> np.ndarray:
        """Correlate what `fill` writes with the reversed kernel, or for the adjoint convolve it."""
        passes = self._passes[adjoint]
        size = prod(self._shape)
        # The adjoint reads before the array. Any pass may go on to the end of a block of rows.
        start = 16 * (max(self._reaches) // 16 + 1) if adjoint else 0
        length = start + size + max(each.rows * each.stride for each in passes)
        source, target = (aligned_empty((length,), self._dtype) for _ in range(2))
        fill(source[start : start + size].reshape(self._shape))
        wanted = size
        for each, reach in zip(passes, self._reaches, strict=True):
            source[:start] = source[start + wanted :] = 0
            # A correlation is of no use where it reaches beyond the array.
            wanted -= 0 if adjoint else reach
            block = each.rows * each.stride
            threads = max(1, min(team.size, size * each.reads * each.rows // _WORK_PER_THREAD))
            parts = even_parts(0, -(-wanted // block), threads)
            ends = [(start + block * first, start + block * end) for first, end in parts]
            team.map(partial(_run_taps, source, each, target), ends)
            source, target = target, source
        return source[start : start + size].reshape(self._shape)


def _run_taps(source: np.ndarray, each: _Pass, target: np.ndarray, ends: tuple[int, int]) -> None:
    taps(source, *each, target, *ends)


class _Fourier:
    """Filters by a pair of FFTs."""

    def __init__(self, kernel: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> None:
        from scipy import fft

        self._axes = [axis for axis, m in enumerate(kernel.shape) if m > 1]
        self._shape = tuple(
            fft.next_fast_len(n, real=True) if axis in self._axes else n
            for axis, n in enumerate(shape)
        )
        lengths = [self._shape[axis] for axis in self._axes]
        spectrum = fft.rfftn(np.flip(kernel), lengths, self._axes)
        self._spectrum = spectrum.astype(np.result_type(dtype, np.complex64), copy=False)
        self._dtype = dtype

    def run(self, fill: _Fill, adjoint: bool, team: ThreadPool) -> np.ndarray:
        """Do what `_Taps.run` does. The array may have more zeros at its ends."""
        from scipy import fft

        padded = np.empty(self._shape, self._dtype)
        fill(padded)
        spectrum = fft.rfftn(padded, axes=self._axes, workers=team.size)
        del padded
        if adjoint:
            spectrum *= self._spectrum
        else:
            spectrum *= self._spectrum.conj()
        *others, last = self._axes
        spectrum = fft.ifftn(spectrum, axes=others, overwrite_x=True, workers=team.size)
        return fft.irfft(spectrum, self._shape[last], last, workers=team.size)
