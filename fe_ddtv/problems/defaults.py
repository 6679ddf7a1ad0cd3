"""The weight of a restoration: given, automatic, or the model's default."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..domain import Domain, GridDomain
from ..fidelities import L1, L2, Poisson, term_of
from ..model.checks import checked_weight, checked_weights, finite_range
from ..model.data import cell_weights
from ..model.outliers import Range
from ..parallel import Ranks
from ..result import Noise
from .noise import white_noise
from .phase import without_phase
from .sampling import Picker, picked
from .scale import robust_range
from .weight import noise_on_grid, noise_on_mesh, weight_on_grid, weight_on_mesh


def choose_weight(
    domain: Domain, f: np.ndarray, weight: Any, tv: str, sigma: Any, masked: Any, data: Any
) -> tuple[Noise | None, Any]:
    """Return the noise that the solve is to follow, if any, and the weight."""
    kind, blurred, missing = data.get("fidelity", L2), data.get("operator"), data.get("missing")
    denoising = kind is L2 and blurred is missing is data.get("data_weight") is None
    if is_automatic(weight, sigma, denoising, len(f)):
        return _automatic(domain, f, tv == "isotropic", sigma, masked, data)
    if weight is None and "data_domain" in data:
        raise ValueError("reconstruct has no default weight: give one")
    if weight is not None:
        return sigma, checked_weights(domain, weight, "weight")
    if blurred is not None:
        weight = {term_of(L1): 0.05, term_of(Poisson): 0.005}.get(term_of(kind), 0.002)
    else:
        weight = 0.01 if missing is not None and kind is L2 else kind.default_weight
    # L1 and Poisson grow with the data as the total variation does.
    if term_of(kind).traits.quadratic and (
        blurred is not None or kind.default_weight is L2.default_weight
    ):
        unknown = missing if masked is None else masked
        c = cell_weights(domain, f, unknown, data.get("data_weight"))
        weight *= robust_range(domain, f, c, data.get("paired", False))
    return None, weight


def is_automatic(weight: Any, sigma: Any, denoising: bool, channels: int) -> bool:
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


def _given_noise(sigma: Any, span: Range, channels: int) -> Noise | None:
    """Return the noise that is known without measuring: the caller's, or none in constant data."""
    width = span[1] - span[0]
    if sigma is None or isinstance(sigma, Noise):
        return sigma or (None if width else white_noise(np.zeros(channels)))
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
    domain: Domain, f: np.ndarray, isotropic: bool, sigma: Any, masked: Any, data: Any
) -> tuple[Noise, float]:
    span, layout = (
        finite_range(domain, f if masked is None else np.where(masked, 0, f)),
        domain.layout,
    )
    if not isinstance(domain, GridDomain):
        noise = _given_noise(sigma, span, len(f)) or noise_on_mesh(domain, f)
        if span[0] == span[1]:
            return noise, 0.0
        return noise, layout.max(weight_on_mesh(domain, f, isotropic, noise, data.get("mass")))
    f = f if masked is None else np.where(masked, np.nan, f)
    image = (domain.shape, domain.space.spacing, len(f), partial(picked, domain, f), span, layout)
    return weight_from_samples(*image, isotropic, sigma, data.get("paired", False))


def weight_from_samples(
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    channels: int,
    pick: Picker,
    span: Range,
    layout: Ranks,
    isotropic: bool,
    sigma: Any,
    paired: bool = False,
) -> tuple[Noise, float]:
    """Return the noise and the automatic weight of an image with this range of values."""
    if paired:
        pick = without_phase(shape, pick)
    noise = _given_noise(sigma, span, channels) or noise_on_grid(shape, pick)
    if span[0] == span[1]:
        return noise, 0.0
    if paired:
        # The solve treats both parts alike. The first has more of the noise, if they differ.
        level = np.sqrt(np.mean(noise.sigma.reshape(-1, 2) ** 2, axis=1)).repeat(2)
        spectra = tuple(noise.spectra[k - k % 2] for k in range(channels))
        noise = replace(white_noise(level), spectra=spectra, margin=noise.margin)
    # Ranks whose libraries round differently must still solve one problem.
    noise = layout.gather(noise)[0]
    return noise, layout.max(weight_on_grid(shape, spacing, pick, isotropic, noise, paired))
