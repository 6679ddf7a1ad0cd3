"""A regulariser that the package does not ship."""

import numpy as np

from fe_ddtv.regularisers import Regulariser


class MaxNorm(Regulariser):
    """The greatest slope of a cell, along any axis and in any channel."""

    def norm(self, z):
        return np.abs(z).max(axis=0)

    def dual_norm(self, p):
        return np.abs(p).sum(axis=0)

    def projection(self, p, radius):
        """Lower all entries by one level, which is the greatest that any largest few need."""
        sizes = np.abs(p)
        level = 0.0
        for k in range(len(p)):
            larger = sizes >= sizes[k]
            total = np.where(larger, sizes, 0).sum(axis=0)
            level = np.maximum(level, (total - radius) / larger.sum(axis=0))
        return p - np.clip(p, -level, level)
