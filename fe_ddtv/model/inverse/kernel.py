"""What the arguments `kernel`, `boundary`, `operator` and `adjoint` stand for."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from ...options.parsing import chosen
from ..operator import Operator
from .blur import Blur, FreeBlur, require_nonzero_sum
from .periodic import PeriodicBlur

if TYPE_CHECKING:
    from .matrix import Matrix

_BOUNDARIES: dict[str, Callable[[np.ndarray], Blur]] = {
    "reflect": partial(Blur, reflect=True),
    "zero": partial(Blur, reflect=False),
    "wrap": PeriodicBlur,
    "free": FreeBlur,
}


def is_operator(kernel: object) -> bool:
    """Tell a sparse matrix or an operator from an array."""
    return any(hasattr(kernel, name) for name in ("matvec", "tocsr", "ishape"))


def operator_of(kernel: object, boundary: str) -> Operator:
    """Return what the arguments `kernel` and `boundary` stand for, or say what is wrong."""
    blur = chosen("boundary", boundary, _BOUNDARIES)
    if is_operator(kernel):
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


def matrix_of(operator: object, adjoint: str = "exact") -> Matrix:
    """Return what the arguments `operator` and `adjoint` stand for, or say what is wrong."""
    from .matrix import Entries
    from .products import Flattened, HasProducts, Linop, Products

    approximate = chosen("adjoint", adjoint, {"exact": False, "approximate": True})
    if all(hasattr(operator, name) for name in ("ishape", "oshape", "H")):
        operator = Flattened(cast(Linop, operator))
    if hasattr(operator, "matvec"):
        if not hasattr(operator, "rmatvec") or len(getattr(operator, "shape", ())) != 2:
            raise TypeError("the operator needs a shape (m, n), and its adjoint as rmatvec")
        return Products(cast(HasProducts, operator), approximate)
    matrix = cast(np.ndarray, operator) if hasattr(operator, "tocsr") else np.asarray(operator)
    if matrix.ndim != 2 or matrix.dtype.kind not in "buifc":
        raise TypeError(
            "the operator must be a dense or sparse matrix, or have shape, matvec and rmatvec; "
            f"not {operator!r:.80}"
        )
    return Entries(matrix)
