"""The spaces of a box of pixels in one to four dimensions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from math import gcd, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ...kernels import certificate, primal_dual, regions, stencil, wavefront
from ...kernels.primal_dual import BALL, BOX, COUPLED_BALL, DISCS
from ...kernels.wavefront import Geometry, canonical, geometry
from ...parallel import ThreadPool
from ...parallel.threads import even_parts
from ..checks import require_box, require_field
from ..space import Index, Objective, Space, with_relaxation
from ..storage import padded
from .decomposition import extent

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Cells, and cell updates of a sweep, below which waking a thread costs more than it saves.
_WORK_PER_THREAD, _WORK_PER_SWEEP = 100_000, 500_000
# Cell updates after which a kernel returns to Python, which can then see Ctrl-C.
_WORK_PER_CALL = 200_000_000
# The length to which short rows are joined.
_ROW = 1024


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
    period
        As in `Space`.

    Attributes
    ----------
    origin
        The sum of the first cell's indices, if this is one rank's part of a larger grid.
    """

    origin = 0

    def __init__(
        self, shape: tuple[int, ...], spacing: tuple[float, ...], channels: int = 1, period: int = 0
    ) -> None:
        self.shape, self.spacing, self.channels = shape, spacing, channels
        self.cell_shape, self.cell_masses = (channels, *shape), prod(spacing)
        self.face_shape = (len(shape), channels, *shape)
        self.period, self.norm2 = period, sum(4 / h**2 for h in spacing[period == 1 :])
        self.whole = tuple(slice(0, n) for n in shape)
        # Trailing axes of length one would leave the kernels' inner loops with one cell.
        self.kernel_ndim = max((axis + 1 for axis, n in enumerate(shape) if n > 1), default=1)
        self.kernel_ndim = max(self.kernel_ndim, 2 * bool(period))
        scales = tuple(1 / h for h in spacing[: self.kernel_ndim])
        self.scales = canonical(scales, 0.0) + scales[2:-1]
        # Starting a row costs as much as about a hundred of its cells.
        rows = _ROW // shape[1] if self.kernel_ndim == 2 else 1
        self._group = gcd(period, 1 << rows.bit_length() - 1) if rows >= 4 else 1
        self._geometries: dict[str, Geometry] = {}

    def geometry(self, box: Index | None = None) -> Geometry:
        """Describe this grid and a box in it, by default the whole, to a kernel."""
        ndim, key = self.kernel_ndim, repr(box)
        if key not in self._geometries:
            require_box(box or self.whole, self.shape)
            box = (box or self.whole)[:ndim]
            self._geometries[key] = geometry(self.shape[:ndim], self.channels, box)._replace(
                period=self.period
            )
        return self._geometries[key]

    def held(self, free: Index | None) -> np.ndarray | None:
        """Describe to a kernel the cells within the `geometry` of `free` that are not free."""
        return None

    def strips(self, box: Index | None, team: ThreadPool) -> list[Geometry]:
        """Return the `geometry` of a share of the box's slabs for each thread worth waking."""
        whole = self.geometry(box)
        rows = (whole.end_slab - whole.first_slab) * (whole.end_line - whole.first_line)
        size = self.channels * rows * (whole.end_column - whole.first_column)
        count = max(1, min(team.size, size // _WORK_PER_THREAD))
        cuts = even_parts(whole.first_slab, whole.end_slab, count)
        return [whole._replace(first_slab=a, end_slab=b) for a, b in cuts]

    def variant(self, objective: Objective) -> tuple[int, str]:
        """Return what selects a kernel: the number of axes, and the shape of the feasible set."""
        if not objective.isotropic:
            return self.kernel_ndim, DISCS if objective.paired else BOX
        return self.kernel_ndim, BALL if self.channels == 1 else COUPLED_BALL

    def div(self, p: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        faces = self.checked_faces(p)
        require_field(out, self.cell_shape, "out", written=True)
        out = self.cells(faces.dtype) if out is None else out
        stencil.divergence(self.kernel_ndim)(self.geometry(), self.scales, faces, out)
        return out

    def div_at(self, p: np.ndarray, cells: np.ndarray) -> np.ndarray:
        total = np.zeros((self.channels, len(cells)), p.dtype)
        for axis, (flux, h) in enumerate(
            zip(p.reshape(*p.shape[:2], -1), self.spacing, strict=True)
        ):
            # Before the first layer the index wraps round to a boundary face, which is zero.
            behind = cells - prod(self.shape[axis + 1 :])
            total += (flux.take(cells, axis=1) - flux.take(behind, axis=1)) / h
        return total

    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        cells = self.checked_cells(u)
        require_field(out, self.face_shape, "out", written=True)
        out = self.faces(cells.dtype) if out is None else out
        stencil.gradient(self.kernel_ndim)(self.geometry(), self.scales, cells, out)
        return out

    def gradient_matrix(self) -> csr_array:
        from scipy import sparse

        blocks = []
        for axis, (n, h) in enumerate(zip(self.shape, self.spacing, strict=True)):
            inside = (
                np.arange(1, n + 1) % (self.period if self.period and not axis else n) > 0
            ) / h
            difference = sparse.diags_array([-inside, inside[:-1]], offsets=[0, 1], shape=(n, n))
            before = sparse.eye_array(self.channels * prod(self.shape[:axis]))
            after = sparse.eye_array(prod(self.shape[axis + 1 :]))
            blocks.append(sparse.kron(sparse.kron(before, difference, "csr"), after, "csr"))
        matrix = sparse.csr_array(sparse.vstack(blocks))
        matrix.eliminate_zeros()
        return matrix

    def masses(self) -> tuple[float, float]:
        return self.cell_masses, self.cell_masses

    def face_means(self, values: np.ndarray) -> np.ndarray:
        means = np.zeros((len(self.shape), *self.shape), values.dtype)
        for axis in range(len(self.shape)):
            along = np.moveaxis(values, axis, 0)
            np.moveaxis(means[axis], axis, 0)[:-1] = (along[:-1] + along[1:]) / 2
        self.close(means[:, np.newaxis])
        return means

    def close(self, p: np.ndarray) -> None:
        for axis in range(len(self.shape)):
            p[axis].swapaxes(0, axis + 1)[-1] = 0
        if self.period:
            p[0, :, self.period - 1 :: self.period] = 0

    def sweep(
        self,
        objective: Objective,
        state: tuple[np.ndarray, ...],
        schedule: np.ndarray,
        team: ThreadPool,
    ) -> None:
        self.check(objective, state, written=True)
        o, (u, ubar, p, q), dtype = objective, state, state[0].dtype
        smoothing = o.regulariser.smoothing
        form = (o.term, q is not p, o.centre is not None, smoothing > 0)
        kernel, grid = primal_dual.sweep(*self.variant(o), *form), self.geometry(o.free)
        group = self._group if o.free is None else 1
        scales = np.full(4 + group * grid.columns, self.scales[2], dtype)
        scales[: len(self.scales)], scales[3 + grid.columns :: grid.columns] = self.scales, 0
        fields = (u, ubar, p, q, *o.arguments(dtype))
        steps = (
            with_relaxation(schedule, dtype),
            scales,
            dtype.type(smoothing**0.5),
            o.cell_steps,
            o.face_steps,
        )

        def run(*plan: Any) -> None:
            kernel(grid, *plan, *fields, *steps, np.empty_like(scales), self.held(o.free))

        # Face fields share their indices, so p can be padded only if there is no other.
        alone = q is p and o.centre is None and o.face_steps is None and len(schedule) >= 8
        with padded(p) if alone else nullcontext(0) as padding:
            grid = grid._replace(padding=padding) if padding else grid
            self.wavefront(run, len(schedule), dtype, team, group)

    def wavefront(
        self,
        run: Callable[..., None],
        steps: int,
        dtype: np.dtype,
        team: ThreadPool,
        group: int = 1,
    ) -> None:
        """Call `run` with a `Plan` and its counters, on all threads, for `steps` iterations."""
        slabs, size = -(-self.geometry().slabs // group), prod(self.cell_shape)
        threads = max(1, min(team.size, slabs // 8, size * steps // _WORK_PER_SWEEP))
        longest = max(_WORK_PER_CALL * threads // size, 1)
        # More strips than threads balance the load.
        strips = 1 if threads == 1 else max(threads, min(4 * threads, slabs // 256))
        for plan in wavefront.plans(slabs, strips, int(steps), longest, dtype.itemsize, group):
            team.map(partial(run, plan), [np.zeros(2, np.int64)] * threads)

    def measure(
        self,
        objective: Objective,
        u: np.ndarray,
        p: np.ndarray,
        part: Index | None,
        team: ThreadPool,
    ) -> np.ndarray:
        parts = [part]
        if self.kernel_ndim == 1 and objective.free is None:  # one slab, so threads share its cells
            cells, *others = part or self.whole
            count = max((cells.stop - cells.start) // _WORK_PER_THREAD, 1)
            parts = [(slice(*ends), *others) for ends in even_parts(cells.start, cells.stop, count)]
        sums = team.map(lambda part: self.measure_slabs(objective, u, p, part, team), parts)
        return np.concatenate(sums).sum(axis=0) * self.cell_masses

    def measure_slabs(
        self,
        objective: Objective,
        u: np.ndarray,
        p: np.ndarray,
        part: Index | None,
        team: ThreadPool,
    ) -> np.ndarray:
        """Return `measure` for each slab, without the cells' volume."""
        self.check(objective, (u, p), written=False)
        o, smoothing = objective, float(objective.regulariser.smoothing)
        form = (o.term, o.centre is not None, smoothing > 0, o.clipped)
        kernel, free = (
            certificate.certificate(*self.variant(o), *form),
            self.geometry(o.free or part),
        )
        fields = (u, p, *o.arguments(np.float64))
        # One sum per slab makes the total independent of the number of threads.
        sums, numbers = (
            np.zeros((free.slabs, 3)),
            (self.scales, float(o.mu), smoothing, self.held(o.free)),
        )
        team.map(
            lambda strip: kernel(strip, free, *fields, *numbers, sums), self.strips(part, team)
        )
        return sums

    def label(
        self, bound: Any, u: np.ndarray, p: np.ndarray, ripple: float, part: Index, out: np.ndarray
    ) -> np.ndarray:
        self.check_regions(bound, u, p, out)
        size, width = prod(extent(part)), max(extent(part))
        integers = np.empty(2 * (size + width), np.int32 if size < 2**31 else np.int64)
        limits = (bound if np.ndim(bound) else p.dtype.type(bound), u.dtype.type(ripple))
        kernel, totals = regions.label(self.kernel_ndim), np.empty((len(u) * size, 2))
        return totals[: kernel(self.geometry(part), u, p, *limits, out, integers, totals)].copy()

    def exits(self, part: Index) -> tuple[np.ndarray, ...]:
        columns = [np.zeros((4, 0), int)]
        for axis, (side, n) in enumerate(zip(part, self.shape, strict=True)):
            if side.stop % (self.period if self.period and not axis else n):
                last = [np.arange(s.start, s.stop) for s in part]
                last[axis] = last[axis][-1:]
                cells = np.ravel_multi_index(np.ix_(*last), self.shape).ravel()
                beyond = cells + prod(self.shape[axis + 1 :])
                columns.append(np.array([np.full(len(cells), axis), cells, cells, beyond]))
        return tuple(np.concatenate(columns, axis=1))
