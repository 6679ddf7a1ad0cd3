"""Convolution of an array with a kernel, and its exact adjoint."""

from functools import partial, reduce
from math import log2, prod

import numpy as np

from ...kernels.convolution import taps
from ...parallel import ThreadPool
from ...parallel.threads import even_parts

# Multiplications below which waking a thread costs more than it saves.
_WORK_PER_THREAD = 4_000_000
# A pair of FFTs of n values takes as long as this many taps for each factor of two in n.
_TAPS_PER_FFT_LEVEL = 12
# Reading and writing the array once more takes as long as this many taps.
_TAPS_PER_PASS = 3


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


def _count(kernels: list[np.ndarray]) -> int:
    return sum(_TAPS_PER_PASS + int(np.count_nonzero(kernel)) for kernel in kernels)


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
    """``scipy.ndimage.convolve`` on arrays of one shape and type, with the work space for it.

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
        margins = [((m - 1) // 2, n, m // 2) for m, n in zip(kernel.shape, shape, strict=True)]
        padded = tuple(map(sum, margins))
        self._inside = tuple(slice(before, before + n) for before, n, _ in margins)
        self._corner = tuple(slice(0, n) for n in shape)
        self._mirrors = [
            ((slice(None),) * axis + (margin,), (slice(None),) * axis + (source,))
            for axis, sizes in enumerate(margins if reflect else [])
            for margin, source in _mirrors(*sizes)
        ]
        passes = factors(np.flip(kernel))
        direct = _count(passes) <= _TAPS_PER_FFT_LEVEL * log2(prod(padded))
        self._filter = _Taps(passes, padded, dtype) if direct else _Fourier(kernel, padded, dtype)

    def apply(self, u: np.ndarray, out: np.ndarray, team: ThreadPool) -> None:
        """Write the convolution of `u` into `out`."""
        padded = self._filter.holding(u, self._inside)
        for margin, source in self._mirrors:
            padded[margin] = padded[source]
        out[...] = self._filter.run(False, team)[self._corner]

    def adjoint(self, q: np.ndarray, out: np.ndarray, team: ThreadPool) -> None:
        """Write the adjoint, applied to `q`, into `out`."""
        self._filter.holding(q, self._corner)
        padded = self._filter.run(True, team)
        for margin, source in reversed(self._mirrors):
            padded[source] += padded[margin]
        out[...] = padded[self._inside]


class _Filter:
    """Correlates its `input` with the reversed kernel, or convolves it with that, the adjoint."""

    input: np.ndarray

    def holding(self, values: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
        """Return the input, set to `values` in `box` and to zero around it."""
        for axis, side in enumerate(box):
            along = self.input.swapaxes(0, axis)
            along[: side.start] = along[side.stop :] = 0
        self.input[box] = values
        return self.input


class _Taps(_Filter):
    def __init__(self, passes: list[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._taps = []
        for kernel in passes:
            offsets = np.ravel_multi_index(kernel.nonzero(), shape)
            self._taps.append((offsets, kernel[kernel != 0].astype(dtype)))
        # Zeros at both ends let every tap of every output be read.
        guard = max(int(offsets.max()) for offsets, _ in self._taps) + 1
        self._start = guard
        self._size = prod(shape)
        self._flat = [np.zeros(self._size + 2 * guard, dtype) for _ in range(2)]
        self._arrays = [flat[guard:-guard].reshape(shape) for flat in self._flat]
        self.input = self._arrays[0]

    def run(self, adjoint: bool, team: ThreadPool) -> np.ndarray:
        for k, (offsets, weights) in enumerate(self._taps):
            source = self._flat[k % 2]
            target = self._flat[1 - k % 2]
            shifts = -offsets if adjoint else offsets
            task = partial(taps, source, shifts, weights, len(weights), target)
            strips = max(1, min(team.size, self._size * len(offsets) // _WORK_PER_THREAD))
            ends = even_parts(self._start, self._start + self._size, strips)
            team.map(lambda strip, task=task: task(*strip), ends)  # type: ignore[misc]
        return self._arrays[len(self._taps) % 2]


class _Fourier(_Filter):
    def __init__(self, kernel: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> None:
        from scipy import fft

        self._axes = [axis for axis, m in enumerate(kernel.shape) if m > 1]
        self._lengths = [fft.next_fast_len(shape[axis], real=True) for axis in self._axes]
        spectrum = fft.rfftn(np.flip(kernel), self._lengths, self._axes)
        spectrum = spectrum.astype(np.result_type(dtype, np.complex64))
        self._spectra = (spectrum.conj(), spectrum)
        self.input = np.zeros(shape, dtype)

    def run(self, adjoint: bool, team: ThreadPool) -> np.ndarray:
        from scipy import fft

        spectrum = fft.rfftn(self.input, self._lengths, self._axes, workers=team.size)
        spectrum *= self._spectra[adjoint]
        return fft.irfftn(spectrum, self._lengths, self._axes, overwrite_x=True, workers=team.size)
