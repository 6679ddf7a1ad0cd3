"""Work on a large array a piece at a time, so that the temporary arrays stay small."""

import math
from collections.abc import Callable

import numpy as np

from ..domain import Domain
from ..domain.objective import Index

#: The number of values in a piece.
PIECE = 2**15


def elementwise(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Return `function` of `values`, for a function that treats each value by itself."""
    if values.size <= PIECE:
        return function(values)
    source = values.reshape(-1)
    first = function(source[:PIECE])
    result = np.empty(values.size, first.dtype)
    result[:PIECE] = first
    for start in range(PIECE, values.size, PIECE):
        result[start : start + PIECE] = function(source[start : start + PIECE])
    return result.reshape(values.shape)


def slabs(domain: Domain) -> list[Index]:
    """Return indices of cell fields that cut the cells which this rank owns into pieces."""
    first, *others = domain.owned
    layer = math.prod(domain.space.cell_shape) // domain.space.cell_shape[1]
    step = max(PIECE // layer, 1)
    starts = range(first.start, first.stop, step)
    return [(slice(None), slice(k, min(k + step, first.stop)), *others) for k in starts]
