"""An exact change of units that keeps extreme data within the range of floating point."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .pieces import elementwise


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

    @property
    def converts(self) -> bool:
        """Whether values differ from the caller's."""
        return self.offset != 0 or self.scale != 1

    def inward(self, values: np.ndarray) -> np.ndarray:
        """Convert from the caller's units."""
        return (values - self.offset) / self.scale if self.converts else values

    def inward_range(self, span: tuple[float, float]) -> tuple[float, float]:
        """Convert two numbers from the caller's units."""
        low, high = span
        return float(low - self.offset) / self.scale, float(high - self.offset) / self.scale

    def outward(self, values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Convert to the caller's units and precision."""
        if not self.converts:
            return values.astype(dtype, copy=False)

        def convert(part: np.ndarray) -> np.ndarray:
            return (part.astype(np.float64, copy=False) * self.scale + self.offset).astype(dtype)

        return elementwise(convert, values)

    def representable(
        self, values: np.ndarray, dtype: np.dtype, limits: np.ndarray | None = None
    ) -> np.ndarray:
        """Return, in these units, exactly what `outward` makes of `values` within two `limits`."""
        if not self.converts and limits is None and values.itemsize <= dtype.itemsize:
            return values

        def convert(part: np.ndarray) -> np.ndarray:
            kept = self.outward(part, dtype)
            if limits is not None:
                kept = np.clip(kept, *limits)
            return self.inward(kept.astype(np.float64) if self.offset else kept)

        per_cell = limits is not None and limits.ndim > 1
        return convert(values) if per_cell else elementwise(convert, values)


def rounded(value: float) -> float:
    """Round to a power of 2^(1/4), so that the last bits of a sum over ranks change no step."""
    return 2 ** (round(4 * math.log2(value)) / 4) if 0 < value < math.inf else value
