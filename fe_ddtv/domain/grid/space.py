"""The spaces of a box of pixels in one, two or three dimensions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels import certificate, primal_dual, regions, stencil, wavefront
from ...parallel import Team
from ..space import Index, Objective, Space
from ..storage import spread_out

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Cell updates below which waking a thread costs more than it saves.
_WORK_PER_THREAD = 100_000
# Cell updates after which a kernel returns to Python, which can then see Ctrl-C.
_WORK_PER_CALL = 200_000_000


class Grid(Space):
    """A box of equal pixels.

    A face field has one component per axis, and ``p[a, c, i]`` is the flux from cell ``i`` to its
    successor along axis ``a``. The last layer along ``a`` is the boundary, and stays zero.

    Parameters
    ----------
    shape
        Cells per axis.
    spacing
        A cell's size per axis.
    channels
        Values per cell.
    """

    def __init__(
        self, shape: tuple[int, ...], spacing: tuple[float, ...], channels: int = 1
    ) -> None:
        self.shape, self.spacing, self.channels = shape, spacing, channels
        self.cell_shape = (channels, *shape)
        self.face_shape = (len(shape), channels, *shape)
        self.norm2 = sum(4 / h**2 for h in spacing)
        self.whole = tuple(slice(0, n) for n in shape)
        # Trailing axes of length one would leave the kernels' inner loops with one cell.
        self.kernel_ndim = max((axis + 1 for axis, n in enumerate(shape) if n > 1), default=1)
        inverse = wavefront.canonical(tuple(1 / h for h in spacing[: self.kernel_ndim]), 0.0)
        self.scales = np.array(inverse)
        self._geometries: dict[str, np.ndarray] = {}

    def geometry(self, box: Index | None) -> np.ndarray:
        """Describe this grid and a box in it, by default the whole, to a kernel."""
        ndim, key = self.kernel_ndim, repr(box)
        if key not in self._geometries:
            box = (box or self.whole)[:ndim]
            self._geometries[key] = wavefront.geometry(self.shape[:ndim], self.channels, box)
        return self._geometries[key]

    def strips(self, box: Index | None, team: Team) -> list[np.ndarray]:
        """Return the `geometry` of a share of the box's slabs for each thread worth waking."""
        whole = self.geometry(box)
        count = max(1, min(team.size, prod(self.cell_shape) // _WORK_PER_THREAD))
        strips = [whole.copy() for _ in range(count)]
        for k in range(1, count):
            strips[k - 1][7] = strips[k][4] = whole[4] + (whole[7] - whole[4]) * k // count
        return strips

    def constraint(self, isotropic: bool) -> str:
        """Return the kernels' name for the feasible set."""
        if not isotropic:
            return primal_dual.BOX
        return primal_dual.BALL if self.channels == 1 else primal_dual.COUPLED_BALL

    def div(self, p: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self.cells(p.dtype) if out is None else out
        faces = np.ascontiguousarray(p).reshape(self.face_shape)
        stencil.divergence(self.kernel_ndim)(self.geometry(None), self.scales, faces, out)
        return out

    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self.faces(u.dtype) if out is None else out
        cells = np.ascontiguousarray(u).reshape(self.cell_shape)
        stencil.gradient(self.kernel_ndim)(self.geometry(None), self.scales, cells, out)
        return out

    def gradient_matrix(self) -> csr_array:
        from scipy import sparse

        blocks = []
        for axis, (n, h) in enumerate(zip(self.shape, self.spacing, strict=True)):
            inside = (np.arange(n) < n - 1) / h
            difference = sparse.diags_array([-inside, inside[:-1]], offsets=[0, 1], shape=(n, n))
            before = sparse.eye_array(self.channels * prod(self.shape[:axis]))
            after = sparse.eye_array(prod(self.shape[axis + 1 :]))
            blocks.append(sparse.kron(sparse.kron(before, difference, "csr"), after, "csr"))
        matrix = sparse.csr_array(sparse.vstack(blocks))
        matrix.eliminate_zeros()
        return matrix

    def masses(self) -> tuple[float, float]:
        return prod(self.spacing), prod(self.spacing)

    def face_means(self, values: np.ndarray) -> np.ndarray:
        means = np.zeros((len(self.shape), *self.shape), values.dtype)
        for axis in range(len(self.shape)):
            along = np.moveaxis(values, axis, 0)
            np.moveaxis(means[axis], axis, 0)[:-1] = (along[:-1] + along[1:]) / 2
        return means

    def close(self, p: np.ndarray) -> None:
        for axis in range(len(self.shape)):
            p[axis].swapaxes(0, axis + 1)[-1] = 0

    def sweep(
        self, objective: Objective, state: tuple[np.ndarray, ...], schedule: np.ndarray, team: Team
    ) -> None:
        o, (u, ubar, p, q) = objective, state
        form = (o.term, q is not p, o.centre is not None, o.smoothing > 0)
        kernel = primal_dual.sweep(self.kernel_ndim, self.constraint(o.isotropic), *form)
        grid = self.geometry(o.free).copy()
        scales = np.full(3 + grid[2], self.scales[2], p.dtype)
        scales[:3], scales[-1] = self.scales, 0
        bound = o.bound if np.ndim(o.bound) else p.dtype.type(o.bound)
        fields = (u, ubar, p, q, o.g, bound, o.centre, o.data_weight, o.parameters)
        schedule, floor = schedule.astype(p.dtype), p.dtype.type(o.smoothing**0.5)

        def run(iterations: slice, region: np.ndarray) -> None:
            rest = (scales, np.empty_like(scales), floor, o.cell_steps, o.face_steps)
            kernel(grid, region, *fields, schedule[iterations], *rest)

        # Face fields share their indices, so only a lone one can move.
        alone = q is p and o.centre is None and o.face_steps is None and len(schedule) >= 8
        with spread_out(p) if alone else nullcontext(0) as grid[-1]:
            self.wavefront(run, len(schedule), team)

    def wavefront(self, run: Callable[[slice, np.ndarray], None], steps: int, team: Team) -> None:
        """Call ``run(iterations, region)`` of a wavefront kernel until `steps` are done."""
        slabs, size = self.geometry(None)[0], prod(self.cell_shape)
        strips = max(1, min(team.size, slabs // 8, size * steps // _WORK_PER_THREAD))
        longest = max(_WORK_PER_CALL * strips // size, 1)
        if strips > 1:
            # Spare strips let a thread that is ahead take over from one that is behind.
            strips = max(strips, min(4 * strips, slabs // 256))
        for iterations, parts in wavefront.regions(slabs, strips, steps, longest):
            team.map(partial(run, iterations), parts)

    def measure(
        self, objective: Objective, u: np.ndarray, p: np.ndarray, part: Index | None, team: Team
    ) -> np.ndarray:
        o = objective
        form = (o.term, o.centre is not None, o.smoothing > 0, o.clipped)
        kernel = certificate.certificate(self.kernel_ndim, self.constraint(o.isotropic), *form)
        free = self.geometry(o.free or part)
        bound = o.bound if np.ndim(o.bound) else float(o.bound)
        fields: tuple[Any, ...] = (
            u,
            p,
            o.g,
            bound,
            o.centre,
            o.data_weight,
            o.parameters,
            self.scales,
        )
        fields += (float(o.mu), float(o.smoothing))
        # One sum per slab makes the total independent of the number of threads.
        sums = np.zeros((free[0], 3))

        team.map(lambda strip: kernel(strip, free, *fields, sums), self.strips(part, team))
        return sums.sum(axis=0) * prod(self.spacing)

    def flatten(
        self, bound: Any, u: np.ndarray, p: np.ndarray, ripple: float, part: Index, out: np.ndarray
    ) -> None:
        size = prod(side.stop - side.start for side in part)
        width = max(side.stop - side.start for side in part)
        integers = np.empty(2 * (size + width), np.int32 if size < 2**31 else np.int64)
        scratch = (integers, np.empty(2 * size))
        bound = bound if np.ndim(bound) else p.dtype.type(bound)
        kernel = regions.flatten(self.kernel_ndim)
        kernel(self.geometry(part), u, p, bound, u.dtype.type(ripple), out, *scratch)
