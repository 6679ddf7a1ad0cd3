"""When to check the gap, and when to give up."""

import math
from bisect import bisect_right
from typing import Any

import numpy as np

from ..model import Certificate, Model, SeparableModel
from ..model.layers import Layers
from ..model.polish import constant_under_huge_weight, nearest_ends, region_means


class Progress:
    """The checks of one run of a method.

    Parameters
    ----------
    model
        What is minimised.
    target
        The gap to reach, or 0 if the solve stops on something else.
    flatten
        Whether to try `region_means` when it is likely to reach the target.
    hopeful
        Whether to expect its full gain, which it does not have on the error at an interface.
    gains
        What it has divided the gap by in similar solves, if known. Those of this one are appended.

    Attributes
    ----------
    gap
        What is left to do: the bulk's gap at the latest check, or once that is small the true one.
    """

    def __init__(
        self, model: Model, target: float, flatten: bool, hopeful: bool, gains: list[float] | None
    ) -> None:
        self.model, self.target = model, target
        self.flatten, self.gains = flatten, [] if gains is None else gains
        # What region averaging is expected to divide the gap by. The first guess fits photographs.
        self.gain = (6.5 if hopeful else 3.2) * (1e-4 / max(target, 1e-10)) ** 0.38
        self.gain = min(self.gain, 1.2 * max(self.gains[-3:], default=math.inf))
        applies = flatten and model.regulariser.separable and not model.binary
        self.gain = max(self.gain, 1.0) if applies else 1.0
        self.gap, self._previous = math.inf, (0, math.inf)
        self._last_gain, self._strict = 0.0, False
        wide_box = model.data.outliers and not model.plain and model.domain.space.monotone
        self._layers = Layers(model) if wide_box and isinstance(model, SeparableModel) else None
        self._iterations: list[int] = []
        self._errors: list[tuple[float, float]] = []
        self._noted: tuple[int, Any] = (0, None)

    def best(self, iteration: int, certificate: Certificate) -> Certificate:
        """Note the certificate of an iterate, and return the best one that it leads to."""
        self._previous = (self._iterations[-1] if self._iterations else 0, self.gap)
        if self.flatten and not certificate.meets(self.target):
            certificate = constant_under_huge_weight(self.model, certificate)
        if self.flatten and self.model.binary and iteration:
            certificate = nearest_ends(self.model, certificate)
        self.gap = certificate.bulk_gap
        if self.flatten and self.target < self.gap <= self.gain * self.target:
            certificate = region_means(self.model, certificate, self._strict)
            # The gain grows as the regions converge, so the predicted one falls only by steps.
            self.gains.append(gain := self.gap / (certificate.bulk_gap or self.gap))
            self.gain = max(gain, self.gain * (0.7 if gain > 1.3 else 0.35))
            # If the gain fell, a region probably spans a small true jump.
            self._strict = gain < 0.9 * self._last_gain and not self._strict
            self._last_gain = gain
        if certificate.bulk_gap <= self.target < certificate.gap:
            if self._layers is not None:
                certificate = self._layers.tightened(certificate, self.target)
            self.gap = max(self.gap, self.gain * certificate.gap)
        self._iterations.append(iteration)
        self._errors.append((certificate.error, certificate.bulk_error))
        return certificate

    def steps_to_next_check(self, first: int) -> int:
        """Predict how many more cheap steps are needed, if `first` of them make a start."""
        done = self._iterations[-1]
        if not self.target:
            return max(done, 8)
        excess = 1.1 * self.gap / (self.gain * self.target)
        if not done:
            return min(4 * math.ceil(first * min(excess / 64, 1) ** (1 / 3) / 4), first)
        # The gap falls like a power of the iteration count, which the last two checks reveal.
        power, (earlier, gap) = 2.7, self._previous
        if earlier and 0 < self.gap < gap < math.inf:
            power = max(math.log(gap / self.gap) / math.log(done / earlier), 2.0)
        growth = min(max(excess ** (1 / power), 1.1), 3.0, 1.25 + 250 / done)
        return 4 * math.ceil(done * (growth - 1) / 4)

    def steps_at_most(self, usual: int) -> int:
        """Return `usual` steps, or fewer if the latest rate of convergence would need fewer."""
        (earlier, gap), aim = self._previous, self.gain * self.target
        if not earlier or not 0 < self.gap < gap < math.inf:
            return usual
        rate = math.log(gap / self.gap) / (self._iterations[-1] - earlier)
        return min(max(math.ceil(math.log(1.1 * self.gap / aim) / rate), 1), usual)

    def flat(self, patience: int, factor: float = 0.98) -> bool:
        """Tell whether the later half of the run has cut neither error by `factor`."""
        done = self._iterations[-1]
        if done < max(patience, 1):
            return False
        half, errors = bisect_right(self._iterations, done // 2), np.array(self._errors)
        return bool(np.all(errors[half:].min(axis=0) >= factor * errors[:half].min(axis=0)))

    def at_rest(self, u: np.ndarray) -> bool:
        """Tell whether u has stayed in place between two calls, a fifth of the run apart."""
        done, model = self._iterations[-1], self.model
        if done < 1.25 * self._noted[0]:
            return False
        size = max(map(abs, model.data.bulk)) + abs(model.units.offset / model.units.scale) or 1.0
        # On this scale an outlier's rounding is as small as any other value's.
        before, self._noted = self._noted[1], (done, np.arcsinh(u / size))
        if before is None:
            return False
        move = self._noted[1] - before
        eps = max(np.finfo(kind).eps for kind in (u.dtype, model.dtype, model.data.storage.dtype))
        negligible = max(8 * float(eps), 1e-8 * model.data.width / size)
        return model.domain.dot(move, move) <= model.domain.size * negligible**2
