"""Means over the sets of cells that some faces connect, across subdomains and ranks."""

import numpy as np

from .base import Domain
from .space import indicator


def component_means(domain: Domain, u: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Return `u` averaged over the cells that the faces marked in the face field `joined` connect.

    Ranks exchange only the components that touch their halos.
    """
    space, layout = domain.space, domain.layout
    rows = space.gradient_matrix()[np.flatnonzero(joined)].tocoo()
    pairs = np.stack([rows.col[:-1], rows.col[1:]], axis=1)[np.diff(rows.row) == 0]
    labels = _components(pairs, u.size)
    masses = indicator(space, domain.owned).ravel() * space.masses()[0]
    sums = np.array([np.bincount(labels, masses * values) for values in (u.ravel(), 1.0)])
    if layout.comm is not None:
        first = sum(layout.gather(u.size)[: layout.rank])
        mine = labels.reshape(u.shape) + np.int64(first)
        theirs = mine.copy()
        domain.exchange(theirs)
        links = np.unique(np.stack([mine, theirs], axis=-1)[mine != theirs], axis=0)
        shared, links = np.unique(np.concatenate(layout.gather(links)), return_inverse=True)
        merged = _components(links.reshape(-1, 2), len(shared))
        here = (first <= shared) & (shared < first + u.size)
        places, merged = shared[here] - first, merged[here]
        totals = layout.sum([np.bincount(merged, row[places], len(shared)) for row in sums])
        sums[:, places] = totals[:, merged]
    return (sums[0] / np.where(sums[1] > 0, sums[1], 1))[labels].reshape(u.shape).astype(u.dtype)


def _components(pairs: np.ndarray, count: int) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]
