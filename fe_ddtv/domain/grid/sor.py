"""An inexact proximal map of the total variation on a grid, which carries on from call to call."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import cast

import numpy as np

from ...kernels.generator import Fixed, Prepared
from ...kernels.rows import Geometry
from ...kernels.sor import Denoising, slab_pairs, sor
from ...kernels.steps import Box, Norm
from ...kernels.wavefront import Plan
from ...regularisers import Bound, Regulariser
from ..checks import require_field
from .domain import GridDomain
from .space import run_wavefront

# The over-relaxation. The last sweeps have less, which removes the ripples of the others.
_OMEGA = 1.6
_LAST_OMEGAS = [1.3, 1.0]


def reach(axes: int) -> int:
    """Return how many cells a sweep spreads a change: one for each class of cells."""
    return 2**axes


class ProjectedSOR:
    """Approximates the minimiser of ½ |u - g|² + R(K u) within a box, by sweeps over its dual.

    From a p that is nearly right, a sweep gains several times as much as a gradient step does.
    `kernels.sor` has the method. The result is the same on any number of threads and ranks.

    Parameters
    ----------
    domain, regulariser
        The cells, whose halo must be at least the `reach` of a sweep, and R.
    bound
        The bound on p, for a factor of 1.
    p
        The dual field to start from. It becomes `flux`.

    Attributes
    ----------
    flux
        The dual field p, in the kernel's order of cells.
    """

    def __init__(
        self, domain: GridDomain, regulariser: Regulariser, bound: Bound, p: np.ndarray
    ) -> None:
        space = domain.space
        self.domain = domain
        self.regulariser = regulariser
        require_field(p, space.face_shape, "p")
        self.flux = p
        self._v = space.cells(p.dtype)
        self._axis = space.kernel_ndim - 1 - len(space.shape)
        self._evens = evens = (space.geometry.columns + 1) // 2
        columns = np.arange(space.geometry.columns)
        self._links = domain.reordered_links(columns // 2 + columns % 2 * evens)
        self._parities = tuple(int(side.start) % 2 for side in domain.block[: space.kernel_ndim])
        self._grid: Geometry = Prepared(space.geometry)
        self._pairs = slab_pairs(space.geometry, self._parities)
        self._reorder(p, split=True)
        self._steps: np.ndarray | None = None
        self._bound = bound
        if isinstance(bound, np.ndarray) and bound.ndim:
            self._bound = bound.astype(p.dtype)
            self._reorder(self._bound.reshape(-1, *space.shape), split=True)

    def _reorder(self, field: np.ndarray, split: bool) -> None:
        """Put a field into the kernel's order, or back."""
        rest = (slice(None),) * (-1 - self._axis)
        for component in field:
            source = component.copy()
            for parity, half in enumerate((slice(self._evens), slice(self._evens, None))):
                alternate = slice(parity, None, 2)
                to, origin = (half, alternate) if split else (alternate, half)
                component[..., to, *rest] = source[..., origin, *rest]

    def use_steps(self, steps: np.ndarray) -> None:
        """Divide each cell's term |u - g|² by the first channel of `steps`, from now on."""
        require_field(steps, self.domain.space.cell_shape, "steps")
        self._steps = steps[:1].astype(self.flux.dtype)
        self._reorder(self._steps, split=True)

    def dual_field(self) -> np.ndarray:
        """Return p as a new face field, which is right on the faces that this rank owns."""
        p = self.domain.space.faces(self.flux.dtype, self.flux)
        self._reorder(p, split=False)
        self.domain.space.close(p)
        return p

    def __call__(
        self, g: np.ndarray, factor: float, box: Box, sweeps: int, out: np.ndarray
    ) -> None:
        """Take some sweeps for `factor` times the bound, and write u into `out`, which may be `g`.

        Only the cells that this rank owns count, in both.
        """
        domain = self.domain
        space = domain.space
        require_field(g, space.cell_shape, "g")
        require_field(out, space.cell_shape, "out")
        bound = self._bound * factor
        problem = Denoising(
            regulariser=cast(Norm, self.regulariser),
            joined_channels=Fixed(self.regulariser.joined_channels(space.channels)),
            bound=bound if np.ndim(bound) else float(bound),
            box=box,
            steps=self._steps,
            g=g,
            u=out,
            v=self._v,
            p=self.flux,
        )
        omegas = np.array(([_OMEGA] * sweeps + _LAST_OMEGAS)[-sweeps:], self.flux.dtype)

        def kernel(plan: Plan, counters: np.ndarray) -> Callable[[], int]:
            return sor.bound(
                self._grid, self._parities, self._pairs, plan, counters, problem, omegas, sweeps
            )

        if domain.layout.size == 1:
            run_wavefront(self._pairs, kernel, range(sweeps + 2), domain.team)
            return
        # A rank treats its halo as cells of its own, until the error of that would reach its cells.
        self._links.exchange(self.flux)
        run_wavefront(self._pairs, kernel, range(1), domain.team)
        batch = domain.halo // reach(space.kernel_ndim)
        for first, end in pairwise([*range(1, sweeps + 1, batch), sweeps + 2]):
            self._links.exchange(self._v, self.flux)
            run_wavefront(self._pairs, kernel, range(first, end), domain.team)
