"""The spaces of a box of pixels in one to four dimensions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from ...kernels import grid as kernels
from ...kernels.generator import Prepared
from ...kernels.pointwise import Formula, pointwise
from ...kernels.regions import Flatness, label_grid
from ...kernels.rows import Block, Free, Geometry, block_of, consecutive, geometry_of
from ...kernels.tasks import new_counters
from ...kernels.wavefront import Plan, layers_of, plans
from ...parallel import ThreadPool
from ...parallel.threads import even_parts
from ...regularisers import Bound
from ..checks import require_box, require_field
from ..objective import Index, Objective
from ..space import Space, with_relaxation
from ..storage import needs_padding, padded
from .decomposition import Box, extent

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Cells, and cell updates of a sweep, below which waking a thread costs more than it saves.
_WORK_PER_THREAD = 100_000
_WORK_PER_SWEEP = 500_000
# Cell updates after which a kernel returns to Python, which can then see Ctrl-C.
_WORK_PER_CALL = 200_000_000


def run_wavefront(
    grid: Geometry,
    bound: Callable[[Plan, np.ndarray], Callable[[], int]],
    steps: range,
    team: ThreadPool,
) -> None:
    """Take some iterations on all threads, with the kernel that is `bound` to each plan."""
    _, layers = layers_of(grid)
    size = grid.cells * grid.channels
    threads = max(1, min(team.size, layers // 8, size * len(steps) // _WORK_PER_SWEEP))
    longest = max(_WORK_PER_CALL * threads // size, 1)
    # More strips than threads balance the load.
    strips = 1 if threads == 1 else max(threads, min(4 * threads, layers // 256))
    for plan in plans(grid, strips, steps, longest):
        team.together(bound(plan, new_counters()), threads)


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
    geometry, kernel_ndim
        The grid as the kernels see it, and the number of its axes.
    """

    origin = 0
    cell_masses: float

    def __init__(
        self, shape: tuple[int, ...], spacing: tuple[float, ...], channels: int = 1, period: int = 0
    ) -> None:
        self.shape = shape
        self.spacing = spacing
        self.channels = channels
        self.period = period
        self.cell_shape = (channels, *shape)
        self.face_shape = (len(shape), channels, *shape)
        self.cell_masses = prod(spacing)
        # Problems of one slab each have no faces along the first axis.
        self.norm2 = sum(4 / h**2 for h in (spacing[1:] if period == 1 else spacing))
        self.whole = tuple(slice(0, n) for n in shape)
        # Trailing axes of length one would leave the kernels' inner loops with one cell.
        ndim = max((axis + 1 for axis, n in enumerate(shape) if n > 1), default=1)
        self.kernel_ndim = ndim = max(ndim, 2) if period else ndim
        self.geometry = geometry_of(shape[:ndim], spacing[:ndim], channels, period)
        self._everywhere = block_of(self.geometry, self.whole[:ndim])

    @cached_property
    def _geometry(self) -> Geometry:
        return Prepared(self.geometry)

    @cached_property
    def _with_joined_rows(self) -> Geometry:
        return Prepared(self.geometry.with_joined_rows())

    @cached_property
    def _all_free(self) -> Free:
        return Prepared(Free(self._everywhere))

    def block(self, box: Index | None) -> Block:
        """Describe a box, by default the whole grid, to a kernel."""
        if box is None or box is self.whole:
            return self._everywhere
        return block_of(self.geometry, require_box(box, self.shape)[: self.kernel_ndim])

    def free(self, cells: Index | None) -> Free:
        """Describe `Objective.free` to a kernel."""
        return Free(self.block(cells))

    def strips(self, block: Block, team: ThreadPool) -> list[Block]:
        """Return a share of a block's slabs for each thread that is worth waking."""
        rows = (block.end_slab - block.first_slab) * (block.end_line - block.first_line)
        size = self.channels * rows * (block.end_column - block.first_column)
        count = min(team.size, size // _WORK_PER_THREAD)
        if count < 2:
            return [block]
        cuts = even_parts(block.first_slab, block.end_slab, count)
        return [block._replace(first_slab=a, end_slab=b) for a, b in cuts]

    def pointwise(
        self,
        formula: Formula,
        outputs: tuple[np.ndarray, ...],
        inputs: tuple[object, ...],
        team: ThreadPool,
    ) -> None:
        """Set cell fields to a `formula` of cell fields and numbers, in a kernel."""
        for field in (*outputs, *inputs):
            if isinstance(field, np.ndarray):
                require_field(field, self.cell_shape, "a field")
        size = prod(self.cell_shape)
        parts = even_parts(0, size, max(min(team.size, size // _WORK_PER_SWEEP), 1))
        team.map(lambda part: pointwise(formula, outputs, inputs, *part), parts)

    def div(self, p: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        p, out = self._for_div(p, out)
        kernels.divergence(self._geometry, p, out)
        return out

    def div_at(self, p: np.ndarray, cells: np.ndarray) -> np.ndarray:
        total = np.zeros((self.channels, len(cells)), p.dtype)
        for axis, h in enumerate(self.spacing):
            flux = p[axis].reshape(self.channels, -1)
            # Before the first layer the index wraps round to a boundary face, which is zero.
            behind = cells - prod(self.shape[axis + 1 :])
            total += (flux.take(cells, axis=1) - flux.take(behind, axis=1)) / h
        return total

    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        u, out = self._for_grad(u, out)
        kernels.gradient(self._geometry, u, out)
        out[self.kernel_ndim :] = 0
        return out

    def _length(self, axis: int) -> int:
        """Return the length of one problem along an axis."""
        return self.period if self.period and axis == 0 else self.shape[axis]

    def gradient_matrix(self) -> csr_array:
        from scipy import sparse

        blocks = []
        for axis, (n, h) in enumerate(zip(self.shape, self.spacing, strict=True)):
            inside = np.where(np.arange(1, n + 1) % self._length(axis) > 0, 1 / h, 0)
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
            along = values.swapaxes(0, axis)
            means[axis].swapaxes(0, axis)[:-1] = (along[:-1] + along[1:]) / 2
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
        fields = self._for_sweep(objective, state)
        dtype = fields.p.dtype
        data = objective.arguments(dtype)
        rows = with_relaxation(schedule, dtype)
        if objective.free is None:
            grid = self._with_joined_rows
            free = self._all_free
        else:
            grid = self._geometry
            free = self.free(objective.free)

        def bound(plan: Plan, counters: np.ndarray) -> Callable[[], int]:
            return kernels.sweep.bound(grid, plan, counters, free, data, fields, rows)

        # Face fields share their indices, so p can be padded only if there is no other.
        others = (fields.q, fields.face_steps, data.centre, data.offset)
        if needs_padding(fields.p) and len(rows) >= 8 and all(x is None for x in others):
            with padded(fields.p) as padding:
                grid = self.geometry._replace(padding=padding)
                run_wavefront(self.geometry, bound, range(len(rows)), team)
        else:
            run_wavefront(self.geometry, bound, range(len(rows)), team)

    def measure(
        self,
        objective: Objective,
        u: np.ndarray,
        p: np.ndarray,
        part: Index | None,
        team: ThreadPool,
    ) -> np.ndarray:
        if self.kernel_ndim == 4 and part is not None:
            box = require_box(part, self.shape)
            if not consecutive(self.geometry, box):
                layers = range(box[1].start, box[1].stop)
                boxes = [(box[0], slice(k, k + 1), *box[2:]) for k in layers]
                return np.sum([self.measure(objective, u, p, each, team) for each in boxes], axis=0)
        if self.kernel_ndim > 1 or objective.free is not None:
            return self.measure_slabs(objective, u, p, part, team).sum(axis=0) * self.cell_masses
        # There is one slab, so threads share its cells.
        cells, *others = require_box(part or self.whole, self.shape)
        count = max((cells.stop - cells.start) // _WORK_PER_THREAD, 1)
        pieces = [(slice(*ends), *others) for ends in even_parts(cells.start, cells.stop, count)]
        sums = team.map(lambda piece: self.measure_slabs(objective, u, p, piece, team), pieces)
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
        self._check(objective, u, p)
        cells = objective.free or part
        free = self._all_free if cells is None or cells is self.whole else self.free(cells)
        data = objective.arguments(np.float64)
        # One sum per slab makes the total independent of the number of threads.
        sums = np.zeros((self.geometry.slabs, 3))

        def run(strip: Block) -> None:
            kernels.certificate(self._geometry, strip, free, data, u, p, objective.clipped, sums)

        team.map(run, self.strips(self.block(part), team))
        return sums

    def label(
        self,
        bound: Bound,
        u: np.ndarray,
        p: np.ndarray,
        ripple: float,
        part: Index,
        out: np.ndarray,
    ) -> np.ndarray:
        self._check_labels(bound, u, p, out)
        sides = extent(require_box(part, self.shape))
        size = prod(sides)
        work = np.empty(2 * (size + max(sides)), np.int32 if size < 2**30 else np.int64)
        totals = np.empty((len(u) * size, 2))
        flat = Flatness.of(u, p, bound, ripple)
        count = label_grid(self._geometry, self.block(part), flat, out, work, totals) if size else 0
        return totals[:count]

    def exits(self, part: Index) -> tuple[np.ndarray, ...]:
        box: Box = require_box(part, self.shape)
        columns = [np.zeros((4, 0), int)]
        for axis, side in enumerate(box):
            if side.stop % self._length(axis):
                last = [np.arange(s.start, s.stop) for s in box]
                last[axis] = last[axis][-1:]
                cells = np.ravel_multi_index(np.ix_(*last), self.shape).ravel()
                beyond = cells + prod(self.shape[axis + 1 :])
                columns.append(np.array([np.full(len(cells), axis), cells, cells, beyond]))
        return tuple(np.concatenate(columns, axis=1))
