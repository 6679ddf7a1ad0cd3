"""The scale of the data, which default weights follow."""

from __future__ import annotations

import numpy as np

from ..domain import Domain
from ..model.checks import extremes, finite_range
from ..model.data import filled
from ..model.outliers import bulk_of, fences, sorted_sample, without_dots


def local_means(domain: Domain, f: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Return a cell field after four steps of diffusion, which leave a quarter of white noise.

    Values that are not `known` take no part, and are 0 in the answer.
    """
    if known is not None:
        shares = local_means(domain, known.astype(f.dtype))
        return local_means(domain, np.where(known, f, 0)) * known / np.maximum(shares, 1e-6)
    space = domain.space
    u = f.copy()
    # The space of a segmentation has one channel, however many the data has.
    for part in np.split(u, len(u) // space.cell_shape[0]):
        for _ in range(4):
            part += 1.6 / (space.norm2 or 1.0) * space.div(space.grad(part))
            domain.exchange(part)
    return u


def hot_cells(domain: Domain, counts: np.ndarray, c: np.ndarray | None) -> np.ndarray:
    """Return a mask of the counts that lie alone or in pairs, and far above the others.

    Cells whose weight `c` is 0 take no part.
    """
    lit = np.isfinite(counts) & (counts > 0)
    if c is not None:
        lit &= c > 0
    values = sorted_sample(domain, counts, lit)
    if not len(values):
        return np.zeros(counts.shape, bool)
    bright = float(values[-1 - len(values) // 20])
    counts = np.where(lit, counts, 0)
    hot = counts / 2 > without_dots(domain, counts, (0.0, 1.5 * bright))
    if domain.layout.max(hot.any()):
        # A small object may lie among scattered photons, but its cells do not tower over it.
        hot &= counts / 2 > local_means(domain, counts)
    return hot


def robust_range(
    domain: Domain, f: np.ndarray, c: np.ndarray | None, paired: bool = False
) -> float:
    """Return the widest range of a channel without noise, outliers and cells whose weight `c` is 0.

    Small objects count, however few they are. The range of constant data is 1. If the channels are
    the `paired` parts of complex values, the range is that of the modulus.
    """
    if paired:
        f = np.hypot(f[::2], f[1::2]).repeat(2, axis=0)
    known = None
    if c is not None:
        f = filled(domain, f, c)
        known = c > 0
    span = finite_range(domain, f, masked=c is not None)
    limits = fences(bulk_of(sorted_sample(domain, f, c), span), span)
    lower, upper = limits
    if limits != span:
        # A far value that is also the extreme marks missing data, in however wide a region.
        low, high = span
        marked = ((f == low) & (low < lower)) | ((f == high) & (high > upper))
        f = without_dots(domain, np.where(marked, np.clip(f, lower, upper), f), limits)
        known = ~marked if known is None else known & ~marked
    means = local_means(domain, f - domain.means(f).astype(f.dtype), known)
    ends = [extremes(domain, channel[np.newaxis]) for channel in means]
    width = max(last - first for first, last in ends)
    rounding = 64 * np.finfo(f.dtype).eps * max(abs(lower), abs(upper))
    return width if width > rounding else 1.0
