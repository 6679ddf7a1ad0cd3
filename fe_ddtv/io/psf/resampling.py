"""A kernel on other cells, with the same sum and the same centre of mass."""

import math

import numpy as np


def resampled(kernel: np.ndarray, scales: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return the light of a kernel that falls into each cell of another grid.

    Parameters
    ----------
    kernel
        Its sum must not be zero.
    scales
        The size of its cells along each axis, in the new cells.
    origin
        The index, which may be fractional, that becomes the centre of the result.
    """
    # Axes that shrink go first, so that no step is larger than the input and the result.
    for axis in np.argsort(scales):
        length = kernel.shape[axis]
        if length > 1 and (scales[axis] != 1 or origin[axis] != length // 2):
            lines = np.moveaxis(kernel, axis, 0)
            kernel = np.moveaxis(_along_first_axis(lines, scales[axis], origin[axis]), 0, axis)
    return np.ascontiguousarray(kernel)


def radius_for(length: int, scale: float, origin: float) -> int:
    """Return how many new cells on each side of the centre cover an axis of the old kernel."""
    if length == 1:
        return 0
    reach = scale * (max(origin, length - 1 - origin) + 0.5)
    return math.ceil(reach - 0.5)


def _along_first_axis(kernel: np.ndarray, scale: float, origin: float) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    length = len(kernel)
    # One more cell on each side leaves room to restore the centre of mass.
    radius = radius_for(length, scale, origin) + 1
    old_edges = scale * (np.arange(length + 1) - 0.5 - origin)
    new_edges = np.arange(-radius, radius + 2) - 0.5
    # Differences of the running sum keep the sum. A monotone interpolant keeps the signs too.
    running = np.insert(kernel.cumsum(axis=0), 0, 0, axis=0)
    # Its harmonic means overflow, harmlessly, in the far tails of a Gaussian.
    with np.errstate(over="ignore"):
        interpolant = PchipInterpolator(old_edges, running)
    result = np.diff(interpolant(new_edges.clip(old_edges[0], old_edges[-1])), axis=0)

    wanted = scale * (_centre_of_mass(kernel) - origin)
    error = np.clip(wanted - (_centre_of_mass(result) - radius), -1, 1)
    result = (1 - abs(error)) * result + abs(error) * np.roll(result, int(np.sign(error)), axis=0)
    if kernel.min() >= 0:
        result = result.clip(0)  # rounding must not make a kernel unfit for counts
    return _trimmed(result)


def _centre_of_mass(kernel: np.ndarray) -> float:
    profile = kernel.reshape(len(kernel), -1).sum(axis=1)
    return float(np.average(np.arange(len(kernel)), weights=profile))


def _trimmed(kernel: np.ndarray) -> np.ndarray:
    """Cut equally many empty cells off both ends, since the cost of a blur grows with its size."""
    profile = abs(kernel).reshape(len(kernel), -1).sum(axis=1)
    filled = np.flatnonzero(profile > 1e-14 * profile.sum())
    margin = min(filled[0], len(kernel) - 1 - filled[-1])
    return kernel[margin : len(kernel) - margin]
