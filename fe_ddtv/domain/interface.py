"""The faces between subdomains."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np

from ..parallel import Links, Ranks


class _Faces:
    """Some faces, by their component and flat index, in fields of any number of channels."""

    faces: tuple[np.ndarray, np.ndarray]
    _flat: dict[tuple[int, ...], np.ndarray]

    def index(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return their flat indices in a field of this shape, as a row per face."""
        if shape not in self._flat:
            components, faces = (index[:, np.newaxis] for index in self.faces)
            channels = np.arange(shape[1]) + shape[1] * components
            self._flat[shape] = channels * prod(shape[2:]) + faces
        return self._flat[shape]


@dataclass(frozen=True)
class Side(_Faces):
    """A subdomain's share of the interface. Each array has a row per face.

    Of joined subdomains, a face between two of them has a row for each.

    Attributes
    ----------
    slots
        The face's row in an interface vector.
    signs
        1 where a positive flux leaves the subdomain, else -1.
    faces
        The face's component and flat index in the patch with its ring.
    cells, ringed_cells
        The flat index of the face's cell in the patch without a ring, and with one.
    divergence, gradient
        What a unit flux adds to that cell's divergence, and minus what a unit value in that cell
        adds to the face's gradient.
    """

    slots: np.ndarray
    signs: np.ndarray
    faces: tuple[np.ndarray, np.ndarray]
    cells: np.ndarray
    divergence: np.ndarray
    gradient: np.ndarray
    ringed_cells: np.ndarray
    _flat: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict, repr=False)

    def read(self, p: np.ndarray) -> np.ndarray:
        """Return the values on these faces of a field on the patch with its ring."""
        return p.take(self.index(p.shape))

    def add(self, values: np.ndarray, p: np.ndarray) -> None:
        """Add `values` to these faces of a field on the patch with its ring."""
        p.reshape(-1)[self.index(p.shape)] += values.astype(p.dtype, copy=False)

    def trace(self, u: np.ndarray, ring: bool = False) -> np.ndarray:
        """Return the values next to these faces of a field on the patch."""
        return u.reshape(len(u), -1).take(self.ringed_cells if ring else self.cells, axis=1).T


@dataclass(frozen=True)
class Interface(_Faces):
    """The faces between subdomains that touch this rank's cells.

    An interface vector has a row per face and a column per channel. A face between two ranks has a
    row on both, with equal values.

    Attributes
    ----------
    faces
        Each face's component and flat index in the rank's fields.
    owned
        Whether this rank counts the face in sums.
    sides
        One per subdomain of this rank.
    step
        A gradient step on these faces that is sure to descend: a number, or a column.
    slopes
        A column of what a unit jump adds to each face's gradient.
    """

    layout: Ranks
    links: Links
    faces: tuple[np.ndarray, np.ndarray]
    owned: np.ndarray
    sides: Sequence[Side]
    step: np.ndarray | float
    slopes: np.ndarray
    _flat: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict, repr=False)

    def read(self, p: np.ndarray) -> np.ndarray:
        """Return the interface vector of one of the rank's face fields, in float64."""
        return p.take(self.index(p.shape)).astype(np.float64)

    def write(self, values: np.ndarray, p: np.ndarray) -> None:
        """Store an interface vector in one of the rank's face fields."""
        p.reshape(-1)[self.index(p.shape)] = values.astype(p.dtype, copy=False)

    def assemble(self, shares: Iterable[np.ndarray]) -> np.ndarray:
        """Return the interface vector in which the shares of each face's two sides are summed."""
        values = list(shares)
        total = np.zeros((values[0].shape[1], len(self.owned)))
        for side, share in zip(self.sides, values, strict=True):
            for sums, column in zip(total, share.T, strict=True):
                np.add.at(sums, side.slots, column.astype(np.float64, copy=False))
        self.links.exchange(total, add=True)
        return total.T

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """Return the Euclidean product of two interface vectors over all ranks."""
        return self.layout.sum(np.einsum("fc,fc->f", a, b)[self.owned].sum())

    def norm(self, values: np.ndarray) -> float:
        """Return the norm of that product."""
        return self.dot(values, values) ** 0.5
