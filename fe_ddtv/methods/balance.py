"""Two aids to Chambolle and Pock's iteration when the fidelity is not strongly convex.

The gap is the sum of a part on the faces and a part on the cells. Too long a step on u leaves
ripples, which show in the first; too short a one leaves u short of what p asks for, which shows in
the second. The fastest ratio about evens the two, and varies a hundredfold between problems.

Without curvature nothing damps the slow waves, and the iterates circle the answer. Their mean over
a while lies nearer to it, so the iteration restarts from there.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..local.chambolle_pock import ChambollePock
from ..model import Model
from ..model.units import rounded
from .diagonal_steps import DiagonalSteps
from .stepping import advance_together

_RANGE = 32  # how far tau may move from its first value, up or down
_SAMPLES = 16  # the most iterates in a mean


class Balance:
    """Steps an iteration in epochs of growing length, and adjusts it at the end of each."""

    def __init__(self, model: Model, iteration: ChambollePock) -> None:
        self.model, self.iteration, self.first_tau = model, iteration, iteration.tau
        self.done, self.start, self.stops = 0, 16, [32]
        self.fields = (iteration.problem.u, iteration.problem.p)
        self.sums: list[np.ndarray] = []
        self.samples = self.rescale_at = 0
        self.diagonal = DiagonalSteps(model, iteration.problem) if model.data.outliers else None

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        end = self.done + steps
        while self.done < end:
            batch = min(end, self.stops[0]) - self.done
            if self.diagonal is not None:
                if self.done == self.rescale_at:
                    self.diagonal.update()
                    # Ever more rarely, since each change of the steps sets the iteration back.
                    self.rescale_at += max(32, self.done // 8)
                batch = min(batch, self.rescale_at - self.done)
            advance_together(self.model.domain, self.iteration, batch)
            self.done += batch
            if self.done == self.stops[0]:
                del self.stops[0]
                for total, field in zip(self.sums, self.fields, strict=False):
                    total += field
                if not self.stops:
                    self.rebalance(*self.restart())
                    self.plan()

    def plan(self) -> None:
        """Begin an epoch. Short solves, and isotropic ones for longer, gain nothing from means."""
        self.start, space, dtype = self.done, self.model.domain.space, self.fields[0].dtype
        length = self.done if self.done < 256 else self.done // 3
        if self.done < (2048 if self.model.isotropic else 256):
            self.stops = [self.done + length]
            return
        self.samples = min(length // 16, _SAMPLES)
        self.stops = [self.done + length * (k + 1) // self.samples for k in range(self.samples)]
        self.sums = [space.cells(dtype), space.faces(dtype)]

    def errors(self, u: np.ndarray, p: np.ndarray) -> tuple[float, float]:
        """Return the bulk's error, and the faces' part of it.

        The weight is capped at twice the greatest flux, or ripples under it would hide the rest.
        """
        model, domain = self.model, self.model.domain
        domain.exchange(u)
        domain.exchange_faces(p)
        cap = 2 * domain.layout.max(max(p.max(initial=0), -p.min(initial=0)))
        cap *= math.sqrt(p.shape[0] * p.shape[1]) if model.isotropic else 1
        objective, u = (
            replace(model.bulk, bound=np.minimum(model.weight, cap)),
            model.data.admissible(u),
        )
        return model.measure(objective, u, p)[1], model.measure_faces(objective, u, p)[1]

    def restart(self) -> tuple[float, float]:
        """Go on from the mean of the epoch if that is better, and return the `errors`."""
        latest = self.errors(*self.fields)
        if not self.sums:
            return latest
        for total in self.sums:
            total /= self.samples
        mean = self.errors(*self.sums)
        if not rounded(mean[0]) < rounded(latest[0]):
            return latest
        for field, values in zip(self.fields, self.sums, strict=True):
            field[...] = values
        self.iteration.ubar[...] = self.iteration.problem.u
        return mean

    def rebalance(self, error: float, faces: float) -> None:
        """Change tau, by at most the factor by which the epoch raised the count of steps."""
        iteration, growth = self.iteration, self.done / self.start
        if not 0 < faces < math.inf:  # u has no ripples to judge by
            iteration.tau = max(iteration.tau, self.first_tau)
            return
        # A curved fidelity's part is quadratic in the error, and so is small at the best ratio.
        share = 0.3 if self.model.data.curvature else 2.5
        ratio = (error - faces) / (share * faces)
        tau = iteration.tau * growth ** math.log10(rounded(min(max(ratio, 0.1), 10.0)))
        iteration.tau = min(max(tau, self.first_tau / _RANGE), self.first_tau * _RANGE)
