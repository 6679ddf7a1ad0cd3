"""A short kernel whose convolution about undoes the adjoint of a blur."""

import math

import numpy as np

#: The share of the blur's greatest power below which a frequency is no longer amplified in full.
FLOOR = 0.015
# The share of a kernel's mass that is left out in measuring its extent.
_TAILS = 0.01
# The most frequencies at which a filter is designed, or else as many as the image has cells.
_FREQUENCIES = 2**18


def filter_radii(kernel: np.ndarray) -> list[int]:
    """Return how far the filter reaches along each axis: twice as far as most of the kernel."""
    mass = np.abs(kernel) / np.abs(kernel).sum()
    radii = []
    for axis, m in enumerate(kernel.shape):
        along = mass.swapaxes(0, axis).reshape(m, -1).sum(axis=1)
        within = np.cumsum(np.bincount(np.abs(np.arange(m) - m // 2), along))
        radii.append(2 * int(np.searchsorted(within, 1 - _TAILS)))
    return radii


def wiener_filters(kernels: np.ndarray, radii: list[int], cells: int) -> np.ndarray | None:
    """Return for each kernel K the filter K / (|K|² + floor), cut off at the `radii`.

    Each is scaled so that it amplifies no frequency of K* by more than 1. There are none if they
    would be large beside an image of so many `cells`.
    """
    from scipy import fft

    sides = zip(radii, kernels.shape[1:], strict=True)
    shape = [fft.next_fast_len(max(4 * radius + 1, m), real=True) for radius, m in sides]
    if math.prod(shape) > max(_FREQUENCIES, cells):
        return None

    def around_zero(sizes: list[int]) -> tuple[np.ndarray, ...]:
        return np.ix_(*(np.arange(m) - m // 2 for m in sizes))

    def spectrum(kernel: np.ndarray) -> np.ndarray:
        padded = np.zeros(shape)
        padded[around_zero(list(kernel.shape))] = kernel
        return fft.rfftn(padded)

    filters = []
    for kernel in kernels:
        K = spectrum(kernel)
        power = np.abs(K) ** 2
        whole = fft.irfftn(K / (power + FLOOR * power.max()), shape)
        short = whole[around_zero([2 * radius + 1 for radius in radii])]
        # The filter of a streak is a streak too, and is quick to apply without the rounding noise.
        short[np.abs(short) < 1e-9 * np.abs(short).max()] = 0
        filters.append(short / np.abs(spectrum(short) * K).max())
    return np.array(filters)
