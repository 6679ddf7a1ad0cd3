"""The weight of a restoration: given, automatic, or the model's default."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..domain import GridDomain
from ..fidelities import L1, L2, Poisson, term_of
from ..model import Problem
from ..model.checks import checked_weight, checked_weights, finite_range
from ..model.data import cell_weights
from ..model.outliers import Range
from ..parallel import Ranks
from ..regularisers import Regulariser
from ..result import Noise
from .noise import white_noise
from .phase import without_phase
from .sampling import Picker, picked
from .scale import robust_range
from .weight import Choice, noise_on_grid, noise_on_mesh, weight_on_grid, weight_on_mesh


def choose_weight(
    problem: Problem, sigma: float | Noise | None, masked: np.ndarray | None
) -> Choice:
    """Return the weight, and the noise that the solve is to follow, if any."""
    weight = problem.weight
    has_data_weight = problem.missing is not None or problem.data_weight is not None
    denoising = problem.fidelity is L2 and problem.operator is None and not has_data_weight
    automatic = is_automatic(weight, sigma, denoising, len(problem.f))
    if weight is not None and not automatic:
        noise = sigma if isinstance(sigma, Noise) else None
        return Choice(checked_weights(problem.domain, weight, "weight"), noise)
    if automatic:
        return _automatic(problem, sigma, masked)
    return Choice(_default(problem, masked))


def _default(problem: Problem, masked: np.ndarray | None) -> float:
    """Return the weight of a model that has no automatic one."""
    if problem.data_domain is not None:
        raise ValueError("reconstruct has no default weight: give one")
    if "own regulariser" in problem.regulariser.features:
        raise ValueError("a regulariser of your own has no default weight: give one")
    fidelity = problem.fidelity
    term = term_of(fidelity)
    blurred = problem.operator is not None
    if blurred:
        weight = {term_of(L1): 0.05, term_of(Poisson): 0.005}.get(term, 0.002)
    elif problem.missing is not None and fidelity is L2:
        weight = 0.01
    else:
        weight = fidelity.default_weight
    # L1 and Poisson grow with the data as the total variation does, so only L2 needs the range.
    if term.traits.quadratic and (blurred or fidelity.default_weight is L2.default_weight):
        unknown = problem.missing if masked is None else masked
        c = cell_weights(problem.domain, problem.f, unknown, problem.data_weight)
        weight *= robust_range(problem.domain, problem.f, c, problem.paired)
    return weight


def is_automatic(weight: object, sigma: object, denoising: bool, channels: int) -> bool:
    """Tell whether the weight is to be chosen, or say why these arguments do not go together."""
    automatic = isinstance(weight, str) and weight == "auto"
    automatic |= weight is None and (denoising or sigma is not None)
    if (automatic or isinstance(sigma, Noise)) and not denoising:
        raise ValueError(
            'weight="auto" and sigma are for L2 denoising without a mask, a data weight or a '
            "blur; give the weight as a number, or leave it out for this model's default"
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


def _automatic(
    problem: Problem, sigma: float | Noise | None, masked: np.ndarray | None
) -> Choice:
    """Return the noise in the data, and the weight that removes it best."""
    domain = problem.domain
    f = problem.f
    regulariser = problem.regulariser
    span = finite_range(domain, f if masked is None else np.where(masked, 0, f))
    if not isinstance(domain, GridDomain):
        noise = _given_noise(sigma, span, len(f)) or noise_on_mesh(domain, f)
        if span[0] == span[1]:
            return Choice(0.0, noise)
        return domain.layout.gather(weight_on_mesh(domain, f, regulariser, noise, problem.mass))[0]
    if masked is not None:
        f = np.where(masked, np.nan, f)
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
) -> Choice:
    """Return the noise and the automatic weight of an image with this range of values."""
    if paired:
        pick = without_phase(shape, pick)
    noise = _given_noise(sigma, span, channels) or noise_on_grid(shape, pick)
    if span[0] == span[1]:
        return Choice(0.0, noise)
    if paired:
        # The solve treats both parts alike. The first has more of the noise, if they differ.
        level = np.sqrt(np.mean(noise.sigma.reshape(-1, 2) ** 2, axis=1)).repeat(2)
        spectra = tuple(noise.spectra[k - k % 2] for k in range(channels))
        noise = replace(white_noise(level), spectra=spectra, margin=noise.margin)
    # Ranks whose libraries round differently must still solve one problem.
    return layout.gather(weight_on_grid(shape, spacing, pick, regulariser, noise))[0]
