"""Better primal points for a given dual one. Each is kept only if its own gap is smaller."""

import math

import numpy as np

from ..domain.components import component_means, flat_means
from ..regularisers import Anisotropic
from .certificate import Certificate
from .model import Model
from .pieces import elementwise


def _better(model: Model, certificate: Certificate, u: np.ndarray) -> Certificate:
    candidate = model.certify(u, certificate.p)
    return candidate if candidate.bulk_error < certificate.bulk_error else certificate


def region_means(model: Model, certificate: Certificate) -> Certificate:
    """Try u averaged over its flat regions, for anisotropic TV."""
    domain = model.domain
    u = certificate.u
    p = certificate.p
    polyhedral = model.regulariser == Anisotropic()
    if not (polyhedral and model.div_scale and 0 < certificate.bulk_error < math.inf):
        return certificate
    # The error is mostly the variation within regions, which tells the size of its jumps. Late in a
    # solve these gather in few places.
    ripple = 20 * certificate.bulk_error / (domain.volume * len(u) * model.div_scale)
    ripple *= math.sqrt(max(3e-4 / certificate.bulk_gap, 1.0))
    # Rounding keeps the last bits of a sum over ranks from changing the regions.
    max_jump = 2 ** (round(2 * math.log2(ripple)) / 2)
    # Outliers would round off the sums along the rows.
    inner = np.clip(u, *model.data.bulk) if model.data.outliers else u
    flat = flat_means(domain, model.bound(p.dtype), inner, p, max_jump)
    if inner is not u:
        np.copyto(flat, u, where=inner != u)
    if model.data.pinned is not None:
        np.copyto(flat, u, where=model.data.pinned)
    return _better(model, certificate, flat)


def nearest_ends(model: Model, certificate: Certificate) -> Certificate:
    """Try u rounded to the two values of a `binary` model."""
    u = certificate.u
    ends = np.array([model.low, model.high], u.dtype)
    middle = ends.mean()
    nearest = elementwise(lambda part: ends.take((part > middle).view(np.uint8)), u)
    return _better(model, certificate, nearest)


def constant_under_huge_weight(model: Model, certificate: Certificate) -> Certificate:
    """Try u constant wherever the weight is huge: it would magnify even rounding errors."""
    domain = model.domain
    u = certificate.u
    p = certificate.p
    huge = model.weight >= model.huge_weight
    if not certificate.error or not domain.layout.max(np.any(huge)):
        return certificate
    if not np.ndim(huge):
        level = domain.means(model.f if model.plain else u)
        return _better(model, certificate, domain.space.cells(u.dtype, level))
    # The minimiser is flat across a face whose flux is within the bound.
    R = model.regulariser
    within = R.dual_norms(p) < R.radii(model.weight) / 2
    joined = np.broadcast_to(np.logical_and(R.radii(huge), within), p.shape)
    return _better(model, certificate, component_means(domain, u, joined))


def with_known_mean(model: Model, certificate: Certificate) -> Certificate:
    """Give u the range and the mean that the minimiser is known to have.

    Neither step can raise the energy. Rounding and inexact local solves move the mean.
    """
    # Otherwise the mean is unknown, or lost in the rounding of the outliers, or u is exact.
    if not model.plain or model.data.outliers or certificate.gap < 1e-15:
        return certificate
    domain = model.domain
    low, high = model.extremes(certificate.u)
    in_range = model.low <= low <= high <= model.high
    u = domain.converted(certificate.u, model.dtype)

    def changeable(u: np.ndarray) -> np.ndarray:
        return u.copy() if u is certificate.u else u

    if not in_range:
        u = changeable(u)
        np.clip(u, model.low, model.high, out=u)
    shift = domain.means(model.f) - domain.means(u)
    if np.abs(shift).max() > 2 * np.finfo(certificate.u.dtype).eps * (model.high - model.low):
        u = changeable(u)
        u += shift.astype(u.dtype)
        np.clip(u, model.low, model.high, out=u)
    elif in_range:
        return certificate._replace(u=u)
    return _better(model, certificate, u)
