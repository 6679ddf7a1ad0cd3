"""An exact change of units that keeps extreme data within the range of floating point."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike


class Units(NamedTuple):
    """A value v stands for ``offset + scale * v``.

    The scale is a power of two and the offset within a factor of two of all data, so converting the
    data rounds nothing. Ordinary data keeps its units and is not copied. The unit of p and of the
    weight is `dual`, also a power of two.
    """

    offset: float = 0.0
    scale: float = 1.0
    dual: float = 1.0

    @classmethod
    def of(cls, low: float, high: float, shift: bool = True) -> Units:
        """Choose units for data between `low` and `high`, with an offset only if it may `shift`."""
        magnitude = max(-low, high)
        offset = low if shift and high - low < magnitude / 8 else 0.0
        exponent = math.frexp(high - low if offset else magnitude)[1]
        scale = math.ldexp(1, exponent - 1) if abs(exponent) > 20 else 1.0
        return cls(offset, scale, scale)

    @property
    def energy(self) -> float:
        """The unit of energy."""
        return self.scale * self.dual

    def inward(self, values: np.ndarray) -> np.ndarray:
        """Convert from the caller's units."""
        return values if self[:2] == (0, 1) else (values - self.offset) / self.scale

    def inward_range(self, span: tuple[float, float]) -> tuple[float, float]:
        """Convert two numbers from the caller's units."""
        low, high = span
        return float(low - self.offset) / self.scale, float(high - self.offset) / self.scale

    def outward(self, values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Convert to the caller's units and precision."""
        if self[:2] != (0, 1):
            values = values.astype(np.float64, copy=False) * self.scale + self.offset
        return values.astype(dtype, copy=False)

    def representable(self, values: np.ndarray, dtype: DTypeLike, limits: Any = None) -> np.ndarray:
        """Return, in these units, exactly what `outward` makes of `values` within `limits`."""
        if self[:2] == (0, 1) and limits is None and np.can_cast(values.dtype, dtype):
            return values
        values = self.outward(values, dtype)
        values = values if limits is None else np.clip(values, *limits)
        return self.inward(values.astype(np.float64) if self.offset else values)


def rounded(value: float) -> float:
    """Round to a power of 2^(1/4), so that the last bits of a sum over ranks change no step."""
    return 2 ** (round(4 * math.log2(value)) / 4) if 0 < value < math.inf else value
