"""What takes memory in a solve, and shows only in the data."""

import math
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..domain import GridDomain
from ..fidelities import term_of
from ..model import Problem
from ..model.checks import checked_weights, extremes
from ..model.outliers import Range, bulk_of, capped_mean, fences, sorted_sample
from ..model.units import Units
from ..result import Noise
from .sampling import picked
from .weight import noise_on_grid


class Traits(NamedTuple):
    """The properties of the data that add to a solve's fields.

    Attributes
    ----------
    masked
        Some values are masked.
    missing
        Some values have to be filled in.
    outliers
        Some values lie far from the rest.
    converted
        The model has `Units` of its own.
    fine
        The total variation moves u by too little for float32 iterates.
    huge_weight
        The weight varies, and is somewhere so large that u is constant there.
    uneven, scaled
        The noise depends on the brightness, or differs between the channels.
    """

    masked: bool = False
    missing: bool = False
    outliers: bool = False
    converted: bool = False
    fine: bool = False
    huge_weight: bool = False
    uneven: bool = False
    scaled: bool = False

    @classmethod
    def worst(cls) -> Self:
        """Return those of the data that takes the most."""
        return cls(*[True] * len(cls._fields))

    def with_noise(self, noise: Noise) -> Self:
        """Return them for a solve that follows this noise."""
        return self._replace(uneven=bool(noise.exponent), scaled=bool(np.ptp(noise.scales)))


def traits_of(
    known: Traits,
    problem: Problem,
    masked: np.ndarray | None,
    sigma: float | Noise | None,
    automatic: bool,
    segments: bool,
) -> Traits:
    """Look at the data of a problem as its model will, and add to the `known` traits.

    `masked` and `sigma` are as in `restore`, and the last two as in an `Outline`.
    """
    domain = problem.data_domain or problem.domain
    assert isinstance(domain, GridDomain)
    layout = domain.layout
    partly_masked = masked is not None and layout.max((masked != masked[0]).any())
    missing = problem.missing is not None and layout.max(problem.missing.any())
    traits = known._replace(masked=masked is not None, missing=bool(partly_masked or missing))
    f, span = _known_values(problem, masked)
    if not (span[0] < span[1] and math.isfinite(span[1] - span[0])):
        return traits._replace(converted=True, fine=True)  # constant, or soon to be refused

    if automatic and sigma is None:
        noise = layout.gather(noise_on_grid(domain.shape, partial(picked, domain, f)))[0]
        traits = traits.with_noise(noise)
        sigma = float(noise.sigma.min())
    sample = sorted_sample(domain, f)
    first, last = bulk_of(sample[~np.isnan(sample)], span)
    try:
        low, high = fences((first, last), span)
    except ValueError:  # the data would overflow, unless its data weight is 0 there
        return traits._replace(outliers=True, converted=True)
    traits = traits._replace(outliers=(low, high) != span)
    if segments:  # whose model has binary data
        return traits

    units = Units.of(low, high, not traits.outliers)
    magnitude = max(abs(low - units.offset), abs(high - units.offset))
    quadratic = term_of(problem.fidelity).traits.quadratic
    norm = math.sqrt(problem.domain.space.norm2)
    typical_weight, greatest_weight = _weights(problem, sigma)
    # These follow `suits_single_precision` and `huge_weight` of the models.
    if problem.operator is not None:
        fine = magnitude > 16 * (last - first)
    else:
        fine = quadratic and typical_weight * norm <= 1e-3 * magnitude
    huge_weight = greatest_weight * norm >= 4 * (high - low if quadratic else 1.0)
    return traits._replace(converted=units.converts, fine=fine, huge_weight=huge_weight)


def _known_values(problem: Problem, masked: np.ndarray | None) -> tuple[np.ndarray, Range]:
    """Return the data with NaN for the values that take no part, and the range of the others."""
    domain = problem.data_domain or problem.domain
    f = problem.f
    for unknown in (masked, problem.missing):
        if unknown is not None:
            f = np.where(unknown, np.nan, f)
    least = np.fmin.reduce(f, None, initial=np.inf)
    greatest = np.fmax.reduce(f, None, initial=-np.inf)
    below, above = domain.layout.max([-least, greatest]).tolist()
    return f, (-below, above)


def _weights(problem: Problem, sigma: float | Noise | None) -> tuple[float, float]:
    """Return the typical weight and the greatest. NaN stands for a default, which is moderate."""
    weight = problem.weight
    if weight is None or isinstance(weight, str):
        # The automatic weight is seldom less than this.
        return (float(sigma) / 4 if isinstance(sigma, float | int) else math.nan), math.nan
    weight = checked_weights(problem.domain, weight, "weight")
    if not isinstance(weight, np.ndarray):
        return weight, weight
    return capped_mean(problem.domain, weight), extremes(problem.domain, weight)[1]
