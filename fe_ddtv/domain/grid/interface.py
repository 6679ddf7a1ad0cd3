"""The faces between the subdomains of a grid."""

from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np

from ...parallel import Links, Ranks
from ...parallel.links import Link
from ..interface import Interface, Side
from .mosaic import Strip
from .share import Share


def grid_interface(share: Share, layout: Ranks, joined: bool) -> Interface:
    """Return a rank's interface, with a side for each subdomain, or one if they are `joined`."""
    cut = share.decomposition
    own = [np.arange(side.start, side.stop) for side in share.owned]
    slots = []
    faces = []
    owned = []
    links = []
    count = 0
    for axis, mine in enumerate(share.subdomains):
        # A plane has the index of the subdomains after it.
        planes = np.arange(max(mine.start, 1), min(mine.stop, cut.counts[axis] - 1) + 1)
        before = _replaced(own, axis, cut.cut(axis, planes) - 1 - share.block[axis].start)
        cells = np.moveaxis(_flat(before, share.space.shape), axis, 0)
        per_plane = prod(cells.shape[1:])
        slots.append(np.moveaxis(count + np.arange(cells.size).reshape(cells.shape), 0, axis))
        faces.append([np.full(cells.size, axis), cells.ravel()])
        owned.append(np.repeat(planes > mine.start, per_plane))
        for plane, way in ((mine.start, -1), (mine.stop, 1)):
            if plane in planes:
                first = count + (plane - planes[0]) * per_plane
                rows = (slice(first, first + per_plane),)
                links.append(
                    Link(share.rank + way * prod(share.process_grid[axis + 1 :]), rows, rows)
                )
        count += cells.size
    singles = product(*([range(k, k + 1) for k in along] for along in share.subdomains))
    sides = [_side(share, picks, slots) for picks in ([share.subdomains] if joined else singles)]
    axes, cells = np.concatenate(faces, axis=1)
    return Interface(
        layout=layout,
        links=Links(layout, links),
        faces=(axes, cells),
        owned=np.concatenate(owned),
        sides=sides,
        step=_descending_step(share),
        slopes=1 / np.array(share.spacing)[axes, np.newaxis],
    )


def _descending_step(share: Share) -> float:
    """Return one over the squared norm of the divergence of a flux on the interface."""
    cut = share.decomposition
    lipschitz = 0.0
    for n, count, h in zip(cut.shape, cut.counts, share.spacing, strict=True):
        # A cell touches two interfaces along an axis only if its subdomain is one cell wide.
        touching = 2 if count > 2 and n < 2 * count else min(count - 1, 1)
        lipschitz += 2 * touching / h**2
    return 1 / (lipschitz or 1)


def _side(share: Share, picks: Sequence[range], slots: list[np.ndarray]) -> Side:
    """Return the side of the joined subdomains with these indices along each axis."""
    cut = share.decomposition
    strips = [Strip(cut, axis, along, 0, True) for axis, along in enumerate(picks)]
    ringed_shape = [len(strip.cells) for strip in strips]
    # The subdomains' own cells: within the patches with and without a ring, and within the box.
    ringed = [np.flatnonzero(strip.own) for strip in strips]
    bare = [np.arange(len(index)) for index in ringed]
    in_box = [s.cells[s.own] - side.start for s, side in zip(strips, share.box, strict=True)]
    columns = []
    for (axis, strip), high in product(enumerate(strips), (0, 1)):
        planes = strip.owners[strip.own] + high
        inner = (planes > 0) & (planes < cut.counts[axis])
        at = np.flatnonzero(inner & (strip.cells[strip.own] == cut.cut(axis, planes) - high))
        planes = planes[at] - max(share.subdomains[axis].start, 1)
        rows = slots[axis][np.ix_(*_replaced(in_box, axis, planes))].ravel()
        near = _flat(_replaced(ringed, axis, ringed[axis][at]), ringed_shape).ravel()
        faces = near - (1 - high) * prod(ringed_shape[axis + 1 :])
        cells = _flat(_replaced(bare, axis, at), [len(index) for index in bare]).ravel()
        signs = np.full(len(rows), 2 * high - 1)
        columns.append([rows, signs, np.full(len(rows), axis), faces, cells, near])
    rows, signs, axes, faces, cells, near = np.concatenate(columns, axis=1)
    scale = (signs / np.array(share.spacing)[axes])[:, np.newaxis]
    return Side(
        slots=rows,
        signs=signs[:, np.newaxis].astype(float),
        faces=(axes, faces),
        cells=cells,
        divergence=scale,
        gradient=scale,
        ringed_cells=near,
    )


def _replaced(indices: list[np.ndarray], axis: int, index: np.ndarray) -> list[np.ndarray]:
    return [*indices[:axis], index, *indices[axis + 1 :]]


def _flat(indices: list[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Return the flat index of each cell whose index along each axis is among `indices`."""
    return np.asarray(np.ravel_multi_index(np.ix_(*indices), shape))
