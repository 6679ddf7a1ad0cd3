"""The total variation as a function of the gradient, with its conjugate and its dual set."""

from dataclasses import dataclass
from math import prod
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True)
class Regulariser:
    """R(z) = the sum, over groups of entries of z = grad u, of weight sqrt(|group|² + smoothing).

    The conjugate of R is finite where each group of p has a norm of at most its weight, so the
    weight is also called the bound. It is a number, or an array with one value per group and no
    channel axis.

    Attributes
    ----------
    axes
        The axes of a face field, out of components and channels, that one group spans.
    """

    smoothing: float = 0.0
    axes: ClassVar[tuple[int, ...]]

    @property
    def separable(self) -> bool:
        """Whether each entry is a group of its own, so that the dual set is a box."""
        return not self.axes

    def radii(self, bound: Any) -> Any:
        """Return the bound in a shape that broadcasts against a face field."""
        return np.expand_dims(bound, self.axes or 1) if np.ndim(bound) else bound

    def squares(self, z: np.ndarray) -> np.ndarray:
        """Return the squared norm of each group, in a shape that broadcasts against `z`."""
        return np.square(z).sum(self.axes, keepdims=True)

    def norms(self, z: np.ndarray) -> np.ndarray:
        """Return the norm of each group, likewise."""
        return np.abs(z) if self.separable else np.sqrt(self.squares(z))

    def greatest(self, z: np.ndarray) -> np.ndarray:
        """Return the greatest entry of each group, likewise."""
        return z.max(self.axes, keepdims=True)

    def value(self, z: np.ndarray, bound: Any) -> np.ndarray:
        """Return each group's term of R(z)."""
        norms = np.sqrt(self.squares(z) + self.smoothing) if self.smoothing else self.norms(z)
        return self.radii(bound) * norms

    def conjugate(self, p: np.ndarray, bound: Any) -> np.ndarray:
        """Return each group's term of R*(p), for a feasible `p`."""
        return -np.sqrt(self.smoothing * np.maximum(self.radii(bound) ** 2 - self.squares(p), 0))

    def project(self, p: np.ndarray, bound: Any) -> None:
        """Move `p`, in place, to the nearest feasible field."""
        radii = self.radii(bound)
        if self.separable:
            np.clip(p, -radii, radii, out=p)
        else:
            norms = self.norms(p)
            p *= np.divide(radii, norms, out=np.ones_like(norms), where=norms > radii)

    def on_groups(self, space: Any, weight: np.ndarray, excluded: Any = None) -> np.ndarray:
        """Return a weight per cell as a bound, which is 0 where a group has an `excluded` cell."""
        bound = space.face_means(weight) if not self.axes else weight
        if excluded is None:
            return bound
        cut = space.face_means(excluded.astype(np.float32)) > 0
        return bound * ~(cut.any(axis=0) if self.axes else cut)

    def group_size(self, face_shape: tuple[int, ...]) -> int:
        """Return the number of entries in a group."""
        return prod(face_shape[axis] for axis in self.axes)

    def bound_shape(self, face_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of a bound that is an array."""
        return tuple(n for axis, n in enumerate(face_shape) if axis not in (1, *self.axes))


class Anisotropic(Regulariser):
    """A term for each face and channel: the exact total variation of a DG0 function."""

    axes = ()


class Isotropic(Regulariser):
    """A term for each pixel, which spans its forward faces and all channels."""

    axes = (0, 1)


class Moduli(Regulariser):
    """Anisotropic TV of complex values, whose two parts are neighbouring channels.

    Both entries of a pair show its norm, and each has half of its term.
    """

    axes, separable = (), False

    def squares(self, z: np.ndarray) -> np.ndarray:
        """Return the squared modulus of each pair."""
        return (np.square(z[:, ::2]) + np.square(z[:, 1::2])).repeat(2, axis=1)

    def greatest(self, z: np.ndarray) -> np.ndarray:
        """Return the greater entry of each pair."""
        return np.maximum(z[:, ::2], z[:, 1::2]).repeat(2, axis=1)

    def value(self, z: np.ndarray, bound: Any) -> np.ndarray:
        """Return each entry's share of R(z)."""
        return super().value(z, bound) / 2

    def group_size(self, face_shape: tuple[int, ...]) -> int:
        """Return 2."""
        return 2


#: The values of ``tv``.
REGULARISERS = {"anisotropic": Anisotropic, "isotropic": Isotropic}


def regulariser_of(isotropic: bool, smoothing: float = 0.0, paired: bool = False) -> Regulariser:
    """Return the regulariser that the arguments of `LocalProblem` and `Space.project` describe."""
    return (Isotropic if isotropic else Moduli if paired else Anisotropic)(smoothing)
