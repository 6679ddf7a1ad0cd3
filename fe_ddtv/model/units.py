"""An exact change of units that keeps extreme data within reach of floating point."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike


class Units(NamedTuple):
    """A value v stands for ``offset + scale * v``.

    The scale is a power of two and the offset within a factor of two of all data, so converting the
    data rounds nothing. Ordinary data keeps its units and is not copied.
    """

    offset: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, low: float, high: float) -> Units:
        """Choose units for data between `low` and `high`."""
        magnitude = max(-low, high)
        offset = low if high - low < magnitude / 8 else 0.0
        exponent = math.frexp(high - low if offset else magnitude)[1]
        return cls(offset, math.ldexp(1, exponent - 1) if abs(exponent) > 20 else 1.0)

    def inward(self, values: np.ndarray) -> np.ndarray:
        """Convert from the caller's units."""
        return values if self == (0, 1) else (values - self.offset) / self.scale

    def outward(self, values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Convert to the caller's units and precision."""
        values = values.astype(dtype, copy=False)
        return values if self == (0, 1) else values * self.scale + self.offset

    def representable(self, values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Return what is left of `values` after `outward`, still in these units."""
        if self.offset == 0 and np.can_cast(values.dtype, dtype):
            return values
        return self.inward(self.outward(values, dtype))
