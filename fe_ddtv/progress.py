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
        self.gain = 0.9 * max(target, 1e-8) ** -0.19 if flatten and not model.isotropic else 1.0
        self.gap, self._previous = math.inf, (0, math.inf)
        self._iterations: list[int] = []
        self._least: list[float] = []

    def best(self, iteration: int, certificate: Certificate) -> Certificate:
        """Note the certificate of an iterate, and return the best one that it leads to."""
        self._previous = (self._iterations[-1] if self._iterations else 0, self.gap)
        self.gap = certificate.gap
        if self.flatten and self.gap > self.target:
            certificate = levelled(self.model, certificate)
            if self.target < certificate.gap <= self.gain * self.target:
                certificate = flattened(self.model, certificate)
                # Flattening gains more as the regions settle, so one poor try lowers hopes little.
                self.gain = max(self.gap / (certificate.gap or self.gap), 0.7 * self.gain)
        self._iterations.append(iteration)
        self._least.append(min([certificate.error, *self._least[-1:]]))
        return certificate

    def steps_to_next_check(self, first: int) -> int:
        """Predict how many more cheap steps are needed, if `first` of them make a start."""
        done = self._iterations[-1]
        if not self.target:
            return max(done, 8)
        excess = 1.1 * self.gap / (self.gain * self.target)
        if not done:
            return 4 * math.ceil(first * min(excess / 64, 1) ** (1 / 3) / 4)
        # The gap falls like a power of the iteration count, which the last two checks reveal.
        power, (earlier, gap) = 2.7, self._previous
        if earlier and 0 < self.gap < gap < math.inf:
            power = max(math.log(gap / self.gap) / math.log(done / earlier), 2.0)
        return 4 * math.ceil(done * (min(max(excess ** (1 / power), 1.1), 3.0) - 1) / 4)

    def stalled(self, patience: int, factor: float = 0.98) -> bool:
        """Tell whether the later half of the run has failed to cut the error by `factor`."""
        done = self._iterations[-1]
        half = bisect_right(self._iterations, done // 2) - 1
        return done >= patience and self._least[-1] >= factor * self._least[half]
