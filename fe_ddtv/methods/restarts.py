"""Restarts and step sizes for Chambolle and Pock's iteration without strong convexity.

The iterates oscillate, so restart from their average.

The gap is the sum of a part on the faces and a part on the cells. Too long a step on u leaves small
jumps, which show in the first; too short a step leaves a residual in div p, which shows in the
second. The fastest ratio of the steps about evens the two, and varies a hundredfold between
problems.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from ..local.chambolle_pock import ChambollePock
from ..model import SeparableModel
from ..model.units import rounded
from .diagonal_steps import DiagonalSteps
from .rerouting import rerouted

_RANGE = 32  # how far tau may move from its first value, up or down
_SAMPLES = 16  # the most iterates in an average


class Average:
    """The average of some iterates, each a list of fields."""

    def __init__(self, fields: Sequence[np.ndarray], dtype: DTypeLike) -> None:
        self.sums = [np.zeros(field.shape, dtype) for field in fields]
        self.count = 0

    def add(self, fields: Sequence[np.ndarray]) -> None:
        """Include an iterate."""
        self.count += 1
        for total, field in zip(self.sums, fields, strict=True):
            total += field

    def restart(
        self, fields: Sequence[np.ndarray], accept: Callable[..., bool] | None = None
    ) -> bool:
        """Overwrite `fields` with the average, unless `accept` rejects it. Call it once."""
        for total in self.sums:
            total /= self.count
        if accept is not None and not accept(*self.sums):
            return False
        for field, mean in zip(fields, self.sums, strict=True):
            field[...] = mean
        return True


class AdaptiveRestarts:
    """Steps an iteration in epochs of growing length, and adjusts it at the end of each.

    Attributes
    ----------
    reroutes
        Whether the gap is to be measured with the `rerouted` p.
    """

    def __init__(self, model: SeparableModel, iteration: ChambollePock, epoch: int) -> None:
        self.model = model
        self.iteration = iteration
        self.first_tau = iteration.tau
        self.done = 0
        self.start = epoch // 2
        self.first_epoch = epoch
        self.stops = [epoch]
        self.fields = (iteration.problem.u, iteration.problem.p)
        self.average: Average | None = None
        self.rescale_at = 0
        self.diagonal = DiagonalSteps(model, iteration.problem) if model.data.outliers else None
        data = model.data
        plain = model.domain.space.monotone and not model.regulariser.smoothing
        self.reroutes = plain and data.keeps_known and data.c is not None and not data.outliers

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        end = self.done + steps
        while self.done < end:
            batch = min(end, self.stops[0]) - self.done
            if self.diagonal is not None:
                if self.done == self.rescale_at:
                    self.diagonal.update()
                    # At growing intervals, since each change of the steps slows the iteration.
                    self.rescale_at += max(32, self.done // 8)
                batch = min(batch, self.rescale_at - self.done)
            self.iteration.advance_together(batch)
            self.done += batch
            if self.done == self.stops[0]:
                del self.stops[0]
                if self.average is not None:
                    self.average.add(self.fields)
                if not self.stops:
                    error, faces = self.restart()
                    if self.reroutes:
                        error = self.rerouted_error(error, faces)
                    self.rebalance(error, faces)
                    self.plan()

    def plan(self) -> None:
        """Begin an epoch. Short solves, and isotropic ones for longer, gain nothing by averages."""
        self.start = self.done
        samples = 1
        length = self.done if self.done < 256 else self.done // 3
        if self.done >= (256 if self.model.regulariser.separable else 2048):
            samples = min(length // 16, _SAMPLES)
            self.average = None  # or two would exist for a moment
            self.average = Average(self.fields, self.fields[0].dtype)
        self.stops = [self.done + length * (k + 1) // samples for k in range(samples)]

    def errors(self, u: np.ndarray, p: np.ndarray) -> tuple[float, float]:
        """Return the bulk's error, and the faces' part of it.

        The weight is capped at twice the greatest flux, or jumps under it would hide the rest.
        """
        model = self.model
        domain = self.model.domain
        domain.exchange_both([u], [p])
        cap = 2 * domain.layout.max(max(p.max(initial=0), -p.min(initial=0)))
        cap *= math.sqrt(model.regulariser.group_size(p.shape))
        objective = replace(model.bulk, bound=np.minimum(model.weight, cap))
        u = model.data.admissible(u)
        return model.measure(objective, u, p)[1], model.measure_faces(objective, u, p)[1]

    def restart(self) -> tuple[float, float]:
        """Restart from the average of the epoch if that is better, and return the `errors`."""
        errors = [self.errors(*self.fields)]

        def better(u: np.ndarray, p: np.ndarray) -> bool:
            errors.append(self.errors(u, p))
            return rounded(errors[1][0]) < rounded(errors[0][0])

        if self.average is None or not self.average.restart(self.fields, better):
            return errors[0]
        self.iteration.ubar[...] = self.iteration.problem.u
        return errors[1]

    def rerouted_error(self, error: float, faces: float) -> float:
        """Return the error with the `rerouted` p. Stop rerouting if it does not pay."""
        lower = self.errors(self.iteration.problem.u, rerouted(self.iteration))[0]
        # The first epoch shows whether known cells are near. Later, one poor try proves little.
        limit = (error + faces) / 2 if self.done == self.first_epoch else 2 * error
        self.reroutes = rounded(lower) < rounded(limit)
        return min(lower, error) if self.reroutes else error

    def rebalance(self, error: float, faces: float) -> None:
        """Change tau, by at most the factor by which the epoch raised the count of steps."""
        iteration = self.iteration
        growth = self.done / self.start
        if not 0 < faces < math.inf:  # the faces say nothing about the ratio
            iteration.tau = max(iteration.tau, self.first_tau)
            return
        # A curved fidelity's part is quadratic in the error, and so is small at the best ratio.
        share = 0.3 if self.model.data.curvature else 2.5
        ratio = (error - faces) / (share * faces)
        tau = iteration.tau * growth ** math.log10(rounded(min(max(ratio, 0.1), 10.0)))
        iteration.tau = min(max(tau, self.first_tau / _RANGE), self.first_tau * _RANGE)
