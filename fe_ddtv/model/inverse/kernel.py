"""What the arguments `kernel` and `boundary` stand for."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...options.parsing import chosen
from ..operator import Operator
from .blur import Blur, FreeBlur, PeriodicBlur, require_nonzero_sum

_BOUNDARIES: dict[str, Callable[[np.ndarray], Blur]] = {
    "reflect": partial(Blur, reflect=True),
    "zero": partial(Blur, reflect=False),
    "wrap": PeriodicBlur,
    "free": FreeBlur,
}


def operator_of(kernel: object, boundary: str) -> Operator:
    """Return what the arguments `kernel` and `boundary` stand for, or say what is wrong."""
    blur = chosen("boundary", boundary, _BOUNDARIES)
    if hasattr(kernel, "matvec") or hasattr(kernel, "tocsr"):
        from .matrix import matrix_of

        if blur is FreeBlur:
            raise ValueError('boundary="free" needs a kernel; reconstruct takes any operator')
        return matrix_of(kernel)
    values = np.asanyarray(kernel)
    if np.ma.is_masked(values):
        raise ValueError("the kernel has masked values; fe_ddtv.inpaint fills in those of an image")
    values = np.asarray(values)
    if values.dtype.kind not in "buif" or not values.ndim or not values.size:
        raise TypeError(
            "the kernel must be an array of real numbers, a sparse matrix, or a LinearOperator, "
            f"not {kernel!r}"
        )
    resolution = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
    values = values.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError("the kernel holds NaN or infinity")
    require_nonzero_sum(values, float(resolution))
    return blur(values)
