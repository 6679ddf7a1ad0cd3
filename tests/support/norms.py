"""Regularisers that the package does not ship, but whose minimisers it knows."""

import numpy as np

from fe_ddtv.regularisers import Regulariser


class Doubled(Regulariser):
    """Twice the isotropic total variation."""

    def norm(self, z):
        return 2 * np.sqrt((z * z).sum(axis=0))

    def dual_norm(self, p):
        return np.sqrt((p * p).sum(axis=0)) / 2

    def projection(self, p, radius):
        return p * (radius / np.maximum(np.maximum(self.dual_norm(p), radius), 1e-30))


class DoubledJumps(Doubled):
    """Twice the anisotropic total variation, if there is one channel."""

    joins_axes = False
