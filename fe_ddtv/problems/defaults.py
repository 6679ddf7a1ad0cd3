"""The weight of a restoration: given, automatic, or the model's default."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..domain import GridDomain
from ..fidelities import L1, L2, Poisson, term_of
from ..model import Problem
from ..model.bounds import UNBOUNDED
from ..model.checks import checked_weight, checked_weights, finite_range
from ..model.data import cell_weights
from ..model.outliers import Range, capped_mean
from ..parallel import Ranks
from ..regularisers import Regulariser
from ..result import Noise, Trial
from .noise import white_noise
from .phase import without_phase
from .sampling import Picker, picked
from .scale import hot_cells, robust_range
from .weight import Choice, noise_on_grid, noise_on_mesh, weight_on_grid, weight_on_mesh

# The weight of inpainting, over the fidelity's slope across the data's range. The model takes a
# weight this small to leave the known values as they are.
_NEGLIGIBLE = 1e-12
# A blur is weak if it keeps more than this share of the variance of white noise.
_WEAK_BLUR = 0.3


def choose_weight(
    problem: Problem, sigma: float | Noise | None, masked: np.ndarray | None
) -> Choice:
    """Return the weight, and the noise that the solve is to follow, if any."""
    weight = problem.weight
    if problem.operator is not None and sigma is None and _is_held_out(problem):
        return _by_holdout(problem, masked)
    counts = problem.fidelity is Poisson
    plain = problem.fidelity is L2 and problem.data_weight is None
    denoising = (plain or counts) and problem.operator is None and problem.missing is None
    if counts and denoising and not (sigma is None or isinstance(sigma, Noise)):
        raise ValueError("the noise of counts follows their brightness, so sigma is no number")
    if is_automatic(weight, sigma, denoising, len(problem.f)):
        return (_for_counts if counts else _automatic)(problem, sigma, masked)
    if weight is None:
        return Choice(_default(problem, masked))
    noise = _as_for(problem, sigma) if isinstance(sigma, Noise) else None
    return Choice(checked_weights(problem.domain, weight, "weight"), noise)


def _is_held_out(problem: Problem) -> bool:
    """Tell whether a problem with an operator is to choose its weight by trials."""
    if problem.weight is not None:
        return isinstance(problem.weight, str) and problem.weight == "auto"
    # With L1 the weight says which shapes are removed, so one default suits most pictures.
    return problem.data_domain is not None or term_of(problem.fidelity) != term_of(L1)


def _by_holdout(problem: Problem, masked: np.ndarray | None) -> Choice:
    """Return the automatic weight of a problem with an operator, or with few data the default."""
    from .holdout import weight_by_holdout

    known = (
        problem if masked is None else replace(problem, missing=_either(masked, problem.missing))
    )
    choice = weight_by_holdout(known)
    if choice is None:
        return Choice(_default(problem, masked))
    return choice._replace(weight=max(float(choice.weight), _least_for_a_weak_blur(known)))


def _least_for_a_weak_blur(problem: Problem) -> float:
    """Return the weight of denoising times the share of the noise that a weak blur keeps, or 0.

    Under a weak blur no other value sees a held-out cell. The score then tells mostly how well the
    total variation fills in, which the weight hardly changes.
    """
    from ..model.inverse.blur import Blur

    domain = cast(GridDomain, problem.domain)
    ours = "own regulariser" not in problem.regulariser.features
    if not (isinstance(problem.operator, Blur) and problem.fidelity in (L2, Poisson) and ours):
        return 0.0
    share, gain = problem.operator.sharpness(len(domain.shape))
    if share < _WEAK_BLUR:
        return 0.0
    c = cell_weights(domain, problem.f, problem.missing, problem.data_weight)
    unknown = None if c is None or not domain.layout.max(np.any(c == 0)) else c == 0
    plain = replace(problem, operator=None, missing=None, data_weight=None, bounds=UNBOUNDED)
    weight = choose_weight(plain, None, unknown).weight
    return float(weight) * share * gain * _typical_data_weight(problem)


def _either(masked: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    return masked if missing is None else np.logical_or(masked, missing)


def _as_for(problem: Problem, noise: Noise) -> Noise:
    """Return a given noise. The Poisson fidelity follows it with no help from the weight."""
    if problem.fidelity is Poisson and (noise.exponent or np.ptp(noise.scales)):
        return replace(noise, exponent=0.0, scales=np.ones(len(noise.scales)))
    return noise


def _default(problem: Problem, masked: np.ndarray | None) -> float:
    """Return the weight of a model that has no automatic one."""
    if problem.data_domain is not None:
        raise ValueError("there is no default weight for so few measurements: give one")
    if "own regulariser" in problem.regulariser.features:
        raise ValueError("a regulariser of your own has no default weight: give one")
    domain = problem.domain
    fidelity = problem.fidelity
    term = term_of(fidelity)
    blurred = problem.operator is not None
    if blurred:
        weight = {term_of(L1): 0.05, term_of(Poisson): 0.005}.get(term, 0.002)
    elif problem.missing is not None and fidelity in (L2, L1, Poisson):
        length = math.sqrt(8 / (domain.space.norm2 or 8))
        weight = _NEGLIGIBLE * length * _typical_data_weight(problem)
    else:
        weight = fidelity.default_weight
    # L1 and Poisson grow with the data as the total variation does, so only L2 needs the range.
    if term.traits.quadratic and (blurred or fidelity.default_weight is L2.default_weight):
        unknown = problem.missing if masked is None else masked
        c = cell_weights(domain, problem.f, unknown, problem.data_weight)
        weight *= robust_range(domain, problem.f, c, problem.paired)
    return weight


def _typical_data_weight(problem: Problem) -> float:
    """Return about the mean of the data weight, where it is not 0."""
    c = cell_weights(problem.domain, problem.f, None, problem.data_weight)
    if c is None:
        return 1.0
    typical = capped_mean(problem.domain, c) / problem.domain.means(c > 0).mean()
    # The last bits of a sum depend on the ranks.
    return float(np.ldexp(round(math.frexp(typical)[0], 6), math.frexp(typical)[1]))


def is_automatic(weight: object, sigma: object, denoising: bool, channels: int) -> bool:
    """Tell whether the weight is to be chosen, or say why these arguments do not go together."""
    automatic = isinstance(weight, str) and weight == "auto"
    automatic |= weight is None and (denoising or sigma is not None)
    if (automatic or isinstance(sigma, Noise)) and not denoising:
        raise ValueError(
            'weight="auto" and sigma are for L2 denoising without a data weight and for Poisson '
            'denoising, with no missing values, and weight="auto" also for a blur or an operator; '
            "give the weight as a number, or leave it out for this model's default"
        )
    if isinstance(sigma, Noise) and len(sigma.sigma) != channels:
        raise ValueError(f"sigma is the noise of {len(sigma.sigma)} channels, not of {channels}")
    if not automatic and sigma is not None and not isinstance(sigma, Noise):
        raise ValueError('sigma only serves weight="auto", so give either a weight or sigma')
    return automatic


def _given_noise(sigma: float | Noise | None, span: Range, channels: int) -> Noise | None:
    """Return the noise that is known without measuring: the caller's, or none in constant data."""
    width = span[1] - span[0]
    if isinstance(sigma, Noise):
        return sigma
    if sigma is None:
        return None if width else white_noise(np.zeros(channels))
    if np.ndim(sigma):
        raise TypeError(f"sigma must be one number or a result's noise, not {sigma!r}")
    sigma = checked_weight(sigma, "sigma")
    if sigma > 10 * width > 0:
        raise ValueError(
            f"sigma is {sigma:g}, but the data only spans {width:g}; 8- and 16-bit "
            "samples count from 0 to 1"
        )
    return white_noise(np.full(channels, sigma))


