"""A weighted sum of shifted copies of a flat array: a convolution in any number of dimensions."""

import numpy as np

from .generator import Kernel, Lanes, Variable, converted, fma, lanes, loop
from .generator.machine import vector_bytes

# So many sums are formed at once, since each must wait for its previous term.
_VECTORS = 8


@Kernel
def taps(
    x: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    count: int,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Set ``out[i]`` to the sum of ``weights[k] * x[i + offsets[k]]`` over `count` taps."""

    def convolve(vectors: list[Lanes]) -> None:
        totals = [Variable(converted(0.0, x.dtype, some.width)) for some in vectors]
        for k in loop(0, count):
            weight = weights[k]
            shifted = x + offsets[k]
            for total, some in zip(totals, vectors, strict=True):
                total.set(fma(weight, shifted[some], total.get()))
        for total, some in zip(totals, vectors, strict=True):
            out[some] = total

    width = vector_bytes() // x.dtype.itemsize
    end = stop - (stop - start) % (_VECTORS * width)
    for first in loop(start, end, _VECTORS * width):
        convolve([Lanes(first + k * width, width) for k in range(_VECTORS)])
    for some in lanes(end, stop, x.dtype):
        convolve([some])
