"""Whether an iterate has stopped moving, but for rounding."""

import numpy as np

from ..model import Model


class Rest:
    """Compares iterates of `model` that are at least a fifth of the run apart."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._iteration = 0
        self._noted: np.ndarray | None = None

    def is_reached(self, iteration: int, u: np.ndarray) -> bool:
        """Tell whether `u` is where the iterate of an earlier call was."""
        if iteration < 1.25 * self._iteration:
            return False
        model = self._model
        data = model.data
        size = max(map(abs, data.bulk)) + abs(model.units.offset / model.units.scale) or 1.0
        before = self._noted
        # On this scale an outlier's rounding is as small as any other value's.
        self._noted = np.arcsinh(u / size)
        self._iteration = iteration
        if before is None:
            return False
        move = self._noted - before
        eps = max(np.finfo(dtype).eps for dtype in (u.dtype, model.dtype, data.storage.dtype))
        negligible = max(8 * float(eps), 1e-8 * data.width / size)
        return model.domain.dot(move, move) <= model.domain.size * negligible**2
