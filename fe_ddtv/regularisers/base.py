"""A regulariser: which entries of K u form a group, and the norm of a group."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

#: The bound on p: a number, or an array with one value per group and no channel axis.
Bound = float | np.ndarray


class HasFaces(Protocol):
    """What a regulariser needs of a `Space`."""

    def face_means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of each face's cells."""


class Regulariser(ABC):
    """R(z) is the sum over groups of entries of z = K u of the weight times the group's `norm`.

    The conjugate of R is finite where each group of p has a `dual_norm` of at most the weight. So
    the weight is also called the bound, or the radius.

    A subclass defines `norm`, `dual_norm` and `projection`, as NumPy functions of an array with a
    group's entries along axis 0. They run on arrays, and on symbolic values to generate the
    kernels. So they may use arithmetic, ``np.where`` and its kin, and ``sum``, ``max`` and ``min``
    along axis 0, but no ``if`` on a value. The norm must not depend on the entries' signs.

    Attributes
    ----------
    joins_axes
        Whether a group has all components of K u. Otherwise it has one.
    separable
        Whether the regulariser is a sum of terms of one entry each, so that the dual set is a box.
    smoothing
        What `Smoothed` adds to each square.
    features
        What a method must list in its `handles`.
    """

    joins_axes = True
    separable = False
    smoothing = 0.0
    features = frozenset({"own regulariser"})

    def joined_channels(self, channels: int) -> int:
        """Return how many neighbouring channels a group has, by default all."""
        return channels

    @abstractmethod
    def norm(self, z: np.ndarray) -> np.ndarray:
        """Return the norm of a group."""

    @abstractmethod
    def dual_norm(self, p: np.ndarray) -> np.ndarray:
        """Return the greatest product of a group with one of norm 1."""

    @abstractmethod
    def projection(self, p: np.ndarray, radius: Bound) -> np.ndarray:
        """Return the nearest group whose dual norm is at most `radius`, which may be 0."""

    def term(self, z: np.ndarray, radius: Bound) -> np.ndarray:
        """Return a group's term of R(z)."""
        return radius * self.norm(z)

    def dual_term(self, p: np.ndarray, radius: Bound) -> np.ndarray | float:
        """Return a feasible group's term of R*(p)."""
        return 0.0

    def excess(self, p: np.ndarray, radius: Bound) -> np.ndarray:
        """Return a number that is positive if a group is not feasible, and otherwise 0."""
        return np.maximum(self.dual_norm(p) - radius, 0)

    def ascent(self, v: np.ndarray, p: np.ndarray, sigma: np.ndarray, radius: Bound) -> np.ndarray:
        """Return the new dual iterate, after a step of length `sigma` from `p` has reached `v`."""
        return self.projection(v, radius)

    # The rest applies these functions to whole face fields.

    def groups(self, z: np.ndarray) -> np.ndarray:
        """Return a face field with the entries of each group along a new first axis.

        The axes of the components and the channels remain, with a place for each group.
        """
        components, channels, *faces = z.shape
        joined = self.joined_channels(channels)
        if self.joins_axes:
            return z.reshape(components * joined, 1, 1, *faces)
        return np.moveaxis(z.reshape(components, channels // joined, joined, *faces), 2, 0)

    def field(self, groups: np.ndarray, face_shape: tuple[int, ...]) -> np.ndarray:
        """Undo `groups`."""
        return (groups if self.joins_axes else np.moveaxis(groups, 0, 2)).reshape(face_shape)

    def spread(self, values: np.ndarray, channels: int) -> np.ndarray:
        """Return a value for each group in a shape that broadcasts against a face field."""
        joined = self.joined_channels(channels)
        return values.repeat(joined, axis=1) if 1 < joined < channels else values

    def radii(self, bound: Bound) -> Bound:
        """Return the bound in a shape that broadcasts against a face field."""
        if not isinstance(bound, np.ndarray) or not bound.ndim:
            return bound
        return bound[np.newaxis, np.newaxis] if self.joins_axes else bound[:, np.newaxis]

    def value(self, z: np.ndarray, bound: Bound) -> np.ndarray:
        """Return each group's term of R(z)."""
        return self.term(self.groups(z), self.radii(bound))

    def dual_norms(self, p: np.ndarray) -> np.ndarray:
        """Return the dual norm of each group, in a shape that broadcasts against `p`."""
        return self.spread(self.dual_norm(self.groups(p)), p.shape[1])

    def greatest(self, z: np.ndarray) -> np.ndarray:
        """Return the greatest entry of each group, likewise."""
        return self.spread(self.groups(z).max(axis=0), z.shape[1])

    def project(self, p: np.ndarray, bound: Bound) -> None:
        """Move a face field, in place, to the nearest feasible one."""
        radii = self.radii(bound)
        # A few layers at a time, so that the temporary arrays stay small.
        step = max(2**16 * p.shape[2] // max(p.size, 1), 1)
        for start in range(0, p.shape[2], step):
            layers = (slice(None), slice(None), slice(start, start + step))
            part = p[layers]
            radius = radii[layers] if isinstance(radii, np.ndarray) and radii.ndim else radii
            part[...] = self.field(self.projection(self.groups(part), radius), part.shape)

    def on_groups(
        self, space: HasFaces, weight: np.ndarray, excluded: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a weight per cell as a bound, which is 0 where a group has an `excluded` cell."""
        bound = weight if self.joins_axes else space.face_means(weight)
        if excluded is None:
            return bound
        cut = space.face_means(excluded.astype(np.float32)) > 0
        return bound * ~(cut.any(axis=0) if self.joins_axes else cut)

    def group_size(self, face_shape: tuple[int, ...]) -> int:
        """Return the number of entries in a group."""
        components = face_shape[0] if self.joins_axes else 1
        return components * self.joined_channels(face_shape[1])

    def bound_shape(self, face_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of a bound that is an array."""
        components, _, *faces = face_shape
        return tuple(faces) if self.joins_axes else (components, *faces)
