"""A kernel on other cells, with the same sum and the same centre of mass."""

import math

import numpy as np


def resampled(kernel: np.ndarray, scales: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return a kernel on the cells of another grid.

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
    return math.ceil(scale * (max(origin, length - 1 - origin) + 1))


def _along_first_axis(kernel: np.ndarray, scale: float, origin: float) -> np.ndarray:
    radius = radius_for(len(kernel), scale, origin)
    # The new cells' centres, as indices of the old cells.
    places = origin + np.arange(-radius, radius + 1) / scale
    if scale < 1:
        result = _binned(kernel, places, 1 / scale)
    else:
        result = _interpolated(kernel, places, scale)
    wanted = radius + scale * (_centre_of_mass(kernel) - origin)
    return _trimmed(_shifted(result, wanted - _centre_of_mass(result)))


def _binned(kernel: np.ndarray, places: np.ndarray, width: float) -> np.ndarray:
    """Return the light in wider cells, as a camera's larger pixels would collect it."""
    from scipy.interpolate import PchipInterpolator

    old_edges = np.arange(len(kernel) + 1) - 0.5
    new_edges = np.append(places - width / 2, places[-1] + width / 2)
    # Differences of the running sum keep the sum. A monotone interpolant keeps the signs too.
    running = np.insert(kernel.cumsum(axis=0), 0, 0, axis=0)
    # Its harmonic means overflow, harmlessly, in the far tails of a Gaussian.
    with np.errstate(over="ignore"):
        interpolant = PchipInterpolator(old_edges, running)
    result = np.diff(interpolant(new_edges.clip(old_edges[0], old_edges[-1])), axis=0)
    # Rounding must not make a kernel unfit for counts.
    return result.clip(0) if kernel.min() >= 0 else result


def _interpolated(kernel: np.ndarray, places: np.ndarray, scale: float) -> np.ndarray:
    """Return a cubic spline's values, with the sum of each line restored.

    The inverse of binning would sharpen the kernel, and too sharp a kernel harms deblurring more
    than one that is slightly too wide.
    """
    from scipy.interpolate import make_interp_spline

    padded = _padded(kernel, 2)
    cells = np.arange(len(padded)) - 2
    places = places.clip(cells[0], cells[-1])
    result = make_interp_spline(cells, padded)(places)
    # A spline rings beside an edge, where the kernel has no light.
    result[make_interp_spline(cells, abs(padded), k=1)(places) == 0] = 0
    if kernel.min() >= 0:
        result = result.clip(0)
    result /= scale
    sizes = abs(result).sum(axis=0)
    lacking = kernel.sum(axis=0) - result.sum(axis=0)
    return np.asarray(result + abs(result) * (lacking / np.where(sizes > 0, sizes, 1)))


def _shifted(kernel: np.ndarray, distance: float) -> np.ndarray:
    """Move the centre of mass by exactly so many cells, on an axis that grows at both ends."""
    whole = math.floor(distance)
    part = distance - whole
    padded = _padded(kernel, abs(whole) + 1)
    return (1 - part) * np.roll(padded, whole, axis=0) + part * np.roll(padded, whole + 1, axis=0)


def _padded(kernel: np.ndarray, margin: int) -> np.ndarray:
    return np.pad(kernel, [(margin, margin)] + [(0, 0)] * (kernel.ndim - 1))


def _centre_of_mass(kernel: np.ndarray) -> float:
    profile = kernel.reshape(len(kernel), -1).sum(axis=1)
    return float(np.average(np.arange(len(kernel)), weights=profile))


def _trimmed(kernel: np.ndarray) -> np.ndarray:
    """Cut equally many empty cells off both ends, since the cost of a blur grows with its size."""
    profile = abs(kernel).reshape(len(kernel), -1).sum(axis=1)
    filled = np.flatnonzero(profile > 1e-14 * profile.sum())
    margin = min(filled[0], len(kernel) - 1 - filled[-1])
    return kernel[margin : len(kernel) - margin]
