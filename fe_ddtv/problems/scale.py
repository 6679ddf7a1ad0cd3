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
    space, u = domain.space, f.copy()
    # The space of a segmentation has one channel.
    for part in np.split(u, len(u) // space.cell_shape[0]):
        for _ in range(4):
            part += 1.6 / (space.norm2 or 1.0) * space.div(space.grad(part))
            domain.exchange(part)
    return u


def robust_range(
    domain: Domain, f: np.ndarray, c: np.ndarray | None, paired: bool = False
) -> float:
    """Return the widest range of a channel without noise, outliers and cells whose weight is 0.

    Small objects count, however few they are. It is 1 for constant data. For complex values, whose
    parts are `paired`, it is that of the modulus.
    """
    f = np.hypot(f[::2], f[1::2]).repeat(2, axis=0) if paired else f
    f = f if c is None else filled(domain, f, c)
    low, high = span = finite_range(domain, f, masked=c is not None)
    limits = fences(bulk_of(sorted_sample(domain, f, c), span), span)
    known = None if c is None else c > 0
    if limits != span:
        # A far value that is also the extreme marks missing data, in however wide a region.
        marked = ((f == low) & (low < limits[0])) | ((f == high) & (high > limits[1]))
        f = without_dots(domain, np.where(marked, np.clip(f, *limits), f), limits)
        known = ~marked if known is None else known & ~marked
    means = local_means(domain, f - domain.means(f).astype(f.dtype), known)
    ends = [extremes(domain, channel[np.newaxis]) for channel in means]
    width = max(last - first for first, last in ends)
    return width if width > 64 * np.finfo(f.dtype).eps * max(map(abs, limits)) else 1.0
