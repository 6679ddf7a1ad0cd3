"""A weighted sum of shifted copies of a flat array: a convolution in any number of dimensions."""

import numpy as np

from .generator import Fixed, Kernel, Lanes, Variable, converted, fma, lanes, loop
from .generator.machine import vector_bytes


@Kernel
def taps(
    x: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    count: int,
    rows: Fixed,
    stride: int,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Set ``out[i + r * stride]`` to the sum of ``weights[k, r] * x[i + offsets[k]]``.

    The sum is over `count` taps k. The range is cut into blocks of so many `rows` of `stride`
    values, and i runs through the first row of each. The rows share each value that is read.
    """

    def convolve(vectors: list[Lanes]) -> None:
        totals = [
            [Variable(converted(0.0, x.dtype, some.width)) for _ in range(rows)] for some in vectors
        ]
        for k in loop(0, count):
            factors = [weights[rows * k + r] for r in range(rows)]
            shifted = x + offsets[k]
            for sums, some in zip(totals, vectors, strict=True):
                values = shifted[some]
                for total, factor in zip(sums, factors, strict=True):
                    total.set(fma(factor, values, total.get()))
        for sums, some in zip(totals, vectors, strict=True):
            for r, total in enumerate(sums):
                out[some + r * stride] = total

    width = vector_bytes() // x.dtype.itemsize
    # So many sums are formed at once, since each must wait for its previous term.
    group = max(8 // rows, vector_bytes() // 16)
    for first in loop(start, stop, rows * stride):
        end = first + stride - stride % (group * width)
        for i in loop(first, end, group * width):
            convolve([Lanes(i + k * width, width) for k in range(group)])
        for some in lanes(end, first + stride, x.dtype):
            convolve([some])
