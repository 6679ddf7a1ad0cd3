"""What the solver returns, for a front end to make a `Result` of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..result import Noise, Result


@dataclass(kw_only=True)
class Solution:
    """A `Result` whose u and p are still fields on this rank, in the caller's units.

    `p` and `multipliers` are functions that return a face field, since many callers never ask.
    """

    u: np.ndarray
    p: Callable[[], np.ndarray]
    weight: float
    energy: float
    gap: float
    iterations: int
    converged: bool
    reason: str
    history: list[Any]
    bulk_gap: float = 0.0
    residual: float | None = None
    means: Any = None
    noise: Noise | None = None
    strength: np.ndarray | None = None
    multipliers: Callable[[], np.ndarray] | None = None

    def result(
        self, u: Any, p: Callable[[], Any], multipliers: Callable[[], Any] | None, **more: Any
    ) -> Result:
        """Return the result with the caller's fields, and `more` of its attributes."""
        attributes: dict[str, Any] = vars(self) | {"u": u, "_p": p, "_multipliers": multipliers}
        del attributes["p"], attributes["multipliers"], attributes["bulk_gap"]
        return Result(**attributes | more)
