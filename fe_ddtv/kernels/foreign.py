"""A user's function of numbers, which numba compiles and the kernels call.

Such a function may branch and loop on its arguments, so it cannot run on symbolic values.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .generator import Kernel, Lanes, Value, active_lanes, call, converted, lanes, scratch

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc

# The room for each argument's values in a call, which is the widest vector's number.
_BATCH = 16


class Foreign(NamedTuple):
    """Applies the function to each value of some arrays, or of some vectors of a kernel."""

    address: int

    def __call__(self, *arguments: Value | np.ndarray | float) -> Value | np.ndarray:
        """Return the results in float64."""
        if isinstance(self.address, Value):
            return self._of_vectors(arguments)
        arrays = tuple(np.array(x, np.float64, order="C") for x in np.broadcast_arrays(*arguments))
        out = np.empty(arrays[0].shape)
        _of_arrays(self, arrays, out, out.size)
        return out

    def _of_vectors(self, arguments: tuple[Value | np.ndarray | float, ...]) -> Value:
        width = max(getattr(argument, "width", 0) for argument in arguments)
        batch = scratch(len(arguments) * _BATCH, np.float64)
        for k, argument in enumerate(arguments):
            vector = converted(argument, np.float64, width)
            # A lane without a cell holds zeros, on which the user's loops might never end.
            if (mask := active_lanes()) is not None:
                vector = np.where(mask, vector, vector.lane(0))
            batch[Lanes(k * _BATCH, width)] = vector
        call(self.address, batch, converted(width, np.int64))
        return batch[Lanes(0, width)]


@Kernel
def _of_arrays(
    function: Foreign, arrays: tuple[np.ndarray, ...], out: np.ndarray, size: int
) -> None:
    for j in lanes(0, size, np.float64):
        out[j] = function(*(array[j] for array in arrays))


@cache
def _compiled(function: Callable[..., float], arguments: int) -> CFunc:
    import numba

    if numba.config.DISABLE_JIT:
        raise RuntimeError("numba must compile a fidelity of your own: unset NUMBA_DISABLE_JIT")
    scalar = numba.njit(error_model="numpy", forceinline=True)(function)

    # A loop of a known length would be unrolled, and then not be vectorised.
    def of_two(batch: np.ndarray, count: int) -> None:
        for j in range(count):
            batch[j] = scalar(batch[j], batch[_BATCH + j])

    def of_three(batch: np.ndarray, count: int) -> None:
        for j in range(count):
            batch[j] = scalar(batch[j], batch[_BATCH + j], batch[2 * _BATCH + j])

    signature = numba.void(numba.types.CPointer(numba.float64), numba.int64)
    return numba.cfunc(signature, error_model="numpy")(of_two if arguments == 2 else of_three)


def foreign(function: Callable[..., float], arguments: int) -> Foreign:
    """Compile a function of two or three numbers."""
    return Foreign(_compiled(getattr(function, "py_func", function), arguments).address)
