"""A separable fidelity on a rank's cells: its data and weights, and a box around the answer."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Domain, Objective
from ..fidelities import term_of
from ..parallel import collective
from ..regularisers import Bound, Regulariser
from .bounds import (
    UNBOUNDED,
    CellBounds,
    bound_ranges,
    clipped,
    rounded_inwards,
    rounded_outwards,
    within,
)
from .checks import checked_weights, extremes, finite_range
from .outliers import Range, bulk_of, capped_mean, fences, sorted_sample
from .pieces import elementwise
from .problem import Problem
from .units import Units, rounded
from .user_fidelity import check_consistent, enclosure

#: The range of the boundary values of a problem that has none.
NO_ANCHORS: Range = (math.inf, -math.inf)


class DataTerm:
    """The term ∫ c phi(u, f) with u within bounds.

    Clipping u to an interval that holds each cell's own minimiser raises neither this term nor the
    total variation. So u may be confined to that box, on which the conjugate of any phi is finite.
    On a space that is not `monotone` the box has wide margins, and proves nothing.

    Parameters
    ----------
    problem
        The problem whose fidelity this is.
    div_scale
        About how large div p gets, in the caller's units.
    anchors
        The range of the boundary values, if there are any.

    Attributes
    ----------
    f, c, low, high
        The data with its missing values filled in, the data weight (a cell field, or None for 1),
        and the box; all in `units`.
    given_bounds, bounds
        Two numbers or two cell fields, in the caller's units and in `units`.
    outliers, usual, bulk
        Whether some data lies far from the rest, the range of the rest, and the part of the box
        that holds the minimiser for the rest.
    typical_weight
        About the mean of c.
    term, traits, quadratic
        The functions of phi, what may be assumed of it, and whether it is half the square.
    plain
        Whether the term is ½ ∫ (u - f)² and nothing else.
    """

    def __init__(self, problem: Problem, div_scale: float, anchors: Range = NO_ANCHORS) -> None:
        self.domain = domain = problem.data_domain or problem.domain
        self.storage = problem.storage
        self.dtype = problem.f.dtype
        self.term = term_of(problem.fidelity)
        self.traits = self.term.traits
        self.quadratic = self.traits.quadratic
        # Measurements that are not an image have neither outliers nor an offset that u shares.
        self._is_image = problem.data_domain is None
        self._anchors = anchors
        self._take_bounds(problem)

        c = cell_weights(domain, problem.f, problem.missing, problem.data_weight)
        f = problem.f if c is None else filled(domain, problem.f, c)
        span = finite_range(domain, f, masked=c is not None)
        free = self.given_bounds.ndim == 1 and self._envelope == UNBOUNDED
        self.plain = self.quadratic and c is None and free and domain.space.monotone
        if self.traits.nonnegative:
            self._confine_to_counts(f, span)

        usual, typical_weight = self._usual_data(f, c, span, div_scale)
        self.outliers = usual != span
        if not self.traits.least_at_data:
            with collective(domain.layout.comm):
                trials = np.clip(f.flat[:: f.size // 7 + 1], *usual)
                check_consistent(problem.fidelity, trials, usual[1] - usual[0] or 1.0)
        box, bulk = self._boxes(f, span, usual)
        self.units = units = self._choose_units(span, usual, bulk, typical_weight)

        self.f = units.inward(f)
        unit_of_c = units.dual / (units.scale if self.quadratic else 1.0)
        self.c = c if c is None or unit_of_c == 1 else c / unit_of_c
        self.typical_weight = rounded(typical_weight / unit_of_c)
        self.bounds = units.inward(self.given_bounds)
        self.usual = units.inward_range(usual)
        self.low, self.high = units.inward_range(box)
        self._round_to_answer(box, bulk)
        self._holding_weight = self._weight_that_holds(problem)

    @property
    def keeps_known(self) -> bool:
        """Whether this is inpainting that returns the known values as they are."""
        return self._holding_weight is not None

    def _weight_that_holds(self, problem: Problem) -> float | None:
        """Return the data weight beyond which inpainting returns the data itself, if c exceeds it.

        The minimiser is then within a billionth of the data's range from the data. Only a tiny
        weight on the total variation, such as the default, leaves the known values so near.
        """
        if problem.missing is None or problem.operator is not None or not self.traits.least_at_data:
            return None
        weight = self.domain.layout.max(np.asarray(problem.weight).max(initial=0.0))
        pull = float(weight) / self.units.dual * math.sqrt(self.domain.space.norm2)
        slope = 1e-9 * self.max_slope
        return pull / slope * self.typical_weight if pull < slope else None

    def _take_bounds(self, problem: Problem) -> None:
        """Check the bounds, and keep them with the ranges of the lower and of the upper ones."""
        self._lower, self._upper = bound_ranges(self.domain, problem.bounds)
        varying = isinstance(problem.bounds, CellBounds)
        self.given_bounds = np.array(problem.bounds if varying else self._envelope)

    @property
    def _envelope(self) -> Range:
        """The least lower bound and the greatest upper bound."""
        return self._lower[0], self._upper[1]

    def _confine_to_counts(self, f: np.ndarray, span: Range) -> None:
        """Refuse negative counts, and raise the lower bounds to 0."""
        _check_counts(self.domain, f, span[0], self.given_bounds[1])
        self.given_bounds[0] = np.maximum(self.given_bounds[0], 0)
        self._lower = clipped(self._lower, (0.0, math.inf))

    def _usual_data(
        self, f: np.ndarray, c: np.ndarray | None, span: Range, div_scale: float
    ) -> tuple[Range, float]:
        """Return the range of the data without its outliers, and the typical data weight."""
        first, last = bulk_of(sorted_sample(self.domain, f, c), span)
        weight = 1.0
        if c is not None:
            slope = ((last - first) / 4 or 1.0) if self.quadratic else 1.0
            # Beyond this a data weight only pins its cell to the data.
            weight = capped_mean(self.domain, c, 30 * div_scale / slope)
        # The total variation moves values this far, so a smaller distance makes no outlier.
        reach = div_scale / weight if self.quadratic else 0.0
        usual = fences((first, last), span, reach)
        return usual if self._is_image else span, weight

    def _boxes(self, f: np.ndarray, span: Range, usual: Range) -> tuple[Range, Range]:
        """Return an interval around the minimiser, and one for the data without its outliers."""
        box = self._box(f, span)
        bulk = self._box(f, usual, clip=True) if self.outliers else box
        # How far the bounds and the anchors push u from the data. Widening would hide that.
        self._forced_distance = max(usual[0] - bulk[0], bulk[1] - usual[1], 0.0)
        self._within_data = span[0] <= box[0] and box[1] <= span[1]
        if not self.domain.space.monotone:
            box = self._widened(box, 4)
            bulk = self._widened(bulk, 0.5)
        if self._is_image and self.storage.narrows(self.dtype):
            self.storage.require_range(box)
        return box, clipped(bulk, box)

    def _box(self, f: np.ndarray, span: Range, clip: bool = False) -> Range:
        """Return an interval that holds the anchors, and each cell's own minimiser.

        The data is `f`, which lies within `span`, or with `clip` is `f` clipped to that.
        """
        if not self.traits.least_at_data:
            values = np.clip(f, *span) if clip else f
            span = enclosure(self.term, self.domain, values.ravel(), span, self._envelope)
        anchored = (min(span[0], self._anchors[0]), max(span[1], self._anchors[1]))
        return within(anchored, self._lower, self._upper)

    def _widened(self, box: Range, widths: float) -> Range:
        margin = widths * (box[1] - box[0])
        return within((box[0] - margin, box[1] + margin), self._lower, self._upper)

    def _choose_units(self, span: Range, usual: Range, bulk: Range, typical_weight: float) -> Units:
        """Return units in which the bulk of u and the data weight are of ordinary size."""
        if not self.traits.least_at_data:
            return Units()
        # An offset would round the outliers.
        shifts = self._is_image and self.traits.translates and self._within_data
        low = min(usual[0], bulk[0])
        high = max(usual[1], bulk[1])
        offset, scale, _ = Units.of(low, high, shifts and not self.outliers)
        if scale < 1 and max(-span[0], span[1]) / scale > float(np.finfo(self.dtype).max):
            offset = 0.0
            scale = 1.0
        unit_of_c = Units.of(0.0, typical_weight).scale
        return Units(offset, scale, (scale if self.quadratic else 1.0) * unit_of_c)

    def _round_to_answer(self, box: Range, bulk: Range) -> None:
        """Set the limits of the answer, and the bulk, to values that the answer's type has.

        No solve can close the gap between a bound and the nearest such value.
        """
        limits = _nearest(box, self.dtype)
        if self._envelope != UNBOUNDED:
            low, high = rounded_inwards(self._envelope, self.dtype).tolist()
            limits = clipped(limits, (low, high))
        self.bulk = self.units.inward_range(clipped(_nearest(bulk, self.dtype), limits))
        self._limits = np.array(limits, self.dtype)
        if self.given_bounds.ndim > 1:
            self._limits = np.clip(self.given_bounds, *self._limits)

    def winsorised(self) -> np.ndarray:
        """Return the data with its outliers moved to the edge of the bulk."""
        return np.clip(self.f, *self.usual) if self.outliers else self.f

    def objective(
        self, regulariser: Regulariser, bound: Bound, dtype: DTypeLike | None = None
    ) -> Objective:
        """Return this term plus a regulariser: exact, or for iterates of `dtype`."""
        g = self.domain.converted(self.f, dtype or self.dtype)
        objective = Objective(g=g, bound=bound, regulariser=regulariser)
        if not self.plain:
            objective.term = self.term
            # Rounded outwards, so that `admissible` can put a value exactly on a bound.
            objective.parameters = rounded_outwards((self.low, self.high), dtype)
            if self.bounds.ndim > 1:
                objective.lower, objective.upper = rounded_outwards(self.bounds, dtype)
        if self.c is not None:
            objective.data_weight = _finite(self.c, dtype or self.c.dtype)
        return objective

    def admissible(self, u: np.ndarray) -> np.ndarray:
        """Return `u` as the answer can hold it, and within the bounds."""
        limits = None if self.plain else self._limits
        if self._holding_weight is not None:
            u = np.where(self.c is None or self.c > self._holding_weight, self.f, u)
        return self.stored(self.units.representable(u, self.dtype, limits))

    def stored(self, u: np.ndarray) -> np.ndarray:
        """Return `u` as the `storage` holds it."""
        if not self.storage.narrows(self.dtype):
            return u
        if self.plain and self.units == Units() and self.storage.holds(u.dtype):
            return u
        units = self.units

        def convert(part: np.ndarray) -> np.ndarray:
            kept = self.storage.kept(units.outward(part, self.dtype))
            return units.inward(kept.astype(np.float64) if units.offset else kept)

        return convert(u) if np.ndim(self.storage.scales) else elementwise(convert, u)

    @cached_property
    def least_weight(self) -> float:
        """The least of c."""
        return 1.0 if self.c is None else extremes(self.domain, self.c)[0]

    @cached_property
    def pinned(self) -> np.ndarray | None:
        """The cells whose weight is so great that it magnifies rounding, if there are any."""
        heavy = None if self.c is None else self.c > 100 * self.typical_weight
        return heavy if heavy is not None and self.domain.layout.max(heavy.any()) else None

    @cached_property
    def max_slope(self) -> float:
        """About the steepest slope of the term within the bulk's range."""
        return self.typical_weight * (self.width if self.quadratic else 1.0)

    @property
    def width(self) -> float:
        """The width of the bulk's range."""
        return self.bulk[1] - self.bulk[0]

    @cached_property
    def curvature(self) -> float:
        """About the term's second derivative, or 0 if it has flat parts."""
        if self.least_weight == 0 or not self.traits.curved:
            return 0.0
        level = 1.0 if self.quadratic else self.domain.means(self.winsorised()).mean()
        return self.typical_weight / (rounded(level) or 1.0)

    def spread(self, f: np.ndarray) -> float:
        """Return the mean distance of data from its mean, weighted as the term is."""
        means = self.domain.means
        deviation = f - means(f).astype(self.dtype)
        np.abs(deviation, out=deviation)
        if self.c is None:
            return means(deviation).mean()
        c = np.minimum(self.c, 16 * self.typical_weight)
        return means(c * deviation).mean() / means(c).mean()

    def scales(self, div_scale: float) -> tuple[float, float]:
        """Return an `Objective`'s convexity and softness, if div p gets as large as `div_scale`."""
        if self.quadratic and self.least_weight > self.typical_weight / 8:
            return self.least_weight, 1 / self.typical_weight
        domain = self.domain
        spread = min(self.spread(self.winsorised()), self.width) or self.width or 1.0
        if self.traits.least_at_data:  # another f need not be in the units of u
            # The spread says nothing of how far u must travel, and with one known cell it is 0.
            spread = max(spread, self._forced_distance / self.units.scale / 8)
        # However large the weight, p need only carry the fidelity's slope across the domain.
        width = domain.size ** (1 / len(domain.owned))
        softness = spread / (min(div_scale, self.max_slope * width / 4) or 1.0)
        return 0.0, rounded(min(softness, 1 / self.curvature) if self.curvature else softness)


