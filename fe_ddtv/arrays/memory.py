"""What a solve needs of ``ddtv_memory``."""

from __future__ import annotations

import math
from collections.abc import Set
from typing import Any

import numpy as np

from ..options import Options

# What Python, the libraries and the compiler hold, and what the arrays may have however little
# that leaves.
_PROGRAM, _LEAST = 320 * 2**20, 16 * 2**20


class TooLarge(ValueError):
    """A solve in memory would need more than ``ddtv_memory``. `call` has the checked arguments."""

    call: Any = None


def room_in(budget: float) -> float:
    """Return the bytes that a budget leaves for the arrays of a solve."""
    return max(budget - _PROGRAM, min(budget, _LEAST))


def budget_for(room: float) -> float:
    """Return the least budget that leaves so many."""
    return room if room <= _LEAST else room + _PROGRAM


def bytes_per_value(
    dtype: np.dtype, axes: int, options: Options, features: Set[str], streamed: bool = False
) -> float:
    """Return the peak of a denoising with some `features`, as it was measured and rounded up."""
    size, isotropic = dtype.itemsize, "isotropic" in features
    doubled = options["precision"] == "double" or options["rtol"] < 1e-5
    other = options["sub_type"] is not None if streamed else options["type"] != "auto"
    # Iterates in float64 start from those in float32.
    iterates = (16 if doubled else size) * (3 + axes) * (1 + 2 * ("missing" in features))
    # The regions of anisotropic TV take about as much as a bound for each cell of isotropic TV.
    solve = (iterates + 24) * (1 + 2 * other)
    solve += ("varying weight" in features) * (16 if isotropic else 24 * axes)
    fields = 2 + streamed * (3 + axes) + 3 * ("copy" in features) + 10 * ("cell bounds" in features)
    return solve + size * fields


def in_bytes(count: float) -> str:
    """Return a size as people write it."""
    power = min(max(int(math.log10(max(count, 1))) // 3, 1), 5)
    return f"{max(count, 0) / 1000**power:.1f} {'kMGTP'[power - 1]}B"
