"""A function of numbers, applied to whole fields in one pass over memory."""

from collections.abc import Callable

import numpy as np

from .generator import Kernel, lanes
from .generator.memory import Pointer

#: A function of numbers that returns a number for each of some fields.
Formula = Callable[..., tuple[float | np.ndarray, ...]]


@Kernel
def pointwise(
    formula: Formula,
    outputs: tuple[np.ndarray, ...],
    inputs: tuple[object, ...],
    start: int,
    stop: int,
) -> None:
    """Store what `formula` returns for the `inputs` at each flat index. Only arrays are indexed.

    An output may be one of the inputs.
    """
    for i in lanes(start, stop, outputs[0].dtype):
        values = formula(*(x[i] if isinstance(x, Pointer) else x for x in inputs))
        for output, value in zip(outputs, values, strict=True):
            output[i] = value