def cell_weights(
    domain: Domain,
    f: np.ndarray,
    missing: np.ndarray | None,
    data_weight: float | np.ndarray | None,
) -> np.ndarray | None:
    """Return the weight of each value of `f`, which is zero where it is missing; None for 1."""
    if missing is None and data_weight is None:
        return None
    weights = 1.0 if data_weight is None else checked_weights(domain, data_weight, "data_weight")
    if missing is not None and not domain.layout.max(missing.any()):
        missing = None
    if missing is None and np.ndim(weights) == 0 and weights == 1:
        return None
    if missing is None and isinstance(weights, np.ndarray) and weights.shape == f.shape:
        c = np.ascontiguousarray(weights, np.float64)
    else:
        c = np.empty(f.shape, f.dtype if data_weight is None else np.float64)
        c[...] = weights
        if missing is not None:
            c *= missing == 0
    hidden = np.flatnonzero(domain.means(c) == 0)
    if len(hidden):
        where = "" if len(hidden) == len(c) else f" in channel {hidden[0]}"
        raise ValueError(f"no data is left{where}: every cell is missing or has a data_weight of 0")
    return c


def filled(domain: Domain, f: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return `f` with the middle of its channel's bulk wherever its weight `c` is zero."""
    known = c > 0
    if not domain.layout.max(not known.all()):
        return f
    with np.errstate(invalid="ignore"):
        fill = np.where(known, f, -np.inf)
        fill = fill.max(tuple(range(1, f.ndim)), keepdims=True, initial=-np.inf)
    # The greatest known value serves if the sample has none.
    fill = domain.layout.max(np.where(np.isnan(fill), np.inf, fill)).astype(f.dtype)
    for k in range(len(f)):
        values = sorted_sample(domain, f[k : k + 1], c[k : k + 1])
        if len(values):
            first, last = bulk_of(values, (float(values[0]), float(values[-1])))
            fill[k] = first / 2 + last / 2
    return np.where(known, f, fill)


def _nearest(span: Range, dtype: np.dtype) -> Range:
    """Return both ends of `span` rounded to `dtype`."""
    low, high = np.array(span, dtype).tolist()
    return low, high


def _finite(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    return elementwise(lambda part: np.minimum(part, 1e30).astype(dtype), values)


def _check_counts(domain: Domain, f: np.ndarray, low: float, upper: np.ndarray) -> None:
    if low < 0:
        raise ValueError(f"Poisson data are counts and cannot be negative, but one is {low:g}")
    ceiling = np.min(upper, initial=np.inf)
    if domain.layout.max(ceiling < 0 or (ceiling == 0 and np.any((upper == 0) & (f > 0)))):
        least = -domain.layout.max(-ceiling)
        raise ValueError(
            f"where there are counts, the Poisson fidelity needs a boundary value or an "
            f"upper bound above 0, not {least:g}"
        )
