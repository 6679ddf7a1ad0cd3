"""Move a dual field on a finite element until its dual value is finite.

That needs p within its bound on each group, and div p among the fidelity's slopes at each node.
Shrinking p gives both, but costs the share of the energy by which the worst node or group exceeds
its limit. So two corrections come first:

- Where there is little or no data, shrinking does not help. A Laplace problem sets div p there.
- A small cell counts for little in the energy, so the iteration leaves its div p far off for long.
  Projected gradient steps pass that excess on to neighbours that have room for it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..domain.nodal.domain import NodalDomain
from ..fidelities import proximal_points
from ..parallel.conjugate_gradients import conjugate_gradients
from .separable import SeparableModel
from .units import rounded

#: The share of the typical data weight below which a node has too few slopes to choose from.
WEAK = 0.05
# The share of its usual size by which div p may miss them.
_ROUNDING = 1e-11
_MOST_STEPS = 200


class _LaplaceProblem(NamedTuple):
    """The owned `nodes` that are weak in any channel, in which they are `weak`, and their rows."""

    nodes: np.ndarray
    weak: np.ndarray
    rows: sparse.csr_array
    shift: np.ndarray
    diagonal: np.ndarray


class DualRepair:
    """Repairs the dual fields of a `model` on a `domain`, if div p gets about as large as `div`."""

    def __init__(self, model: SeparableModel, domain: NodalDomain, div: float) -> None:
        self.model = model
        self.domain = domain
        space = domain.space
        self.conductance = np.minimum(model.weight, model.huge_weight)

        # The diagonal steps of Pock and Chambolle (2011), under which K has a norm of at most 1.
        sizes = space.entry_sizes()
        conductances = np.broadcast_to(np.ravel(self.conductance), space.face_masses.shape)
        self.face_steps = _quotient(conductances * space.face_masses, sizes.sum(axis=1))
        self.node_steps = _quotient(space.cell_masses, sizes.T @ conductances)

        # Only the rounding of div p is left where there is no data. It grows as cells shrink.
        loads = sizes.sum(axis=0)
        usual = domain.layout.sum(loads[domain.owned].sum()) / domain.volume or 1.0
        self.rounding = _ROUNDING * div * np.maximum(loads / space.cell_masses / usual, 1)

        # Between these values of div p the conjugate is attained in the box, or on a bound.
        lower, upper = model.data.bounds
        self.least = np.where(lower >= model.low, -np.inf, -self._steepness(model.low))
        self.most = np.where(upper <= model.high, np.inf, self._steepness(model.high))

    def _steepness(self, end: float) -> np.ndarray:
        """Return the size of each node's slope just within an end of the box."""
        model = self.model
        reach = (model.high - model.low) / 100
        tau = np.full(model.f.shape, reach or 1.0)
        # A proximal step ends at a point with a known slope. Shorten it until it ends near by.
        for _ in range(8):
            move = abs(end - proximal_points(model.data.term, end, tau, model.f, None))
            slopes = move / tau
            far = (move > 2 * reach) & (reach > 0)
            if not far.any():
                break
            tau[far] *= reach / move[far]
        return slopes if model.data.c is None else model.data.c * slopes

    def __call__(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the repaired field. `u` is the primal point that goes with `p`."""
        model = self.model
        p = p.astype(np.float64)
        model.project(p)
        corrected = self._corrected(u, p)
        excess = self._excess(corrected)
        if excess > _ROUNDING:
            energy, error, _ = model.measure(model.bulk, u, corrected)
            gap = rounded(max(error / abs(energy), _ROUNDING)) if energy else 1.0
            if excess > gap / 2:
                # The iteration has taken some multiple of as many steps to reach this gap.
                steps = min(math.ceil(gap**-0.5), _MOST_STEPS)
                spread = self._corrected(u, self._spread(p, steps))
                if (less := self._excess(spread)) < excess:
                    corrected = spread
                    excess = less
        if excess == math.inf:
            return self.domain.space.faces()
        return corrected / ((1 + excess) * (1 + 1e-15))

    def _excess(self, p: np.ndarray) -> float:
        """Return the greatest share by which a node or a group exceeds its limit."""
        domain = self.domain
        R = self.model.regulariser
        z = domain.space.div(p)
        with np.errstate(divide="ignore", invalid="ignore"):
            nodes = np.fmax(z / (self.least - self.rounding), z / (self.most + self.rounding))
            groups = R.dual_norms(p) / R.radii(self.model.weight)
        worst = max(np.nanmax(x, initial=1.0) for x in (nodes[..., *domain.owned], groups))
        return domain.layout.max(worst if np.isfinite(p).all() else math.inf) - 1

    def _spread(self, p: np.ndarray, steps: int) -> np.ndarray:
        """Take accelerated steps on the squared distance of div p from the slopes."""
        space = self.domain.space
        ahead = p
        for k in range(steps):
            potential = space.div(ahead)
            potential -= np.clip(potential, self.least, self.most)
            potential *= self.node_steps
            self.domain.exchange(potential)
            new = ahead + self.face_steps * space.grad(potential)
            self.model.project(new)
            ahead = new + k / (k + 3) * (new - p)
            p = new
        return p

    @cached_property
    def _laplace_problem(self) -> _LaplaceProblem | None:
        data = self.model.data
        if data.c is None or data.least_weight >= WEAK * data.typical_weight:
            return None
        c = data.c / data.typical_weight
        lower, upper = data.bounds
        laplacian = self.domain.space.laplacian(np.ravel(self.conductance))
        weak = ((c < WEAK) & (lower < upper) & (laplacian.diagonal() > 0))[..., *self.domain.owned]
        nodes = np.flatnonzero(weak.any(axis=0))
        diagonal = laplacian.diagonal()[nodes]
        # A node with some data may keep some error, so the matrix is regular wherever there is any.
        shift = 1e-3 * c[:, nodes] * diagonal
        return _LaplaceProblem(nodes, weak[:, nodes], laplacian[nodes], shift, diagonal + shift)

    def _corrected(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return `p` plus a gradient field that makes div p a slope at each weak node."""
        if self._laplace_problem is None:
            return p
        nodes, weak, rows, shift, diagonal = self._laplace_problem
        domain = self.domain
        space = domain.space
        o = self.model.exact
        z = space.div(p)
        # A proximal step ends at a point that has this slope.
        v = u + o.softness * z
        near = proximal_points(o.term, v, o.softness, o.g, o.data_weight, o.bounds)
        b = (space.cell_masses * (z - (v - near) / o.softness))[:, nodes] * weak
        potential = space.cells()

        def times(x: np.ndarray) -> np.ndarray:
            potential[:, nodes] = x
            domain.exchange(potential)
            return ((rows @ potential.T).T + shift * x) * weak

        size = math.sqrt(domain.layout.sum(np.vdot(b, b)))
        allowed = (space.cell_masses * self.rounding)[nodes]
        enough = -domain.layout.max(-allowed.min(initial=math.inf)) / 100
        if size > enough:
            limit = 100 + 2 * domain.size
            x = conjugate_gradients(
                times, weak / diagonal, b, domain.layout, limit, 0 * b, enough / size
            )
            times(x)
        return p + self.model.regulariser.radii(self.conductance) * space.grad(potential)


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a / b, and 0 where b is 0."""
    return np.divide(a, b, out=np.zeros_like(b), where=b > 0)
