"""The total variation with a number added under each root."""

import numpy as np

from .base import Bound, Regulariser
from .isotropic import Isotropic, shrinkage, squares


class Smoothed(Isotropic):
    """The weight times sqrt(|group|² + smoothing), on the groups of a Euclidean regulariser.

    That is the norm of a group with one more entry, sqrt(smoothing). The matching entry of p is not
    stored: at the optimum it is what the other entries leave of the radius.
    """

    def __init__(self, unsmoothed: Regulariser, smoothing: float) -> None:
        self.unsmoothed = unsmoothed
        self.smoothing = smoothing
        self.joins_axes = unsmoothed.joins_axes
        self.separable = unsmoothed.separable
        self.features = unsmoothed.features | {"smoothing"}

    def joined_channels(self, channels: int) -> int:
        return self.unsmoothed.joined_channels(channels)

    def projection(self, p: np.ndarray, radius: Bound) -> np.ndarray:
        return self.unsmoothed.projection(p, radius)

    def term(self, z: np.ndarray, radius: Bound) -> np.ndarray:
        return radius * np.sqrt(squares(z) + self.smoothing)

    def dual_term(self, p: np.ndarray, radius: Bound) -> np.ndarray:
        return -np.sqrt(self.smoothing * _room(p, radius))

    def ascent(self, v: np.ndarray, p: np.ndarray, sigma: np.ndarray, radius: Bound) -> np.ndarray:
        last = np.sqrt(_room(p, radius)) + sigma.max(axis=0) * np.sqrt(self.smoothing)
        return v * shrinkage(squares(v) + last * last, radius)


def _room(p: np.ndarray, radius: Bound) -> np.ndarray:
    """Return the square of the entry of p that is not stored."""
    return np.maximum(radius * radius - squares(p), 0)
