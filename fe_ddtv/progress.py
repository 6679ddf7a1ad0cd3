"""When to check the gap, and when to give up."""

from __future__ import annotations

import math
from bisect import bisect_right

from .model import Certificate, Model
from .model.polish import flattened, levelled


class Progress:
    """The checks of one run of a method.

    Parameters
    ----------
    model
        What is minimised.
    target
        The gap to reach, or 0 if the solve stops on something else.
    flatten
        Whether to try `flattened` when it is likely to reach the target.
    """

    def __init__(self, model: Model, target: float, flatten: bool) -> None:
        self.model, self.target = model, target
        self.flatten = flatten
        # What flattening is expected to divide the gap by. The first guess fits photographs.
        self.gain = 0.5 * max(target, 1e-8) ** -0.25 if flatten and not model.isotropic else 1.0
        self.gap = math.inf
        self._iterations: list[int] = []
        self._least: list[float] = []

    def best(self, iteration: int, certificate: Certificate) -> Certificate:
        """Note the certificate of an iterate, and return the best one that it leads to."""
        self.gap = certificate.gap
        if self.flatten and self.gap > self.target:
            certificate = levelled(self.model, certificate)
            if self.target < certificate.gap <= self.gain * self.target:
                certificate = flattened(self.model, certificate)
                self.gain = self.gap / certificate.gap if certificate.gap else 1.0
        self._iterations.append(iteration)
        self._least.append(min([certificate.error, *self._least[-1:]]))
        return certificate

    def steps_to_next_check(self) -> int:
        """Predict, from a gap that falls like 1/n³, how many more cheap steps are needed."""
        done = self._iterations[-1]
        factor = (1.1 * self.gap / (self.gain * self.target)) ** (1 / 3) if self.target else 2.0
        if not done:
            return 8 * math.ceil(min(2 * factor, 8)) if self.target else 8
        return 4 * math.ceil(done * (min(max(factor, 1.1), 2.5) - 1) / 4)

    def stalled(self, patience: int, factor: float = 0.98) -> bool:
        """Tell whether the later half of the run has failed to cut the error by `factor`."""
        done = self._iterations[-1]
        half = bisect_right(self._iterations, done // 2) - 1
        return done >= patience and self._least[-1] >= factor * self._least[half]