def _for_counts(problem: Problem, sigma: float | Noise | None, masked: np.ndarray | None) -> Choice:
    """Return the automatic weight of Poisson denoising. Trials take a data weight to be even."""
    if isinstance(sigma, Noise):
        sigma = _as_for(problem, sigma)
    c = cell_weights(problem.domain, problem.f, masked, problem.data_weight)
    # The error of one hot pixel would outweigh that of the whole picture.
    ignored = hot_cells(problem.domain, problem.f, c)
    if c is not None:
        ignored |= c == 0
    weight, noise, trials = _automatic(problem, sigma, ignored)
    factor = _typical_data_weight(problem)
    trials = trials and [Trial(factor * trial.weight, trial.score) for trial in trials]
    return Choice(factor * weight, noise, trials)


def _automatic(problem: Problem, sigma: float | Noise | None, masked: np.ndarray | None) -> Choice:
    """Return the weight that best removes the noise in the data."""
    domain = problem.domain
    f = problem.f
    regulariser = problem.regulariser
    counts = problem.fidelity is Poisson
    span = finite_range(domain, f if masked is None else np.where(masked, 0, f))
    if counts and span[0] < 0:
        return Choice(0.0)  # the model refuses such data
    if masked is not None:
        f = np.where(masked, np.nan, f)
    if not isinstance(domain, GridDomain):
        noise = _given_noise(sigma, span, len(f)) or noise_on_mesh(domain, f, counts)
        if span[0] == span[1]:
            return Choice(0.0, noise)
        choice = weight_on_mesh(domain, f, regulariser, noise, problem.mass, counts)
        return domain.layout.gather(choice)[0]
    return weight_from_samples(
        domain.shape,
        domain.space.spacing,
        len(f),
        partial(picked, domain, f),
        span,
        domain.layout,
        regulariser,
        sigma,
        problem.paired,
        counts,
    )


def weight_from_samples(
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    channels: int,
    pick: Picker,
    span: Range,
    layout: Ranks,
    regulariser: Regulariser,
    sigma: float | Noise | None,
    paired: bool = False,
    counts: bool = False,
) -> Choice:
    """Return the noise and the automatic weight of an image with this range of values."""
    if paired:
        pick = without_phase(shape, pick)
    noise = _given_noise(sigma, span, channels) or noise_on_grid(shape, pick, counts)
    if span[0] == span[1]:
        return Choice(0.0, noise)
    if paired:
        # The solve treats both parts alike. The first has more of the noise, if they differ.
        level = np.sqrt(np.mean(noise.sigma.reshape(-1, 2) ** 2, axis=1)).repeat(2)
        spectra = tuple(noise.spectra[k - k % 2] for k in range(channels))
        noise = replace(white_noise(level), spectra=spectra, margin=noise.margin)
    # Ranks whose libraries round differently must still solve one problem.
    return layout.gather(weight_on_grid(shape, spacing, pick, regulariser, noise, counts))[0]
