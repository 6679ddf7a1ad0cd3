"""An estimate of the squared error of denoising, and the search for its least value."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..domain import Domain
from ..domain.objective import Mass
from ..fidelities import Poisson, term_of
from ..local import LocalProblem
from ..local.chambolle_pock import Relaxed
from ..options import Options
from ..regularisers import Bound, Regulariser
from ..result import Trial
from .shot import FEW_PHOTONS

# The size of a change that measures a derivative, in standard deviations of the noise.
_SMALL = 0.05
# The most factors of √2 by which the search moves from its start.
_REACH = 10


class Probe(NamedTuple):
    """A random `change` of the data, which measures how much of the noise an answer keeps.

    The change of the answer, times `factors`, is on average the answer's covariance with the noise.
    The noise has on average this `variance`.
    """

    change: np.ndarray
    factors: np.ndarray
    variance: np.ndarray

    @classmethod
    def gaussian(cls, noise: np.ndarray) -> Probe:
        """Return the probe for Stein's identity, given a draw of the `noise`."""
        return cls(_SMALL * noise, noise / _SMALL, np.square(noise))

    @classmethod
    def shot(cls, domain: Domain, variance: np.ndarray, gain: float, draws: np.ndarray) -> Probe:
        """Return the probe for one channel of shot noise, given uniform `draws` from 0 to 1.

        For a count f, the covariance is on average f times what the answer loses with one photon.
        So `variance` is that at each value itself, and not at its mean. A bright speck then counts
        as the noise that it is, where Stein's identity would take it for the picture.
        """
        variance = np.maximum(variance, 1e-24)
        # A value cannot lose more photons than it has.
        step = np.minimum(gain, variance / (gain or 1.0))
        step = np.maximum(step, _SMALL * np.sqrt(variance))
        photons = variance / step**2
        # Taking a share q of the photons biases the estimate by about q, and leaves an error of
        # about 1 / √(q n) if n values carry the noise. The sum of both is least near n^(-1/3).
        mine = variance[*domain.owned].astype(np.float64)
        total, squares = domain.layout.sum([mine.sum(), np.square(mine).sum()])
        share = min((squares / total**2) ** (1 / 3), 0.5)
        chance = np.clip(share * photons, share, 0.5)
        taken = draws < chance
        # Without its mean, the choice of a value cancels what its neighbours' losses do to it.
        choice = chance - taken
        # Among many photons a gain tells as much as a loss, so every value can take part.
        change = step * np.where(photons > FEW_PHOTONS, choice, -1.0 * taken)
        return cls(change, choice / (chance * (1 - chance)) * variance / step, variance)


class Risk:
    """An unbiased estimate of the squared error of denoising: Stein's (SURE), or that for counts.

    It is |u - f|², plus twice the covariance of u and the noise, less the noise's variance. A
    `Probe` measures the covariance, so a trial of a weight solves two problems. Each starts from
    its answer in the trial before.

    Parameters
    ----------
    domain, regulariser
        The cells, and the total variation on them.
    f, probe
        The data and its probe, in units that make the noise about 1.
    counted
        The weight of each cell's error.
    bound
        The bound on p for a weight of 1.
    mass
        The consistent mass of an L2 fidelity, if it has one.
    brightness
        For the Poisson fidelity, the value of u that matters most. Near it, the fidelity is L2
        over `brightness`.
    """

    def __init__(
        self,
        domain: Domain,
        regulariser: Regulariser,
        f: np.ndarray,
        probe: Probe,
        counted: np.ndarray,
        bound: Bound,
        mass: Mass | None = None,
        brightness: float | None = None,
    ) -> None:
        largest = domain.layout.max(np.abs(f).max(initial=0))
        dtype = np.dtype(np.float32 if largest < 1e4 else np.float64)
        f = f.astype(dtype)
        self.domain = domain
        self.counted = counted.astype(dtype)
        self.bound = dtype.type(bound / (brightness or 1.0))
        self.factors = (2 * probe.factors * counted).astype(dtype)
        self.error_of_data = self._total(probe.variance * counted) or 1.0
        self.last_weight = 1.0
        # The first trial starts cold, and no step size suits counts of every brightness.
        self.effort = 1 if brightness is None else 3
        # The error of few photons has a ledge, where the weight has just removed the lone ones. A
        # score that rises by less than this share may lie on it.
        self.ledge = 0.0 if brightness is None else 0.1
        self.iterations = []
        space = domain.space
        for g in (f, f + probe.change.astype(dtype)):
            u = space.cells(dtype, g)
            p = space.faces(dtype)
            problem = LocalProblem(g=g, bound=0.0, regulariser=regulariser, space=space, u=u, p=p)
            if mass is not None:
                problem.mass = mass
                problem.convexity = mass.least
            if brightness is not None:
                np.maximum(g, 0, out=g)
                problem.term = term_of(Poisson)
                problem.parameters = np.array([0, np.inf], dtype)
                problem.softness = brightness
                problem.convexity = 1 / brightness
            self.iterations.append(Relaxed(problem, Options(prefix=None), domain))

    def __call__(self, weight: float) -> np.ndarray:
        """Return the first two terms of the estimate, over the squared error of the data."""
        steps = (6 + 24 * weight) * self.effort
        self.effort = 1
        for iteration in self.iterations:
            iteration.problem.bound = weight * self.bound
            # Faces at the old bound are likely to be at the new one.
            iteration.problem.p *= weight / self.last_weight
            iteration.restart()
            iteration.advance_together(2 + math.ceil(steps / iteration.rho))
        self.last_weight = weight
        plain, perturbed = (iteration.problem for iteration in self.iterations)
        residual = np.square(plain.u - plain.g) * self.counted
        covariance = (perturbed.u - plain.u) * self.factors
        return np.array([self._total(residual), self._total(covariance)]) / self.error_of_data

    def _total(self, field: np.ndarray) -> float:
        return float(self.domain.layout.sum(field[:, *self.domain.owned].sum(dtype=np.float64)))

    def search(self, start: float, unit: float, margin: float) -> tuple[float, list[Trial]]:
        """Return the best weight and the trials, in units in which a weight of 1 is `unit`.

        The search walks downhill from `start` by factors of √2, and then interpolates to where the
        slope is zero.

        Where the picture is flat, an underestimate of the noise stops the walk far too early, and
        an overestimate does little harm. So the noise's variance is raised by up to `margin`, and
        by more the larger the weight is.
        """
        terms: dict[int, np.ndarray] = {}

        def weight(k: float) -> float:
            return start * 2 ** (k / 2)

        def slope(k: int) -> float:
            """Return by how much the estimate rises from weight k to weight k + 1."""
            return (terms[k + 1] - terms[k]) @ (1, 1 + margin * min(2**k / 64, 1))

        k = 0
        while True:
            terms[k] = self(weight(k))
            steps = sorted(terms)
            scores = np.cumsum([terms[steps[0]].sum() - 1, *map(slope, steps[:-1])])
            best = steps[np.argmin(scores)]
            last = steps[-1]
            level = last == best + 1 and scores[-1] - scores.min() < self.ledge * abs(scores.min())
            if best == steps[0] < last and best > -_REACH:
                k = best - 1
            elif (best == last or level) and last < _REACH:
                k = last + 1
            else:
                break
        least = float(best)
        if steps[0] < best < last:
            least += slope(best - 1) / (slope(best - 1) - slope(best)) - 0.5
        trials = [
            Trial(float(unit * weight(k)), float(score))
            for k, score in zip(steps, scores, strict=True)
        ]
        return float(unit * weight(least)), trials
