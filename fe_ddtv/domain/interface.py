"""The faces between subdomains."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..parallel.communicator import Link, Ranks


def _select(p: np.ndarray, faces: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, Any]:
    return p.reshape(*p.shape[:2], -1), (faces[0], slice(None), faces[1])


@dataclass(frozen=True)
class Side:
    """One subdomain's share of the interface. Each array has a row per face.

    Attributes
    ----------
    slots
        The face's row in an interface vector.
    signs
        1 where a positive flux leaves the subdomain, else -1.
    faces
        The face's component and flat index in the patch with its ring.
    cells
        The flat index of the face's cell in the patch without a ring.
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

    def read(self, p: np.ndarray) -> np.ndarray:
        """Return the values on these faces of a field on the patch with its ring."""
        field, index = _select(p, self.faces)
        return field[index]

    def add(self, values: np.ndarray, p: np.ndarray) -> None:
        """Add `values` to these faces of a field on the patch with its ring."""
        field, index = _select(p, self.faces)
        field[index] += values

    def trace(self, u: np.ndarray) -> np.ndarray:
        """Return the values next to these faces of a field on the patch without a ring."""
        return u.reshape(len(u), -1)[:, self.cells].T


@dataclass(frozen=True)
class Interface:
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
    """

    layout: Ranks
    links: Sequence[Link]
    faces: tuple[np.ndarray, np.ndarray]
    owned: np.ndarray
    sides: Sequence[Side]
    step: Any

    def read(self, p: np.ndarray) -> np.ndarray:
        """Return the interface vector of one of the rank's face fields, in float64."""
        field, index = _select(p, self.faces)
        return field[index].astype(np.float64)

    def write(self, values: np.ndarray, p: np.ndarray) -> None:
        """Store an interface vector in one of the rank's face fields."""
        field, index = _select(p, self.faces)
        field[index] = values

    def assemble(self, shares: Iterable[np.ndarray]) -> np.ndarray:
        """Return the interface vector in which the shares of each face's two sides are summed."""
        values = list(shares)
        total = np.zeros((len(self.owned), values[0].shape[1]))
        for side, share in zip(self.sides, values, strict=True):
            total[side.slots] += share
        self.layout.exchange(total, self.links, add=True)
        return total

    def norm(self, values: np.ndarray) -> float:
        """Return the Euclidean norm of an interface vector over all ranks."""
        return self.layout.sum(np.square(values[self.owned]).sum()) ** 0.5
