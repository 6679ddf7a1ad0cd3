"""The kinds of arrays that a caller may pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, TypeGuard

import numpy as np
from numpy.typing import ArrayLike


class Sliceable(Protocol):
    """An array that may lie in a file, and is read by slicing it."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""

    def __getitem__(self, key: Any, /) -> ArrayLike: ...


class Writable(Protocol):
    """An array that takes the answer, a slice at a time."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    def __setitem__(self, key: Any, values: np.ndarray, /) -> None: ...


#: A number, or an array that is in memory or in a file.
type Values = ArrayLike | Sliceable
#: A weight as `denoise` takes it: also an array for the faces along each axis, or "auto".
type Weight = Values | Sequence[Sliceable] | None


def has_shape(values: object) -> TypeGuard[Sliceable]:
    """Tell whether something has a shape, so that NumPy need not read it to find one."""
    return hasattr(values, "shape")


def is_array(values: object) -> bool:
    """Tell an array, lazy or not, from a number."""
    if values is None or isinstance(values, float | int | str):
        return False
    if has_shape(values):
        return len(values.shape) > 0
    return isinstance(values, list | tuple) or np.asarray(values).ndim > 0
