"""A separable or quadratic fidelity on the nodes of a finite element.

With a consistent mass M, the gap's part on the nodes is ½ r' M⁻¹ r for r = M (u - f) - div p. M is
at least a known multiple of the diagonal mass, which bounds that part without a solve.

There is no maximum principle, so no box is known to hold the minimiser. A fidelity that is not
strongly convex then has a dual value only if div p is one of its slopes at every node: within ±c
for L1, and 0 where data is missing. `NodalModel.dual_point` makes it so.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..domain.nodal.domain import NodalDomain
from ..domain.space import Mass
from ..kernels.fidelity import proximal_points
from ..parallel.conjugate_gradients import conjugate_gradients
from .separable import SeparableModel

# The share of the typical data weight below which a node has too few slopes to choose from.
_WEAK = 0.05
# The share of its usual size by which div p may miss them.
_ROUNDING = 1e-11


class NodalModel(SeparableModel):
    """A `SeparableModel` on a `NodalDomain`.

    Parameters
    ----------
    domain, f, weight, tv, **more
        As for `SeparableModel`.
    mass
        The consistent mass, for an L2 fidelity with a constant data weight; or None.
    boundary
        For each channel and group the value that u is compared with, or NaN; or None.
    """

    domain: NodalDomain

    def __init__(
        self,
        domain: NodalDomain,
        f: np.ndarray,
        weight: Any,
        tv: str = "isotropic",
        *,
        mass: Mass | None = None,
        boundary: np.ndarray | None = None,
        **more: Any,
    ) -> None:
        offset = None
        if boundary is not None:
            ends = (np.nanmax(sign * boundary, initial=-np.inf) for sign in (-1, 1))
            more["anchors"] = tuple(domain.layout.max(list(ends)) * (-1, 1))
        super().__init__(domain, f, weight, tv, **more)
        data, space = self.data, domain.space
        if boundary is not None:
            offset = space.grad(space.cells(values=1.0)) * np.nan_to_num(
                self.units.inward(boundary)
            )
        self.bulk = replace(self.bulk, mass=mass, offset=offset)
        self.exact = replace(self.exact, mass=mass, offset=offset)
        # A smaller modulus is valid too, and on these spaces faster.
        self.exact.convexity *= min(0.55, 1 if mass is None else mass.least)
        self._weak = data.least_weight < _WEAK * data.typical_weight
        self._needs_box = self._weak or not data.quadratic
        if not self._needs_box:
            self.exact.parameters = np.array(
                [-np.inf, np.inf] if data.bounds.ndim > 1 else data.bounds
            )

    @property
    def features(self) -> frozenset[str]:
        """Those of the fidelity and the total variation, on an element."""
        return super().features - {"general mesh", "fidelity"} | {"elements"}

    def dual_point(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Correct `p` at the nodes of little or no data, and shrink it as far as all nodes need."""
        if not self._needs_box:
            return p
        domain, R = self.domain, self.regulariser
        self.project(p := p.astype(np.float64))
        if self._weak:
            p += self._correction(u, domain.space.div(p))
        z, (least, most) = domain.space.div(p), self._slopes
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = [np.maximum(z / least, z / most)[..., *domain.owned]]
            ratios.append(R.norms(p) / R.radii(self.weight))
        excess = domain.layout.max(max(np.nanmax(ratio, initial=1.0) for ratio in ratios))
        return p / (excess * (1 + 1e-15)) if excess < np.inf else domain.space.faces()

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The least and the greatest div p whose conjugate is attained in the box or on a bound.

        They allow for the rounding of div p, which is all that is left where there is no data.
        """
        lower, upper = self.data.bounds
        rounding = _ROUNDING * min(self.div_scale, self.data.max_slope * self.domain.size)
        least = np.where(lower >= self.low, -np.inf, -abs(self.slopes(self.low, 1.0)) - rounding)
        most = np.where(upper <= self.high, np.inf, abs(self.slopes(self.high, 1.0)) + rounding)
        return np.array([least, most])

    @cached_property
    def _laplace_problem(self) -> tuple[Any, ...]:
        """The conductance; the nodes that are weak in any channel, and in which; their rows."""
        c: Any = self.data.c
        c, (lower, upper) = c / self.data.typical_weight, self.data.bounds
        conductance = np.minimum(self.weight, self.huge_weight)
        laplacian = self.domain.space.laplacian(np.ravel(conductance))
        weak = ((c < _WEAK) & (lower < upper) & (laplacian.diagonal() > 0))[..., *self.domain.owned]
        nodes = np.flatnonzero(weak.any(axis=0))
        diagonal = laplacian.diagonal()[nodes]
        # A node with some data may keep some error, so the matrix is regular wherever there is any.
        shift = 1e-3 * c[:, nodes] * diagonal
        return conductance, nodes, weak[:, nodes], laplacian[nodes], shift, diagonal + shift

    def _correction(self, u: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return a gradient field that makes div p, now `z`, a slope at each weak node."""
        domain, o, space = self.domain, self.exact, self.domain.space
        conductance, nodes, weak, rows, shift, diagonal = self._laplace_problem
        # A proximal step ends at a point that has this slope.
        v, potential = u + o.softness * z, space.cells()
        near = proximal_points(o.term, v, o.softness, o.g, o.data_weight, o.bounds)
        b = (space.cell_masses * (z - (v - near) / o.softness))[:, nodes] * weak

        def times(x: np.ndarray) -> np.ndarray:
            potential[:, nodes] = x
            domain.exchange(potential)
            return ((rows @ potential.T).T + shift * x) * weak

        size = math.sqrt(domain.layout.sum(np.vdot(b, b)))
        enough = 1e-3 * _ROUNDING * self.div_scale * domain.volume / domain.size
        if size > enough:
            inverse, limit = weak / diagonal, 100 + 2 * domain.size
            times(
                conjugate_gradients(times, inverse, b, domain.layout, limit, 0 * b, enough / size)
            )
        return self.regulariser.radii(conductance) * space.grad(potential)
