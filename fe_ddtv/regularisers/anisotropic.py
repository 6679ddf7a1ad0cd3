"""The sum of the jumps' absolute values."""

from dataclasses import dataclass

import numpy as np

from .base import Bound, Regulariser


@dataclass(frozen=True)
class Anisotropic(Regulariser):
    """A term for each face and channel: the exact total variation of a DG0 function."""

    joins_axes = False
    separable = True
    features = frozenset[str]()

    def joined_channels(self, channels: int) -> int:
        return 1

    def norm(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z[0])

    def dual_norm(self, p: np.ndarray) -> np.ndarray:
        return np.abs(p[0])

    def projection(self, p: np.ndarray, radius: Bound) -> np.ndarray:
        return np.clip(p, -radius, radius)

    def project(self, p: np.ndarray, bound: Bound) -> None:
        """Clip a face field without a copy of it."""
        radii = self.radii(bound)
        np.clip(p, -radii, radii, out=p)
