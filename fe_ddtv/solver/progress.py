"""When to check the gap, and when to try a better point than the iterate."""

import math

from ..model import Certificate, Model, SeparableModel
from ..model.layers import Layers
from ..model.polish import constant_under_huge_weight, nearest_ends, region_means

# The gap falls about like this power of the iteration count.
_POWER = 2.7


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

    Attributes
    ----------
    gap
        What is left to do: the bulk's gap at the latest check, or once that is small the true gap.
    gain
        What `region_means` is expected to divide the gap by.
    """

    def __init__(self, model: Model, target: float, flatten: bool) -> None:
        self.model = model
        self.target = target
        self.gain = 1.0
        if flatten and model.regulariser.separable and not model.binary:
            # This first guess fits photographs.
            self.gain = max(6.5 * (1e-4 / max(target, 1e-10)) ** 0.38, 1.0)
        self.gap = math.inf
        self._iteration = 0
        self._layers: Layers | None = None
        wide_box = model.data.outliers and not model.plain and model.domain.space.monotone
        if wide_box and isinstance(model, SeparableModel):
            self._layers = Layers(model)

    def best(self, iteration: int, certificate: Certificate, flatten: bool) -> Certificate:
        """Note the certificate of an iterate, and return the best certificate that it leads to.

        Without `flatten`, u stays as it is.
        """
        self._iteration = iteration
        if flatten and not certificate.meets(self.target):
            certificate = constant_under_huge_weight(self.model, certificate)
        if flatten and self.model.binary and iteration:
            certificate = nearest_ends(self.model, certificate)
        self.gap = certificate.bulk_gap
        if flatten and self.target < self.gap <= self.gain * self.target:
            certificate = region_means(self.model, certificate)
            gain = self.gap / (certificate.bulk_gap or self.gap)
            # The gain grows as the regions converge, so the expected gain falls only by steps.
            self.gain = max(gain, self.gain / 2)
        if certificate.bulk_gap <= self.target < certificate.gap:
            if self._layers is not None:
                certificate = self._layers.tightened(certificate, self.target)
            self.gap = max(self.gap, self.gain * certificate.gap)
        return certificate

    def steps_to_next_check(self, first: int) -> int:
        """Predict how many more cheap steps are needed, if `first` of them make a start."""
        done = self._iteration
        if not self.target:
            return max(done, 8)
        # The factor by which the gap has yet to fall, with a margin.
        excess = 1.1 * self.gap / (self.gain * self.target)
        if not done:
            share = min(excess / 64, 1) ** (1 / 3)
            return min(4 * math.ceil(first * share / 4), first)
        growth = min(max(excess ** (1 / _POWER), 1.1), 3.0, 1.25 + 250 / done)
        return 4 * math.ceil(done * (growth - 1) / 4)
