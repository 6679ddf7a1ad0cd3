"""What the solver returns, for a front end to make a `Result` of."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from ..result import Noise, Result, constant


@dataclass(kw_only=True)
class Solution:
    """A `Result` whose u and p are still fields on this rank, in the caller's units.

    `p` and `multipliers` are functions that return a face field, since many callers never ask.
    `dual` has the other multipliers of a model with an operator.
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
    by_problem: np.ndarray | None = None
    quantised_gap: float | None = None
    residual: float | None = None
    means: Any = None
    dual: Any = None
    noise: Noise | None = None
    strength: np.ndarray | None = None
    multipliers: Callable[[], np.ndarray] | None = None

    @classmethod
    def start(cls, u: Any, p: np.ndarray, weight: float, dual: Any) -> "Solution":
        """Return one that only serves to start another solve from."""
        unknown: Any = {"energy": inf, "gap": inf, "iterations": 0, "converged": False}
        return cls(u=u, p=constant(p), weight=weight, dual=dual, reason="", history=[], **unknown)

    def result(
        self, u: Any, p: Callable[[], Any], multipliers: Callable[[], Any] | None, **more: Any
    ) -> Result:
        """Return the result with the caller's fields, and `more` of its attributes."""
        attributes: dict[str, Any] = vars(self) | {"u": u, "_p": p, "_multipliers": multipliers}
        del attributes["p"], attributes["multipliers"], attributes["bulk_gap"]
        del attributes["by_problem"]
        attributes["_dual"] = attributes.pop("dual")
        attributes["_quantised_gap"] = attributes.pop("quantised_gap")
        return Result(**attributes | more)
