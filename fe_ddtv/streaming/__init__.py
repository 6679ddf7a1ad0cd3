"""Denoising of images that are larger than the memory, block by block."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays.call import is_array
from ..fidelities import L2, fidelity_class
from ..options import Options


def obstacle(arguments: Mapping[str, Any], options: Options) -> str | None:
    """Return what keeps a call of `denoise` with these keywords from going block by block."""
    given = {name: value for name, value in arguments.items() if value is not None}
    found = {
        "a fidelity other than L2": fidelity_class(given.get("fidelity", "l2")) is not L2,
        "a weight for each cell": is_array(given.get("weight")),
        "a data_weight": "data_weight" in given,
        "smoothing": bool(given.get("smoothing")),
        "a first guess": "initial" in given,
        "axes": "axes" in given,
        "complex values": getattr(given.get("image"), "dtype", np.dtype(float)).kind == "c",
        f"ddtv_type {options['type']}": options["type"] not in ("auto", "dual_schwarz"),
        "ddtv_stop change": options["stop"] == "change",
    }
    return next((f"with {name}" for name, there in found.items() if there), None)
