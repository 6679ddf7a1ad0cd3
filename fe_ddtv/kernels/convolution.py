"""A weighted sum of shifted copies of a flat array: a convolution in any number of dimensions."""

from typing import Any

from .jit import Kernel, fma, inline, shifted

#: Taps are taken this many at a time, so their number must be a multiple of it.
GROUP = 6
# So many outputs stay in the first-level cache while all the taps pass over them.
_CHUNK = 1024


@inline
def _body(x: Any, offsets: Any, w: Any, length: int, target: Any, start: int, stop: int) -> None:
    for first in range(start, stop, _CHUNK):
        out, count = shifted(target, first), min(_CHUNK, stop - first)
        for i in range(count):
            out[i] = 0
        for k in range(0, length, GROUP):
            a, b = shifted(x, first + offsets[k]), shifted(x, first + offsets[k + 1])
            c, d = shifted(x, first + offsets[k + 2]), shifted(x, first + offsets[k + 3])
            e, f = shifted(x, first + offsets[k + 4]), shifted(x, first + offsets[k + 5])
            wa, wb, wc, wd, we, wf = w[k], w[k + 1], w[k + 2], w[k + 3], w[k + 4], w[k + 5]
            for i in range(count):
                total = fma(wc, c[i], fma(wb, b[i], fma(wa, a[i], out[i])))
                out[i] = fma(wf, f[i], fma(we, e[i], fma(wd, d[i], total)))


#: Sets ``target[i]`` to the sum of ``w[k] * x[i + offsets[k]]`` for k < length, start <= i < stop.
taps = Kernel("taps", _body)
