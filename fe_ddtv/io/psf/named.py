"""Kernels by name, such as ``gaussian:1.5``."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..picture import FileError

#: The most entries of a kernel. More are surely a mistake.
LARGEST = 2**26
_NAMES = "gaussian:SIGMA, box:WIDTH or disk:RADIUS"


def named_kernel(text: str, name: str, number: str, spacing: Sequence[float]) -> np.ndarray:
    """Return the kernel that `text` spells as `name` and `number`, not yet scaled."""
    cutoff = {"gaussian": 4.0, "box": 0.5, "disk": 1.0}.get(name)
    try:
        extent = float(number)
    except ValueError:
        extent = math.nan
    if cutoff is None or not 0 < extent < math.inf:
        raise FileError(f"the kernel {text!r} is neither a file nor {_NAMES} with a positive size")
    # The Gaussian is cut where scipy.ndimage cuts it; a box ends inside its last cell.
    rounding = {"gaussian": 0.5, "box": 0.5 - 1e-9, "disk": 0.0}[name]
    radii = [int(min(cutoff * extent / step + rounding, LARGEST)) for step in spacing]
    if math.prod(2 * radius + 1 for radius in radii) > LARGEST:
        raise FileError(f"the kernel {text} is too large")
    axes = np.ix_(*(step * np.arange(-r, r + 1) for r, step in zip(radii, spacing, strict=True)))
    if name == "box":
        covered = [(extent / 2 - abs(x)) / h + 0.5 for x, h in zip(axes, spacing, strict=True)]
        return functools.reduce(np.multiply, [np.minimum(part, 1) for part in covered])
    squared = functools.reduce(np.add, [(x / extent) ** 2 for x in axes])
    return np.exp(-squared / 2) if name == "gaussian" else (squared <= 1 + 1e-12).astype(float)
