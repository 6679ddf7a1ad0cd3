"""Means over the sets of cells that some faces connect, across subdomains and ranks."""

from itertools import accumulate, pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from ..kernels.regions import look_up, merge
from ..parallel.threads import even_parts
from ..regularisers import Bound
from .base import Domain
from .grid.space import Grid
from .objective import Box
from .space import indicator
from .storage import aligned_empty

# The values that are labelled at once: about what the cache holds with their scratch.
_PIECE = 2**17


def component_means(domain: Domain, u: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Return `u` averaged over the cells that the faces marked in a face field connect."""
    space = domain.space
    rows = space.gradient_matrix()[np.flatnonzero(joined)].tocoo()
    pairs = np.stack([rows.col[:-1], rows.col[1:]])[:, np.diff(rows.row) == 0]
    masses = indicator(space, domain.owned).ravel() * space.masses()[0]
    labels, totals = _merged(pairs, np.stack([masses * u.ravel(), masses], axis=1))
    if domain.layout.comm is not None:
        first = _first_number(domain, len(totals))
        mine = labels.reshape(u.shape) + first
        theirs = mine.copy()
        domain.exchange(theirs)
        _add_across_ranks(domain, np.stack([mine, theirs])[:, mine != theirs], totals, first)
    return _means(totals, u.dtype)[labels].reshape(u.shape)


class _Regions(NamedTuple):
    """The `means` of one piece's regions. Those that may go on `beyond` it keep their `totals`."""

    means: np.ndarray
    beyond: np.ndarray
    totals: np.ndarray


class _Flattening:
    """The regions of `Space.label` on a rank. Threads label a piece each, which are then joined.

    Attributes
    ----------
    labels
        The number of each value's region within its piece. It uses the memory of `out` if it can.
    firsts
        How many regions the pieces before each have, and then how many all have.
    """

    def __init__(
        self, domain: Domain, bound: Bound, u: np.ndarray, p: np.ndarray, ripple: float
    ) -> None:
        self.domain = domain
        self.bound = bound
        self.u = u
        self.p = p
        self.ripple = ripple
        self.pieces = _pieces(domain)
        self.out = aligned_empty(u.shape, u.dtype)
        if domain.size * len(u) >= 2**30 and u.itemsize < 8:
            self.labels = np.empty(u.shape, np.int64)
        else:
            self.labels = self.out.view(f"i{u.itemsize}")
        self.regions = domain.team.map(self._label, self.pieces)
        self.firsts = np.array([0, *accumulate(len(found.means) for found in self.regions)])

    def _label(self, piece: Box) -> _Regions:
        space = self.domain.space
        totals = space.label(self.bound, self.u, self.p, self.ripple, piece, self.labels)
        # On a grid only the regions at a piece's sides go on beyond it.
        at_a_side = np.full(len(totals), not isinstance(space, Grid))
        labels = self.labels[:, *piece]
        for axis, (side, n) in enumerate(zip(piece, space.cell_shape[1:], strict=True), 1):
            if side.start > 0:
                at_a_side[labels.swapaxes(0, axis)[0]] = True
            if side.stop < n:
                at_a_side[labels.swapaxes(0, axis)[-1]] = True
        beyond = np.flatnonzero(at_a_side)
        return _Regions(_means(totals, self.u.dtype), beyond, totals[beyond])

    def links(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the regions that join at a piece's exits, and the values that do at the rank's."""
        u = self.u
        components, faces, here, there = self.domain.space.exits(self.pieces[k])
        if not len(faces):
            return np.zeros((2, 0), np.int64), np.zeros((2, 0), np.int64)
        values = u.reshape(len(u), -1)
        flux = self.p.reshape(*self.p.shape[:2], -1)[components, :, faces].T
        radii = self.bound
        if isinstance(radii, np.ndarray) and radii.ndim:
            radii = radii.reshape(len(self.p), -1)[components, faces]
        near = np.abs(values[:, here] - values[:, there]) < u.dtype.type(self.ripple)
        channels, found = np.nonzero((np.abs(flux) < radii) & near)
        there = there[found]
        ends = np.array([here[found], there]) + channels * values.shape[1]
        outward = ends[:, :0]
        if self.domain.layout.comm is not None:
            places = zip(self.domain.owned, np.unravel_index(there, u.shape[1:]), strict=True)
            inner = np.all([(side.start <= i) & (i < side.stop) for side, i in places], axis=0)
            outward = ends[:, ~inner]
            ends = ends[:, inner]
            there = there[inner]
        starts = np.array([piece[0].start for piece in self.pieces]) * prod(u.shape[2:])
        pairs = self.labels.take(ends).astype(np.int64)
        pairs[0] += self.firsts[k]
        pairs[1] += self.firsts[starts.searchsorted(there, "right") - 1]
        return _without_repeats(pairs), outward

    def translate(self, tables: list[np.ndarray], target: np.ndarray) -> None:
        """Write into `target` each label's entry in the table of its piece."""

        def run(k: int) -> None:
            layers = self.pieces[k][0]
            for labels, result in zip(self.labels[:, layers], target[:, layers], strict=True):
                look_up(tables[k], len(tables[k]), labels, result, labels.size)

        self.domain.team.map(run, range(len(self.pieces)))


def flat_means(
    domain: Domain, bound: Bound, u: np.ndarray, p: np.ndarray, ripple: float
) -> np.ndarray:
    """Return `u` averaged over the regions of `Space.label`, on the cells that this rank owns."""
    flat = _Flattening(domain, bound, u, p, ripple)
    pairs, outward = map(np.hstack, zip(*map(flat.links, range(len(flat.pieces))), strict=True))
    numbers = [first + own.beyond for first, own in zip(flat.firsts, flat.regions, strict=False)]
    nodes = np.concatenate(numbers)
    components, totals = _merged(
        nodes.searchsorted(pairs), np.concatenate([own.totals for own in flat.regions])
    )
    ends = list(accumulate(map(len, numbers), initial=0))
    shares = [components[a:b] for a, b in pairwise(ends)]
    if domain.layout.comm is not None:
        return _joined_across_ranks(flat, shares, outward, totals)
    means = _means(totals, u.dtype)
    for own, share in zip(flat.regions, shares, strict=True):
        own.means[own.beyond] = means[share]
    flat.translate([own.means for own in flat.regions], flat.out)
    return flat.out


def _joined_across_ranks(
    flat: _Flattening, shares: list[np.ndarray], outward: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """Give the labels numbers that all ranks share, join them at the borders, and return the means.

    A rank's components come first, and then all its regions.
    """
    domain = flat.domain
    first = _first_number(domain, len(totals) + int(flat.firsts[-1]))
    tables = []
    for before, own, share in zip(flat.firsts, flat.regions, shares, strict=False):
        tables.append(first + len(totals) + before + np.arange(len(own.means)))
        tables[-1][own.beyond] = first + share
    flat.translate(tables, flat.labels)
    domain.exchange(flat.labels)
    _add_across_ranks(domain, flat.labels.take(outward), totals, first)
    flat.labels -= first
    means = np.concatenate([_means(totals, flat.u.dtype), *(own.means for own in flat.regions)])
    look_up(means, len(means), flat.labels, flat.out, flat.out.size)
    return flat.out


def _first_number(domain: Domain, count: int) -> int:
    """Return how many things the ranks before this one have, if this one has `count`."""
    return sum(domain.layout.gather(count)[: domain.layout.rank])


def _pieces(domain: Domain) -> list[Box]:
    """Cut the owned cells along the first axis. The number of threads has no part in that."""
    first, *others = domain.owned
    size = prod(side.stop - side.start for side in domain.owned)
    count = piece_count(size, first.stop - first.start)
    return [(slice(*ends), *others) for ends in even_parts(first.start, first.stop, count)]


def piece_count(cells: int, layers: int) -> int:
    """Return into how many pieces `flat_means` cuts so many cells, in so many layers."""
    # In thin pieces many regions have to be merged, and thick ones take much scratch.
    return max(min(cells // _PIECE, layers // 16, max(layers // 64, 16)), 1)


def _without_repeats(pairs: np.ndarray) -> np.ndarray:
    """Drop each pair that equals the one before it, as most do along a wide region."""
    new = np.ones(pairs.shape[1], bool)
    new[1:] = (pairs[:, 1:] != pairs[:, :-1]).any(axis=0)
    return pairs[:, new]


def _merged(pairs: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join two rows of nodes. Return each node's component, and each one's sum of `totals`."""
    components = np.empty(len(totals), np.int64)
    pairs = np.ascontiguousarray(pairs, np.int64)
    totals = np.ascontiguousarray(totals)
    count = merge(pairs, pairs.shape[1], components, totals, len(totals))
    return components, totals[:count]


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


def _means(totals: np.ndarray, dtype: np.dtype) -> np.ndarray:
    sums, masses = totals.T
    return np.divide(sums, masses, out=np.zeros(len(totals), dtype), where=masses > 0)
