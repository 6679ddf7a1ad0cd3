"""What the arguments `kernel` and `boundary` stand for."""

from __future__ import annotations

import numpy as np

from ...options.parsing import chosen
from ..operator import Operator
from .blur import Blur, PeriodicBlur


def operator_of(kernel: object, boundary: str) -> Operator:
    """Return what the arguments `kernel` and `boundary` stand for, or say what is wrong."""
    reflect = chosen("boundary", boundary, {"reflect": True, "zero": False, "wrap": None})
    if hasattr(kernel, "matvec") or hasattr(kernel, "tocsr"):
        from .matrix import matrix_of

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
    if abs(values.sum()) <= max(4 * float(resolution), 1e-12) * np.abs(values).sum():
        raise ValueError("the kernel sums to zero, so the brightness of u cannot be recovered")
    return PeriodicBlur(values) if reflect is None else Blur(values, reflect)
