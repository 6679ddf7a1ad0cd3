"""The picture of a bead: the floor that it lies on, and where its centre is.

Kernels that are drawn or estimated may be off centre or flat on purpose, so the tests here ask for
positive signs of a measurement.
"""

from typing import NamedTuple

import numpy as np

# A smaller kernel has no room for a floor beside its peak.
_SMALLEST = 7
# The core of a bead is what exceeds this share of its peak.
_CORE = 0.2
# Fainter light reaches the kernel's edge, whose cut would shift its centre of mass.
_FAINT = 0.02


class _Floor(NamedTuple):
    """The cells far from a kernel's peak.

    Attributes
    ----------
    level, noise, median
        The mean, standard deviation and median of the farthest fifth.
    rise
        By how much the next fifth is brighter.
    """

    level: float
    noise: float
    median: float
    rise: float


def floor_share(kernel: np.ndarray) -> float:
    """Return the share of a kernel's sum in a flat floor around its peak, or 0 without a floor."""
    if np.sum(np.array(kernel.shape) >= _SMALLEST) < min(kernel.ndim, 2):
        return 0.0
    floor = _floor(kernel)
    height = kernel.max() - floor.level
    stands_out = height > 6 * floor.noise
    # The rim of a box or a disk is no floor.
    is_compact = np.mean(kernel > floor.level + height / 2) < 0.3
    # Nor are the wings of a peak, which keep falling.
    is_flat = floor.rise < min(0.25 * floor.level, 0.04 * height)
    share = float(floor.level * kernel.size / kernel.sum())
    # Nor are the rings of diffraction, which fall to zero and hold little light.
    has_rings = floor.noise > 0.3 * floor.level and share < 0.15
    is_floor = floor.median > 0 and stands_out and is_compact and is_flat and not has_rings
    return share if is_floor else 0.0


def without_floor(kernel: np.ndarray) -> np.ndarray:
    """Return a kernel less its floor, with zero where there is only the floor's noise."""
    from scipy import ndimage

    floor = _floor(kernel)
    light = kernel - floor.level
    # Cutting off only the negative noise would leave the positive half as a new floor.
    smooth = ndimage.uniform_filter(light, 3, mode="constant")
    noise = floor.noise / np.sqrt(np.prod(np.minimum(kernel.shape, 3)))
    rounding = 1e-12 * abs(floor.level)
    lit = ndimage.binary_propagation(smooth > 5 * noise + rounding, mask=smooth > 1.5 * noise)
    # In the faint wings the local mean is closer to the truth than a noisy sample.
    light = np.where(smooth < 2 * floor.noise, smooth, light)
    return np.where(lit, light.clip(0), 0)


def centre_of(kernel: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the fractional index of a bead's centre, or of any other kernel's centre of mass.

    Parameters
    ----------
    kernel
        It has no floor.
    scales
        The size of its cells along each axis, in cells of the image.
    """
    centre = _bead_centre(kernel, scales)
    return _centre_of_mass(_significant(kernel)) if centre is None else centre


def displacement(kernel: np.ndarray, scales: np.ndarray) -> float:
    """Return the most cells of the image that a bead is off centre along an axis, or 0 if none.

    The parameters are those of `centre_of`.
    """
    centre = _bead_centre(kernel, scales)
    if centre is None:
        return 0.0
    # An even length has two middle cells, and programs differ on which is the centre.
    shape = np.array(kernel.shape)
    middle = centre.clip((shape - 1) // 2, shape // 2)
    return float(np.max(abs(centre - middle) * scales))


def _floor(kernel: np.ndarray) -> _Floor:
    from scipy import ndimage

    peak = np.unravel_index(ndimage.uniform_filter(kernel, 3).argmax(), kernel.shape)
    offsets = [(np.arange(n) - k) / n for n, k in zip(kernel.shape, peak, strict=True)]
    distance = np.asarray(sum(offset**2 for offset in np.ix_(*offsets)))
    outer, inner = np.quantile(distance, [0.8, 0.6], method="lower")
    far = _without_outliers(kernel[distance >= outer])
    nearer = _without_outliers(kernel[(distance >= inner) & (distance <= outer)])
    noise = far.std() / 0.82  # what clipping leaves of Gaussian noise
    return _Floor(far.mean(), noise, float(np.median(far)), nearer.mean() - far.mean())


def _without_outliers(values: np.ndarray) -> np.ndarray:
    """Clip hot pixels and other beads. A median would be too coarse for integer samples."""
    low, high = np.quantile(values, [0.1, 0.9])
    return np.asarray(values.clip(low, high))


def _significant(kernel: np.ndarray) -> np.ndarray:
    """Return a kernel's light without its noise, unless that leaves nothing."""
    light = without_floor(kernel) if _floor(kernel).median != 0 or kernel.min() < 0 else kernel
    return light if light.any() else kernel.clip(0)


def _centre_of_mass(kernel: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return np.array(ndimage.center_of_mass(kernel))


def _bead_centre(kernel: np.ndarray, scales: np.ndarray) -> np.ndarray | None:
    """Return the centre of a kernel that is one round spot, brightest in its middle."""
    from scipy import ndimage

    light = _significant(kernel)
    # The brightest cell of the brightest patch, which a hot pixel is not.
    smooth = ndimage.uniform_filter(light, 3, mode="constant")
    top = light[smooth >= 0.9 * smooth.max()].max()
    if top <= 0:
        return None
    neighbours = np.ones((3,) * light.ndim)
    labels, _ = ndimage.label(light > _CORE * top, neighbours)
    masses = np.bincount(labels.ravel(), light.ravel())[1:]
    core = labels == 1 + masses.argmax()
    places = np.argwhere(core)
    values = light[core] / top
    # Weights that fall to zero at the core's edge make the centre independent of the grid.
    centre = np.average(places, axis=0, weights=values - _CORE)
    offsets = (places - centre) * scales
    if masses.max() < 0.7 * masses.sum() or not _is_spot(offsets, values):
        return None
    # Aberration makes a bead lopsided along the depth, and camera shake has no depth.
    if np.sum(np.array(kernel.shape) > 1) > 2:
        return np.asarray(centre)
    # Camera shake may rest at one place, but it leaves a trail to one side.
    attached = ndimage.binary_propagation(core, neighbours, mask=light > _FAINT * top)
    trail = (_centre_of_mass(light * attached) - centre) * scales
    if np.linalg.norm(trail) > 0.4 * np.sqrt(np.mean(offsets**2) * light.ndim):
        return None
    return np.asarray(centre)


def _is_spot(offsets: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether values up to 1, at these offsets from their centre, look like a Gaussian's."""
    ndim = offsets.shape[1]
    plateau = np.sum(values > 0.9999) >= 3 ** min(ndim, 2)
    is_flat = plateau or values.mean() > 0.72 or np.ptp(values) < 0.1
    if len(values) <= 2 * min(ndim, 2) or is_flat:
        return False
    variances, directions = np.linalg.eigh(offsets.T @ offsets / len(values))
    spread = variances > 1e-9 * variances[-1]
    widths = np.sqrt(variances[spread])
    # A microscope stretches a bead along its axis, so two like widths are enough.
    if ndim > 1 and not (widths[1:] < 2.5 * widths[:-1]).any():
        return False
    squared = np.sum((offsets @ directions[:, spread] / widths) ** 2, axis=1)
    return bool(np.ptp(squared) > 0 and np.corrcoef(squared, np.log(values))[0, 1] < -0.8)
