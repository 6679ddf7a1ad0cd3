"""The Euclidean norm of the gradient."""

from dataclasses import dataclass

import numpy as np

from .base import Bound, Regulariser


def squares(z: np.ndarray) -> np.ndarray:
    """Return the squared Euclidean norm of a group."""
    return (z * z).sum(axis=0)


def shrinkage(square: np.ndarray, radius: Bound) -> np.ndarray:
    """Return the factor that brings a group with this squared norm into the ball."""
    return radius / np.maximum(np.maximum(np.sqrt(square), radius), 1e-30)


@dataclass(frozen=True)
class Isotropic(Regulariser):
    """A term for each pixel or quadrature point, which spans all components and all channels."""

    features = frozenset({"isotropic"})

    def norm(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(squares(z))

    def dual_norm(self, p: np.ndarray) -> np.ndarray:
        return np.sqrt(squares(p))

    def projection(self, p: np.ndarray, radius: Bound) -> np.ndarray:
        return p * shrinkage(squares(p), radius)

    def excess(self, p: np.ndarray, radius: Bound) -> np.ndarray:
        """Compare the squares, which spares a root."""
        return np.maximum(squares(p) - radius * radius, 0)
