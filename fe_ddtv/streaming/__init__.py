"""Denoising of images that are larger than the memory, block by block."""

from __future__ import annotations

import numpy as np

from ..arrays.request import Request
from ..arrays.types import is_array
from ..fidelities import L2, fidelity_class
from ..options import Options
from ..regularisers import REGULARISERS, regulariser_of


def obstacle(request: Request, options: Options) -> str | None:
    """Return what keeps a request from going block by block, or None."""
    if request.task != "denoise":
        return "except for denoise"
    found = {
        "a fidelity other than L2": fidelity_class(request.fidelity) is not L2,
        "a regulariser of your own": regulariser_of(request.tv) not in REGULARISERS.values(),
        "a weight for each cell": is_array(request.weight),
        "a data_weight": request.data_weight is not None,
        "smoothing": bool(request.smoothing),
        "a first guess": request.initial is not None,
        "axes": request.axes is not None,
        "complex values": getattr(request.image, "dtype", np.dtype(float)).kind == "c",
        f"ddtv_type {options['type']}": options["type"] not in ("auto", "dual_schwarz"),
        "ddtv_stop change": options["stop"] == "change",
    }
    return next((f"with {name}" for name, there in found.items() if there), None)
