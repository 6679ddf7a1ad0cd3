"""The memory that the solve of a problem on a grid needs.

The estimate counts the fields that exist at each stage of a solve, and takes the largest stage. It
allows for the stages that only a long solve reaches. ``benchmarks/memory.py`` compares it with
measured peaks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..domain.components import piece_count
from ..domain.storage import allocated
from ..fidelities import L2, Fidelity, term_of
from ..methods import method_class
from ..methods.auto import Auto
from ..methods.whole_domain import WholeIteration
from ..model.pieces import PIECE
from ..options import Options
from ..parallel.threads import default_threads
from ..regularisers import Anisotropic, Regulariser
from .traits import Traits
from .weight import sampled_cells

if TYPE_CHECKING:
    from ..model.operator import Operator

_DOUBLE = 8
# For what is not counted: samples, the faces between pieces, and Python's own objects.
_MARGIN = 1.03
# How many times the iterates of the default method the others take. They copy the fields into
# patches, and their local solvers have more fields. PETSc's matrices are not counted.
_CHEAP_METHODS = 2
_OTHER_METHODS = 4


@dataclass(frozen=True, kw_only=True)
class Outline:
    """A `Problem` without its fields: all that its memory depends on.

    Attributes
    ----------
    shape, channels, dtype
        The grid, and the channels and the type of u as a field.
    data_per_cell
        The number of real values in the data, over the number of cells.
    regulariser, fidelity, operator
        As in `Problem`.
    options
        The solver's.
    bounded, varying_weight, data_weight
        Whether the problem has bounds, a weight that is no number, and a data weight.
    exact_data_weight
        Whether that is a float64 field like the data, which the model need not copy.
    automatic, default_weight
        Whether the weight is yet to be chosen: for the noise, or for the range of the data.
    holds_out
        Whether it is to be chosen by held-out data.
    fills_in, segments
        Whether it is an inpainting, or a segmentation.
    start, dual_start
        Whether the solve starts from a given u, and from a given p.
    narrows, rounds
        Whether u is kept in a shorter floating-point type, or in integers.
    by_blocks
        Whether it is one block of a solve by blocks.
    traits
        What is known or assumed of the data.
    """

    shape: tuple[int, ...]
    channels: int
    dtype: np.dtype
    data_per_cell: float
    regulariser: Regulariser
    fidelity: type[Fidelity]
    operator: Operator | None
    options: Options
    bounded: bool
    varying_weight: bool
    data_weight: bool
    exact_data_weight: bool
    automatic: bool
    default_weight: bool
    holds_out: bool
    fills_in: bool
    segments: bool
    start: bool
    dual_start: bool
    narrows: bool
    rounds: bool
    by_blocks: bool = False
    traits: Traits = Traits()

    def peak(self, cells: float) -> float:
        """Return the most bytes that a solve on so many cells holds, besides the problem itself."""
        return _MARGIN * _Count(self, cells).peak()

    def solution(self, cells: float) -> float:
        """Return the bytes of the `Solution` of such a solve."""
        return _Count(self, cells).solution()

    def cells_within(self, room: float) -> float:
        """Return the most cells whose `peak` fits into `room`."""
        low = 0.0
        high = max(room, 0.0)
        while high - low > 1:
            middle = (low + high) / 2
            if self.peak(middle) <= room:
                low = middle
            else:
                high = middle
        return low


class _Count:
    """The bytes that the parts and the stages of a solve take.

    Attributes
    ----------
    values, data
        The number of values in u, and in the data.
    given, iterate
        The size of a value of the data, and of an iterate.
    """

    def __init__(self, outline: Outline, cells: float) -> None:
        self.outline = outline
        self.traits = traits = outline.traits
        self.options = options = outline.options
        self.axes = len(outline.shape)
        margins = outline.operator and outline.operator.margins(self.axes)
        if margins:
            sides = zip(outline.shape, margins, strict=True)
            cells *= math.prod(1 + sum(ends) / n for n, ends in sides)
        self.has_margins = bool(margins)
        self.cells = cells
        self.values = cells * outline.channels
        self.data = cells * outline.data_per_cell
        self.given = outline.dtype.itemsize

        self.missing = (
            traits.missing or (traits.masked and outline.operator is not None) or self.has_margins
        )
        self.weighted = self.missing or outline.data_weight or outline.segments
        self.convex = outline.fidelity is L2 and not self.weighted
        self.plain = self.convex and not outline.bounded
        name = options["sub_type"] if outline.by_blocks else options["type"]
        self.method = method_class(name or "auto")
        self.usual_method = self.method is Auto
        self.copies = _CHEAP_METHODS if self.method.cheap else _OTHER_METHODS
        is_signal = sum(n > 1 for n in outline.shape) <= 1
        self.direct = is_signal and self.plain and outline.operator is None
        single = options["stop"] == "gap" and options["rtol"] >= 1e-5
        follows_data = issubclass(self.method, WholeIteration) and self.given < _DOUBLE
        single = single and (self.usual_method or follows_data) and not (traits.fine or self.direct)
        if options["precision"] != "auto":
            single = options["precision"] == "single"
        self.iterate = 4 if single else _DOUBLE

    def peak(self) -> float:
        """Return the largest stage."""
        outline = self.outline
        held = self._start() + self._segmentation() + self._block()
        solve = self._denoising() if outline.operator is None else self._inverse(outline.operator)
        if self._rounded() or self._groups() or self.traits.outliers:
            solve += 3 * self._checked_size() * min(self.values, PIECE)  # of `elementwise`
        return held + max(self._choice_of_weight(), self._model() + solve)

    def solution(self) -> float:
        """Return the size of u in the data's precision, and of the last iterate of p."""
        return self._start() + self._cell_field(self.given) + self._face_field(self.iterate)

    def _cell_field(self, size: int) -> float:
        return allocated(size * self.values)

    def _face_field(self, size: int) -> float:
        return allocated(size * self.axes * self.values)

    def _groups(self) -> float:
        """Return the number of values in a weight that varies, or 0."""
        if not (self.outline.varying_weight or self.traits.masked or self.traits.uneven):
            return 0
        return self.cells if self.outline.regulariser.joins_axes else self.axes * self.cells

    # What is held throughout.

    def _start(self) -> float:
        """Return the size of an earlier p, as it is read and for the new weight."""
        return 2 * self.given * self.axes * self.values if self.outline.dual_start else 0

    def _segmentation(self) -> float:
        """Return the size of the image in float64, and of the answer for the previous means."""
        if not self.outline.segments:
            return 0
        traits = self.traits
        weighted = traits.masked or self.outline.data_weight
        copies = [self.given < _DOUBLE or weighted, weighted, traits.outliers]
        return _DOUBLE * self.data * sum(copies) + self.given * (1 + self.axes) * self.values

    def _block(self) -> float:
        """Return the size of a block's state, of its data, and of the blocks in transit."""
        if not self.outline.by_blocks:
            return 0
        size = self.given * (5 + self.axes) * self.values + _DOUBLE * 2 * self._groups()
        return size + 3 * self.values if self.traits.masked else size

    def _model(self) -> float:
        """Return the size of the fields of the `Model` and of its `Objective`."""
        outline = self.outline
        traits = self.traits
        data = self.values if outline.segments else self.data
        size = (_DOUBLE + self.iterate + 1) * self._groups()  # the weight, the bound, and a mask
        if traits.masked or traits.scaled or traits.converted or self.missing or outline.segments:
            size += self.given * data  # a copy of f
        if self.given != self.iterate:
            size += allocated(self.iterate * data)  # f for the iterates
        if traits.masked or outline.fills_in:
            size += 2 * data  # the cells that are excluded or missing
        if traits.uneven:
            size += self.given * self.cells  # the strength
        if self.weighted:
            c = _DOUBLE if outline.data_weight or outline.segments else self.given
            if self.missing or not outline.exact_data_weight:
                size += c * data
            if c != self.iterate:
                size += self.iterate * data
        if traits.scaled and outline.bounded:
            # Two fields each: as given, for the answer, for the gap and for the iterates.
            copies = {_DOUBLE, self.iterate} - {self.given}
            size += 2 * self.values * (2 * self.given + sum(copies))
            if self.iterate < self.given:
                size += self.values  # which of them were rounded the wrong way
        moved = outline.start and (traits.masked or not self.plain)
        if outline.bounded or outline.segments or moved or (traits.outliers and not self.plain):
            size += self.given * self.values  # the start, moved into the bounds
        return size

    # The stages.

    def _choice_of_weight(self) -> float:
        outline = self.outline
        if outline.automatic:
            noise, trials = (min(n, self.cells) for n in sampled_cells(outline.shape))
            # The noise is found from transforms of its sample. A trial solves two problems.
            per_channel = max(9 * _DOUBLE * noise, (_DOUBLE * (10 + self.axes)) * trials)
            size = outline.channels * per_channel
            if self.traits.masked:
                size += self.given * self.values
            return max(size, self._local_means(self.given)) if self.traits.uneven else size
        if outline.segments:
            return self._local_means(_DOUBLE)
        if outline.default_weight and outline.fidelity is L2:
            return self._local_means(self.given)
        return 0

    def _local_means(self, size: int) -> float:
        """Return what `local_means` takes: its input, its result, a gradient and a divergence."""
        copies = 6 if self.traits.masked or self.traits.missing or self.outline.data_weight else 2
        if self.traits.outliers:
            copies += 3
        return copies * size * self.data + 2 * self._cell_field(size) + self._face_field(size)

    def _denoising(self) -> float:
        """Return the most that the solve of a `SeparableModel` takes."""
        state = self._cell_field(self.iterate) + self._face_field(self.iterate)
        if self.direct:
            # Where a scan would be slow, dynamic programming takes over, one signal at a time.
            return state + max(6 * _DOUBLE * self.cells, self._check())
        size = state + self._cell_field(self.iterate)  # with the extrapolated u
        if not self.usual_method:
            return self.copies * size + self._check()
        if self.iterate == _DOUBLE and self.options["rtol"] >= 5e-7 and not self.traits.fine:
            size += state / 2  # the float32 iterates that were tried first
        if self.options["rtol"] < 1e-5:
            size += (self.given + _DOUBLE) * self.values  # to tell whether a slow solve has stalled
        if not self.convex:
            size += self.iterate * (1 + self.axes) * self.values  # the average of an epoch
        if self.outline.fills_in and self.outline.default_weight:
            size += self._face_field(self.iterate)  # the flux, rerouted to the known cells
        if self.traits.outliers and not self.plain:
            return size + self._layers()
        # At the end u is given its known mean.
        end = state + self._cell_field(self.given) + 2 * self._rounded()
        if self.outline.rounds:
            end += 2 * self.given * self.values  # and its gap is also found for the integers
        return max(size + self._coarse_start(), size + self._check(), end, self._warm_start())

    def _warm_start(self) -> float:
        """Return what it takes to make an earlier p feasible, and to let u follow the data."""
        if not self.outline.dual_start:
            return 0
        return self._face_field(self.given) + 3 * self._cell_field(_DOUBLE)

    def _coarse_start(self) -> float:
        """Return the size of the coarser grids, less the extrapolated u, which comes later."""
        shrink = 2 ** max(sum(n > 3 for n in self.outline.shape), 1)
        field = self.iterate * self.values / shrink
        first_level = (3 if self.plain else 6) * allocated(field) + allocated(self.axes * field)
        first_level += self.iterate * self._groups() / shrink
        size = first_level * shrink / (shrink - 1) - self._cell_field(self.iterate)
        if self.traits.outliers:
            size += 2 * self.iterate * self.values  # the clipped data, and the first u
        return size

    def _checked_size(self) -> int:
        """Return the size of a value of the u that is certified."""
        if self.traits.converted:
            return _DOUBLE
        return min(self.given, self.iterate) if self.plain else self.given

    def _rounded(self) -> float:
        """Return the size of u as the answer can hold it, unless that is the iterate itself."""
        outline = self.outline
        if self.traits.converted or outline.narrows or not self.plain or self.iterate > self.given:
            return self._checked_size() * self.values
        return 0

    def _check(self) -> float:
        """Return what a check of the gap takes, with the points that it tries."""
        outline = self.outline
        traits = self.traits
        size = self._checked_size()
        rounded = self._rounded()
        if traits.huge_weight and self._groups():
            # `component_means` has the gradient as a sparse matrix, and some rows of that.
            return rounded + _DOUBLE * (10 * self.axes + 2) * self.values
        if outline.regulariser != Anisotropic() or self.direct or not self.method.flatten:
            return rounded
        if outline.segments:
            return 3 * rounded  # u is also tried with only two values
        # The flat regions: their means, u with those, and each thread's labels and sums.
        layers = outline.shape[0] * (self.cells / math.prod(outline.shape)) ** (1 / self.axes)
        pieces = piece_count(int(self.cells), int(layers))
        threads = min(self.options["threads"] or default_threads(), pieces)
        scratch = threads * (8 * self.cells + 2 * _DOUBLE * self.values) / pieces
        means = size * self.values
        flattening = self._cell_field(size) + max(means + scratch, rounded)
        return rounded + flattening + (size * self.values if traits.outliers else 0)

    def _layers(self) -> float:
        """Return the size of the steps per cell and per face, and of the bound by `Layers`."""
        steps = self.iterate * (5 + self.axes) * self.values
        return steps + 5 * self._face_field(_DOUBLE) + 7 * _DOUBLE * self.values

    def _inverse(self, operator: Operator) -> float:
        """Return the most that the solve of an `InverseModel` takes, which is in a proof."""
        outline = self.outline
        traits = term_of(outline.fidelity).traits
        iterate = self.iterate
        values = self.values
        data = self.data
        dtypes = {np.dtype(np.float64), np.dtype(f"f{iterate}")}
        work = operator.memory(outline.shape, self.cells, dtypes)
        # The loop has u, its relaxed copy and the denoiser's; p; q, its relaxed copy and its steps.
        loop = 3 * self._cell_field(iterate) + self._face_field(iterate)
        loop += (3 * iterate + _DOUBLE) * data
        if not self.usual_method:
            loop += self.copies * (4 * self._cell_field(iterate) + 2 * self._face_field(iterate))
        if self.has_margins:
            loop += (2 * self.given + 2 * _DOUBLE) * data  # f and u in the scene, and a filter
        if self.given < _DOUBLE:
            loop += _DOUBLE * data  # the data for the gap
        if self.traits.converted or self.traits.outliers:
            loop += 2 * _DOUBLE * data  # the data with the offset's blur, or without its outliers
        s = _DOUBLE * values if outline.bounded or traits.nonnegative else 0
        proposed = iterate * data + self._face_field(iterate) + s
        feasible = _DOUBLE * data + self._face_field(_DOUBLE) + s
        # The check has two more copies of u, and with outliers its gradient too.
        check = 2 * _DOUBLE * values + max(work, 2 * _DOUBLE * data)
        if self.traits.outliers:
            check += 3 * self._face_field(_DOUBLE)
        size = loop + feasible + max(check, proposed + 2 * _DOUBLE * values)
        if self.options["rtol"] <= 5e-5:
            # The repair is then in float64, with p twice and six fields like u or q.
            repair = 2 * self._face_field(_DOUBLE) + 3 * _DOUBLE * (values + data)
            size = max(size, loop + repair + work)
        if outline.holds_out:
            # The trials have masks, and keep the last trial's answer and their own start.
            masks = (2 + 2 * self.given + 2 * iterate) * data + iterate * (3 + self.axes) * values
            trials = loop + masks + 2 * _DOUBLE * values + work
            size = max(size, trials)
        return max(size, operator.norm_vectors * _DOUBLE * values + work)
