"""The memory that the solve of a problem on a grid needs.

The estimate counts the fields that exist at each stage of a solve, and takes the largest stage. It
allows for the stages that only a long solve reaches. ``benchmarks/memory.py`` compares it with
measured peaks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..domain import GridDomain
from ..domain.components import piece_count
from ..domain.storage import allocated
from ..fidelities import L2, Fidelity, term_of
from ..methods import method_class
from ..methods.auto import Auto
from ..methods.whole_domain import WholeIteration
from ..model import Problem
from ..model.checks import checked_weights, extremes
from ..model.outliers import Range, bulk_of, capped_mean, fences, sorted_sample
from ..model.pieces import PIECE
from ..model.units import Units
from ..options import Options
from ..parallel.threads import default_threads
from ..regularisers import Anisotropic, Regulariser
from ..result import Noise
from .sampling import picked
from .weight import noise_on_grid, sampled_cells

if TYPE_CHECKING:
    from ..model.operator import Operator

_DOUBLE = 8
# For what is not counted: samples, the faces between pieces, and Python's own objects.
_MARGIN = 1.03
# How many times the iterates of the default method the others take. They copy the fields into
# patches, and their local solvers have more fields. PETSc's matrices are not counted.
_CHEAP_METHODS = 2
_OTHER_METHODS = 4


class Traits(NamedTuple):
    """What takes memory, and shows only in the data.

    Attributes
    ----------
    masked
        Some values are masked.
    missing
        Some values have to be filled in.
    outliers
        Some values lie far from the rest.
    converted
        The model has `Units` of its own.
    fine
        The total variation moves u by too little for float32 iterates.
    huge_weight
        The weight varies, and is somewhere so large that u is constant there.
    uneven, scaled
        The noise depends on the brightness, or differs between the channels.
    """

    masked: bool = False
    missing: bool = False
    outliers: bool = False
    converted: bool = False
    fine: bool = False
    huge_weight: bool = False
    uneven: bool = False
    scaled: bool = False

    @classmethod
    def worst(cls) -> Traits:
        """Return those of the data that takes the most."""
        return cls(*[True] * len(cls._fields))

    def with_noise(self, noise: Noise) -> Traits:
        """Return them for a solve that follows this noise."""
        return self._replace(uneven=bool(noise.exponent), scaled=bool(np.ptp(noise.scales)))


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
        self.cells = cells
        self.axes = len(outline.shape)
        self.values = cells * outline.channels
        self.data = cells * outline.data_per_cell
        self.given = outline.dtype.itemsize

        self.missing = traits.missing or (traits.masked and outline.operator is not None)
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
        """Return the most that the solve of an `InverseModel` takes, which is in a dual repair."""
        iterate = self.iterate
        # The loop has u, its relaxed and its earlier copy, and the denoiser's data and iterates.
        size = 6 * self._cell_field(iterate) + 3 * self._face_field(iterate)
        # It has q and two copies, the step of each value, and the data in both precisions.
        size += (5 * iterate + 2 * _DOUBLE) * self.data
        # A repair has the last feasible point, the loop's point, and two iterates of its own.
        size += 4 * (self._face_field(_DOUBLE) + _DOUBLE * self.data) + 4 * _DOUBLE * self.values
        traits = term_of(self.outline.fidelity).traits
        if self.outline.bounded or traits.nonnegative:
            size += (3 * iterate + 5 * _DOUBLE) * self.values  # the same for the bounds' multiplier
        # A long solve repairs in float64, and with L1 averages its iterates.
        size += _DOUBLE * (self.data + (1 + self.axes) * self.values)
        if not self.usual_method:
            size += self.copies * (2 * self._cell_field(iterate) + self._face_field(iterate))
        dtypes = {np.dtype(np.float64), np.dtype(f"f{iterate}")}
        size = max(size, operator.norm_vectors * _DOUBLE * self.values)
        return size + operator.memory(self.outline.shape, self.cells, dtypes)


def traits_of(
    outline: Outline, problem: Problem, masked: np.ndarray | None, sigma: float | Noise | None
) -> Traits:
    """Look at the data of a problem as its model will. `masked` and `sigma` are as in `restore`."""
    domain = problem.data_domain or problem.domain
    assert isinstance(domain, GridDomain)
    layout = domain.layout
    partly_masked = masked is not None and layout.max((masked != masked[0]).any())
    missing = problem.missing is not None and layout.max(problem.missing.any())
    traits = outline.traits._replace(
        masked=masked is not None, missing=bool(partly_masked or missing)
    )
    f, span = _known_values(problem, masked)
    if not (span[0] < span[1] and math.isfinite(span[1] - span[0])):
        return traits._replace(converted=True, fine=True)  # constant, or soon to be refused

    if outline.automatic and sigma is None:
        noise = layout.gather(noise_on_grid(domain.shape, partial(picked, domain, f)))[0]
        traits = traits.with_noise(noise)
        sigma = float(noise.sigma.min())
    sample = sorted_sample(domain, f)
    first, last = bulk_of(sample[~np.isnan(sample)], span)
    try:
        low, high = fences((first, last), span)
    except ValueError:  # the data would overflow, unless its data weight is 0 there
        return traits._replace(outliers=True, converted=True)
    traits = traits._replace(outliers=(low, high) != span)
    if outline.segments:  # whose model has binary data
        return traits

    units = Units.of(low, high, not traits.outliers)
    magnitude = max(abs(low - units.offset), abs(high - units.offset))
    quadratic = term_of(problem.fidelity).traits.quadratic
    norm = math.sqrt(problem.domain.space.norm2)
    typical_weight, greatest_weight = _weights(problem, sigma)
    # These follow `suits_single_precision` and `huge_weight` of the models.
    if problem.operator is not None:
        fine = magnitude > 16 * (last - first)
    else:
        fine = quadratic and typical_weight * norm <= 1e-3 * magnitude
    huge_weight = greatest_weight * norm >= 4 * (high - low if quadratic else 1.0)
    return traits._replace(converted=units.converts, fine=fine, huge_weight=huge_weight)


def _known_values(problem: Problem, masked: np.ndarray | None) -> tuple[np.ndarray, Range]:
    """Return the data with NaN for the values that take no part, and the range of the others."""
    domain = problem.data_domain or problem.domain
    f = problem.f
    for unknown in (masked, problem.missing):
        if unknown is not None:
            f = np.where(unknown, np.nan, f)
    least = np.fmin.reduce(f, None, initial=np.inf)
    greatest = np.fmax.reduce(f, None, initial=-np.inf)
    below, above = domain.layout.max([-least, greatest]).tolist()
    return f, (-below, above)


def _weights(problem: Problem, sigma: float | Noise | None) -> tuple[float, float]:
    """Return the typical weight and the greatest. NaN stands for a default, which is moderate."""
    weight = problem.weight
    if weight is None or isinstance(weight, str):
        # The automatic weight is seldom less than this.
        return (float(sigma) / 4 if isinstance(sigma, float | int) else math.nan), math.nan
    weight = checked_weights(problem.domain, weight, "weight")
    if not isinstance(weight, np.ndarray):
        return weight, weight
    return capped_mean(problem.domain, weight), extremes(problem.domain, weight)[1]
