"""Better primal points for a given dual one. Each is kept only if its own gap is smaller."""

from __future__ import annotations

import math

import numpy as np

from ..domain.storage import aligned_empty
from .model import Certificate, Model


def _better(model: Model, certificate: Certificate, u: np.ndarray) -> Certificate:
    candidate = model.certify(u, certificate.p)
    return candidate if candidate.error < certificate.error else certificate


def flattened(model: Model, certificate: Certificate) -> Certificate:
    """Try u averaged over its flat regions, for anisotropic TV.

    Regions end at subdomain borders. That needs no messages and gives the same answer on any number
    of ranks, and the few faces on those borders keep only a small part of the error.
    """
    domain, u, p = model.domain, certificate.u, certificate.p
    if (
        model.isotropic
        or model.smoothing
        or not 0 < certificate.error < math.inf
        or not model.reach
    ):
        return certificate
    # The error is mostly the total variation of the ripples, which tells their size. Rounding it
    # keeps the last bits of a sum over ranks from changing the regions.
    volume = domain.volume * len(u)
    ripple = 2 ** (round(2 * math.log2(20 * certificate.error / (volume * model.reach))) / 2)
    bound = model.bound(p.dtype)
    flat = aligned_empty(u.shape, u.dtype)
    domain.team.map(
        lambda part: domain.space.flatten(bound, u, p, ripple, part, flat), domain.parts()
    )
    return _better(model, certificate, flat)


def levelled(model: Model, certificate: Certificate) -> Certificate:
    """Try the constant image if the weight is huge: it would magnify even rounding ripples."""
    if model.reach < 4 * model.data.pull or not certificate.error:
        return certificate
    level = model.domain.means(model.f if model.data.plain else certificate.u)
    constant = model.domain.space.cells(certificate.u.dtype, level)
    return _better(model, certificate, constant)


def tidied(model: Model, certificate: Certificate) -> Certificate:
    """Give u the range and the mean that the minimiser is known to have.

    Neither step can raise the energy. Rounding and inexact local solves move the mean.
    """
    if not model.data.plain:  # the mean is unknown, and the certificate has seen to the range
        return certificate
    low, high = model.extremes(certificate.u)
    inside = model.low <= low and high <= model.high
    u = model.domain.converted(certificate.u, model.dtype)
    if not inside:
        u = np.clip(u, model.low, model.high, dtype=model.dtype)
    shift = model.domain.means(model.f) - model.domain.means(u)
    if u is certificate.u:
        if np.abs(shift).max() <= 8 * np.finfo(u.dtype).eps * (model.high - model.low):
            return certificate
        u = u.copy()
    model.domain.each_piece(lambda piece: np.add(piece, shift.astype(u.dtype), out=piece), u)
    if inside and model.low <= low + shift.min() and high + shift.max() <= model.high:
        gain = model.domain.volume * float(np.square(shift).sum()) / 2
        energy, error = certificate.energy - gain, max(certificate.error - gain, 0.0)
        return Certificate(u, certificate.p, energy, error)
    return _better(model, certificate, np.clip(u, model.low, model.high, out=u))
