"""Means over the sets of cells that some faces connect, across subdomains and ranks."""

from itertools import accumulate
from math import prod
from typing import Any

import numpy as np

from ..kernels.regions import look_up, merge
from ..parallel.threads import even_parts
from .base import Domain
from .objective import Index
from .space import indicator
from .storage import aligned_empty

# The values that are labelled at once: about what the cache holds with their scratch.
_PIECE = 2**16


def component_means(domain: Domain, u: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Return `u` averaged over the cells that the faces marked in a face field connect."""
    space = domain.space
    rows = space.gradient_matrix()[np.flatnonzero(joined)].tocoo()
    pairs = np.stack([rows.col[:-1], rows.col[1:]])[:, np.diff(rows.row) == 0]
    masses = indicator(space, domain.owned).ravel() * space.masses()[0]
    labels, totals = _merged(pairs, np.stack([masses * u.ravel(), masses], axis=1))
    if domain.layout.comm is not None:
        first = sum(domain.layout.gather(len(totals))[: domain.layout.rank])
        mine = labels.reshape(u.shape) + first
        domain.exchange(theirs := mine.copy())
        _add_across_ranks(domain, np.stack([mine, theirs])[:, mine != theirs], totals, first)
    return _means(totals, u.dtype)[labels].reshape(u.shape)


def flat_means(
    domain: Domain, bound: Any, u: np.ndarray, p: np.ndarray, ripple: float
) -> np.ndarray:
    """Return `u` averaged over the regions of `Space.label`, on the cells that this rank owns.

    Threads label a piece each, and the regions that meet between pieces are then merged.
    """
    space = domain.space
    team = domain.team
    pieces = _pieces(domain)
    out = aligned_empty(u.shape, u.dtype)
    wide = domain.size * len(u) >= 2**31 and u.itemsize < 8
    labels = np.empty(u.shape, np.int64) if wide else out.view(f"i{u.itemsize}")
    values = u.reshape(len(u), -1)
    flat = labels.reshape(len(u), -1)

    def links(k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the regions that join at a piece's exits, and the values that do at the rank's."""
        components, faces, here, there = space.exits(pieces[k])
        flux = p.reshape(*p.shape[:2], -1)[components, :, faces].T
        radii = bound.reshape(len(p), -1)[components, faces] if np.ndim(bound) else bound
        near = np.abs(values[:, here] - values[:, there]) < u.dtype.type(ripple)
        channels, found = np.nonzero((np.abs(flux) < radii) & near)
        ends = np.stack([here[found], there[found]]) + channels * values.shape[1]
        there = there[found]
        outward = ends[:, :0]
        if domain.layout.comm is not None:
            places = zip(domain.owned, np.unravel_index(there, u.shape[1:]), strict=True)
            inner = np.all([(side.start <= i) & (i < side.stop) for side, i in places], 0)
            there, ends, outward = there[inner], ends[:, inner], ends[:, ~inner]
        pairs = flat.take(ends).astype(np.int64)
        pairs[0] += firsts[k]
        pairs[1] += firsts[np.searchsorted(starts, there, "right") - 1]
        return _without_repeats(pairs), outward

    def translate(table: np.ndarray, target: np.ndarray) -> None:
        def piece(k: int) -> None:
            part = table[firsts[k] : firsts[k + 1]]
            cells = pieces[k][0]
            for source, result in zip(labels[:, cells], target[:, cells], strict=True):
                look_up(part, len(part), source, result, source.size)

        team.map(piece, range(len(pieces)))

    sums = team.map(lambda piece: space.label(bound, u, p, ripple, piece, labels), pieces)
    firsts = np.array([0, *accumulate(map(len, sums))])
    totals = np.concatenate(sums)
    del sums
    starts = np.array([piece[0].start for piece in pieces]) * prod(u.shape[2:])
    pairs, outward = map(np.hstack, zip(*map(links, range(len(pieces))), strict=True))
    regions, totals = _merged(pairs, totals)
    if domain.layout.comm is not None:
        first = sum(domain.layout.gather(len(totals))[: domain.layout.rank])
        translate(regions + first, labels)
        domain.exchange(labels)
        _add_across_ranks(domain, flat.take(outward), totals, first)
        labels -= first
        means = _means(totals, u.dtype)
        look_up(means, len(means), labels, out, out.size)
    else:
        translate(_means(totals, u.dtype)[regions], out)
    return out


def _pieces(domain: Domain) -> list[Index]:
    """Cut the owned cells along the first axis. The number of threads has no part in that."""
    first, *others = domain.owned
    size = prod(side.stop - side.start for side in domain.owned)
    # In thin pieces many regions have to be merged, and thick ones take much scratch.
    layers = first.stop - first.start
    count = max(min(size // _PIECE, layers // 16, max(layers // 64, 16)), 1)
    return [(slice(*ends), *others) for ends in even_parts(first.start, first.stop, count)]


def _without_repeats(pairs: np.ndarray) -> np.ndarray:
    """Drop each pair that equals the one before it, as most do along a wide region."""
    return pairs[:, np.any(np.diff(pairs, axis=1, prepend=-1), axis=0)]


def _merged(pairs: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join two rows of nodes. Return each node's component, and each one's sum of `totals`."""
    components = np.empty(len(totals), np.int64)
    pairs = np.ascontiguousarray(pairs, np.int64)
    totals = np.ascontiguousarray(totals)
    return components, totals[: merge(pairs, pairs.shape[1], components, totals, len(totals))]


def _add_across_ranks(domain: Domain, pairs: np.ndarray, totals: np.ndarray, first: int) -> None:
    """Add up the `totals` of the components that `pairs` link; this rank's count from `first`.

    Ranks exchange only the components that touch their halos.
    """
    links = np.hstack(domain.layout.gather(_without_repeats(pairs)))
    shared, links = np.unique(links, return_inverse=True)
    here = (first <= shared) & (shared < first + len(totals))
    sums = np.zeros((len(shared), 2))
    sums[here] = totals[shared[here] - first]
    merged, sums = _merged(links.reshape(2, -1), domain.layout.sum(sums))
    totals[shared[here] - first] = sums[merged[here]]


def _means(totals: np.ndarray, dtype: Any) -> np.ndarray:
    return (totals[:, 0] / np.maximum(totals[:, 1], 1e-300)).astype(dtype, copy=False)
