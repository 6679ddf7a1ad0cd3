"""How the caller keeps the answer. The gap is that of the values that are kept."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .bounds import rounded_inwards
from .outliers import Range
from .pieces import elementwise

#: Returns the values that a file holds after it has been given some.
Quantiser = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Storage:
    """The array or the file that takes u.

    Attributes
    ----------
    dtype
        Its floating-point type. The solve goes on until the values of that type meet the tolerance.
    quantiser
        Its rounding to integers, or None. No solve can make up for that, so its cost is reported.
    bounds
        Those on the values that are kept.
    scales
        By what each channel of u is multiplied before it is kept.
    """

    dtype: np.dtype = np.dtype(np.float64)
    quantiser: Quantiser | None = None
    bounds: Range = (-np.inf, np.inf)
    scales: np.ndarray | float = 1.0

    def narrows(self, dtype: np.dtype) -> bool:
        """Tell whether it rounds values of `dtype`."""
        return self.dtype.itemsize < dtype.itemsize

    def holds(self, dtype: np.dtype) -> bool:
        """Tell whether it keeps every value of `dtype` as it is."""
        return not self.narrows(dtype) and np.ndim(self.scales) == 0

    def kept(self, u: np.ndarray) -> np.ndarray:
        """Return the nearest values that it can hold within the bounds, in the type of `u`."""
        greatest = float(np.finfo(self.dtype).max)
        low, high = rounded_inwards(np.clip(self.bounds, -greatest, greatest), self.dtype)
        values = np.clip(u * self.scales, low, high).astype(self.dtype)
        return np.divide(values, self.scales, dtype=u.dtype)

    def quantised(self, u: np.ndarray) -> np.ndarray:
        """Return the values that the integers in the file stand for."""
        quantiser = self.quantiser
        if quantiser is None:
            return u

        def rounded(values: np.ndarray) -> np.ndarray:
            return np.divide(quantiser(values * self.scales), self.scales, dtype=u.dtype)

        return rounded(u) if np.ndim(self.scales) else elementwise(rounded, u)

    def require_range(self, span: Range) -> None:
        """Refuse values of u that would overflow."""
        size = max(map(abs, span)) * float(np.min(self.scales))
        if size > float(np.finfo(self.dtype).max):
            raise ValueError(f"out has type {self.dtype}, which cannot hold values of {size:g}")


#: A storage that keeps every answer as it is.
EXACT = Storage()
