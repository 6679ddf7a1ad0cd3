"""What the solver returns, for a front end to make a `Result` of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..result import Result


@dataclass(kw_only=True)
class Solution:
    """A `Result` whose u and p are still fields on this rank, in the caller's units.

    `p` is a function that returns the field, since many callers never ask for it.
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

    def result(self, u: Any, p: Callable[[], Any], **more: Any) -> Result:
        """Return the result with the caller's `u` and `p`, and `more` of its attributes."""
        attributes: dict[str, Any] = vars(self) | {"u": u, "_p": p} | more
        del attributes["p"], attributes["bulk_gap"]
        return Result(**attributes)
