"""The weight of a restoration: given, automatic, or the model's default."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..domain import Domain, GridDomain
from ..model.checks import checked_weight, checked_weights, finite_range
from ..model.data import cell_weights
from ..model.fidelity import L1, L2, Poisson, compiled
from ..result import Noise
from .noise import white_noise
from .sampling import picked
from .scale import robust_range
from .weight import noise_on_grid, noise_on_mesh, weight_on_grid, weight_on_mesh


def choose_weight(
    domain: Domain, f: np.ndarray, weight: Any, tv: str, sigma: Any, masked: Any, data: Any
) -> tuple[Noise | None, Any]:
    """Return the noise that the solve is to follow, if any, and the weight."""
    kind, blurred, missing = data.get("fidelity", L2), data.get("operator"), data.get("missing")
    denoising = kind is L2 and blurred is missing is data.get("data_weight") is None
    automatic = isinstance(weight, str) and weight == "auto"
    automatic |= weight is None and (denoising or sigma is not None)
    if (automatic or isinstance(sigma, Noise)) and not denoising:
        raise ValueError(
            'weight="auto" and sigma are for L2 denoising without a mask, a data weight or a '
            "blur; give the weight as a number, or leave it out for this model's default"
        )
    if isinstance(sigma, Noise) and len(sigma.sigma) != len(f):
        raise ValueError(f"sigma is the noise of {len(sigma.sigma)} channels, not of {len(f)}")
    if automatic:
        return _automatic(domain, f, tv == "isotropic", sigma, masked, data)
    if sigma is not None and not isinstance(sigma, Noise):
        raise ValueError('sigma only serves weight="auto", so give either a weight or sigma')
    if weight is None and "data_domain" in data:
        raise ValueError("reconstruct has no default weight: give one")
    if weight is not None:
        return sigma, checked_weights(domain, weight, "weight")
    if blurred is not None:
        weight = {L1: 0.05, Poisson: 0.005}.get(compiled(kind)[0], 0.002)
    else:
        weight = 0.01 if missing is not None and kind is L2 else kind.default_weight
    # L1 and Poisson grow with the data as the total variation does.
    if compiled(kind)[0] is L2 and (
        blurred is not None or kind.default_weight is L2.default_weight
    ):
        unknown = missing if masked is None else masked
        c = cell_weights(domain, f, unknown, data.get("data_weight"))
        weight *= robust_range(domain, f, c, data.get("paired", False))
    return None, weight


def _automatic(
    domain: Domain, f: np.ndarray, isotropic: bool, sigma: Any, masked: Any, data: Any
) -> tuple[Noise, float]:
    low, high = finite_range(domain, f if masked is None else np.where(masked, 0, f))
    if sigma is not None and not isinstance(sigma, Noise):
        if np.ndim(sigma):
            raise TypeError(f"sigma must be one number or a result's noise, not {sigma!r}")
        sigma = checked_weight(sigma, "sigma")
        if sigma > 10 * (high - low) > 0:
            raise ValueError(
                f"sigma is {sigma:g}, but the data only spans {high - low:g}; 8- and 16-bit "
                "samples count from 0 to 1"
            )
        sigma = white_noise(np.full(len(f), sigma))
    if low == high:
        return sigma or white_noise(np.zeros(len(f))), 0.0
    if isinstance(domain, GridDomain):
        f, paired = f if masked is None else np.where(masked, np.nan, f), data.get("paired", False)
        if domain.space.period == 1:  # signals, which are taken end to end
            f, domain = (
                f.reshape(len(f), -1),
                GridDomain((domain.size,), 1, domain.space.spacing[1:]),
            )
        pick = partial(picked, domain, f)
        noise = sigma or noise_on_grid(domain.shape, pick)
        if paired:
            # Nothing may depend on the phase.
            level = np.sqrt(np.mean(noise.sigma.reshape(-1, 2) ** 2, axis=1)).repeat(2)
            noise = replace(white_noise(level), spectra=noise.spectra, margin=noise.margin)
        # Ranks whose libraries round differently must still solve one problem.
        noise = domain.layout.gather(noise)[0]
        weight = weight_on_grid(domain.shape, domain.space.spacing, pick, isotropic, noise, paired)
    else:
        noise = sigma or noise_on_mesh(domain, f)
        weight = weight_on_mesh(domain, f, isotropic, noise, data.get("mass"))
    return noise, domain.layout.max(weight)
