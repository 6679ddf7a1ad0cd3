"""The exact minimiser of anisotropic ROF, and its derivative, from the regions on which it is flat.

The flux is at its bound on a region's border. So with s the signs of the jumps there, and P the
mean over each region, u = P (f + div(weight s)). Small changes of the data and the weight keep the
regions and the signs, except at a kink, so u is linear in both. P is self-adjoint.
"""

import math

import numpy as np

from ..domain.components import component_means
from .separable import SeparableModel


class FlatRegions:
    """The regions of a plain model, from an accurate `u` and `p`. All is in the caller's units.

    Attributes
    ----------
    u, energy
        The best point that was found.
    """

    def __init__(self, model: SeparableModel, u: np.ndarray, p: np.ndarray) -> None:
        self.model = model
        self.domain = model.domain
        self.space = model.domain.space
        units = model.units
        domain = model.domain
        given = model.certify(units.inward(u), p / units.dual)
        jumps = self.space.gradient_matrix().sign() @ given.u.ravel()
        self.jumps = jumps.reshape(self.space.face_shape)
        # No value is much further than this from the minimiser's, and most are far nearer.
        size = math.sqrt(8 * given.error * domain.size / domain.volume)
        rounding = 1e-14 * max(map(abs, model.data.bulk))
        thresholds = [max(size / 8**k, rounding) for k in range(8)]
        trials = [(self._error(given.p, threshold), threshold) for threshold in thresholds]
        error, threshold = min(trials)
        best = model.certify(self._minimiser(threshold), given.p) if error <= given.error else given
        self._minimiser(threshold)
        self.u = units.outward(best.u, np.float64)
        self.energy = best.energy * units.energy
        self.residual = units.outward(model.f, np.float64) - self.u

    def _minimiser(self, threshold: float) -> np.ndarray:
        """Join the cells whose jump is within `threshold`, and return the u of those regions."""
        model = self.model
        self.signs = np.sign(self.jumps) * (np.abs(self.jumps) > threshold)
        return self.means(
            model.f + self.space.div(self.signs * model.regulariser.radii(model.weight))
        )

    def _error(self, p: np.ndarray, threshold: float) -> float:
        return self.model.certify(self._minimiser(threshold), p).error

    def means(self, u: np.ndarray) -> np.ndarray:
        """Return P u."""
        return component_means(self.domain, u, self.signs == 0)

    def forward(self, f: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the changes of u and of the energy, for changes of two cell fields."""
        flux = self.signs * self.space.face_means(weight[0])[:, np.newaxis]
        pull = self.space.div(flux)
        domain = self.domain
        energy = domain.integral(self.residual, f) - domain.integral(self.u, pull)
        return self.means(f + pull), energy

    def adjoint(self, u: np.ndarray, energy: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the adjoint of `forward`, in the inner product of the cells' masses."""
        space = self.space
        means = self.means(u)
        faces = space.masses()[1] * (self.signs * space.grad(energy * self.u - means)).ravel()
        cells = (abs(space.gradient_matrix().sign()).T @ faces / 2).reshape(u.shape)
        return means + energy * self.residual, cells.sum(0, keepdims=True) / space.cell_masses
