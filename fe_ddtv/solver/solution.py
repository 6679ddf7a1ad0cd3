"""What the solver returns, for a front end to make a `Result` of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

from ..result import MisfitRecord, Noise, Record, Result, Trial, constant

#: The multipliers of the fidelity and of the bounds, from a solve with an operator.
Multipliers = tuple[np.ndarray, np.ndarray | None]


@dataclass(kw_only=True)
class Solution:
    """A `Result` whose u and p are still fields on this rank, in the caller's units.

    Attributes
    ----------
    p, multipliers
        Functions that return a face field, since many callers never ask for the field.
    dual
        The other multipliers of a model with an operator.
    bulk_gap, by_problem, quantised_gap
        As a `Certificate` and a `Model` give them.
    """

    u: np.ndarray
    p: Callable[[], np.ndarray]
    weight: float
    energy: float
    gap: float
    iterations: int
    converged: bool
    reason: str
    history: list[Record] | list[MisfitRecord]
    bulk_gap: float = 0.0
    by_problem: np.ndarray | None = None
    quantised_gap: float | None = None
    residual: float | None = None
    means: tuple[float | np.ndarray, ...] | None = None
    dual: Multipliers | None = None
    noise: Noise | None = None
    strength: np.ndarray | None = None
    trials: list[Trial] | None = None
    multipliers: Callable[[], np.ndarray] | None = None

    @classmethod
    def start(
        cls, u: np.ndarray, p: np.ndarray, weight: float, energy: float, dual: Multipliers | None
    ) -> Solution:
        """Return a solution that only serves to start another solve from."""
        return cls(
            u=u,
            p=constant(p),
            weight=weight,
            energy=energy,
            gap=inf,
            iterations=0,
            converged=False,
            reason="",
            history=[],
            dual=dual,
        )

    def result(
        self,
        u: object,
        p: Callable[[], object],
        multipliers: Callable[[], object] | None,
        box: tuple[slice, ...] | None = None,
    ) -> Result:
        """Return the result with these fields in the caller's form.

        The caller adds a `mask` or a `strength`, which it must convert too.
        """
        return Result(
            u=u,
            weight=self.weight,
            energy=self.energy,
            gap=self.gap,
            iterations=self.iterations,
            converged=self.converged,
            reason=self.reason,
            history=self.history,
            residual=self.residual,
            box=box,
            means=self.means,
            noise=self.noise,
            trials=self.trials,
            _dual=self.dual,
            _quantised_gap=self.quantised_gap,
            _p=p,
            _multipliers=multipliers,
        )
