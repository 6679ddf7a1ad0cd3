"""A separable or quadratic fidelity on the nodes of a finite element.

With a consistent mass M, the gap's part on the nodes is ½ r' M⁻¹ r for r = M (u - f) - div p. M is
at least a known multiple of the diagonal mass, which bounds that part without a solve.

There is no maximum principle, so no box is known to hold the minimiser. A fidelity that is not
strongly convex then has a dual value only if div p is one of its slopes at every node: within ±c
for L1, and 0 where data is missing. `DualRepair` makes it so.
"""

import weakref
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..domain.nodal.domain import NodalDomain
from .certificate import Certificate
from .data import NO_ANCHORS
from .nodal_repair import WEAK, DualRepair
from .outliers import Range
from .problem import Problem
from .separable import SeparableModel

# The share of the data's own scale of energy that is lost in the rounding of the iterates.
_NEGLIGIBLE = 1e-9


class NodalModel(SeparableModel):
    """A `SeparableModel` on a `NodalDomain`."""

    domain: NodalDomain

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, _anchors(problem))
        data = self.data
        space = self.domain.space
        mass = problem.mass
        offset = None
        if problem.boundary is not None:
            values = np.nan_to_num(self.units.inward(problem.boundary))
            offset = space.grad(space.cells(values=1.0)) * values
        self.bulk = replace(self.bulk, mass=mass, offset=offset)
        self.exact = replace(self.exact, mass=mass, offset=offset)
        # A smaller modulus is valid too, and on these spaces faster.
        self.exact.convexity *= min(0.55, 1 if mass is None else mass.least)
        self._needs_box = data.least_weight < WEAK * data.typical_weight or not data.quadratic
        if not self._needs_box:
            self.exact.parameters = np.array(
                [-np.inf, np.inf] if data.bounds.ndim > 1 else data.bounds
            )

    @property
    def features(self) -> frozenset[str]:
        """Those of the fidelity and the total variation, on an element."""
        return super().features - {"general mesh", "fidelity"} | {"elements"}

    @property
    def _largest_div(self) -> float:
        """`div_scale`, or less if the fidelity's slopes cannot add up to that."""
        return min(self.div_scale, self.data.max_slope * self.domain.size)

    def certify(self, u: np.ndarray, p: np.ndarray) -> Certificate:
        """Give the bulk a least energy: if only fixed nodes have data, its minimum may be 0."""
        certificate = super().certify(u, p)
        data = self.data
        scale = data.width * min(self.div_scale, data.max_slope) * self.domain.volume
        return certificate._replace(bulk_energy=max(certificate.bulk_energy, _NEGLIGIBLE * scale))

    def dual_point(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return a field near `p` whose divergence is a slope of the fidelity at every node."""
        return self._repair(u, p) if self._needs_box else p

    @cached_property
    def _repair(self) -> DualRepair:
        # A cycle of references would keep the model's arrays until the next collection.
        return DualRepair(weakref.proxy(self), self.domain, self._largest_div)


def _anchors(problem: Problem) -> Range:
    """Return the range of the boundary values on all ranks."""
    if problem.boundary is None:
        return NO_ANCHORS
    ends = [np.nanmax(sign * problem.boundary, initial=-np.inf) for sign in (-1, 1)]
    low, high = problem.domain.layout.max(ends)
    return -float(low), float(high)
