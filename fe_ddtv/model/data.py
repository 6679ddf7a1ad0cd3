"""A separable fidelity on a rank's cells: its data and weights, and a box around the answer."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Domain
from ..fidelities import L2, Fidelity, term_of
from ..parallel import collective
from .bounds import CellBounds, bound_ranges, rounded_inwards, rounded_outwards, within
from .checks import checked_weights, extremes, finite_range
from .outliers import Range, bulk_of, capped_mean, fences, sorted_sample
from .storage import EXACT, Storage
from .units import Units, rounded
from .user_fidelity import check_consistent, enclosure


class DataTerm:
    """The term ∫ c phi(u, f) with u within bounds.

    Clipping u to an interval that holds each cell's own minimiser raises neither this term nor the
    total variation. So u may be confined to that box, on which the conjugate of any phi is finite.
    On a space that is not `monotone` the box has wide margins, and proves nothing.

    Parameters
    ----------
    domain, f
        As for `Model`.
    fidelity, missing, data_weight, bounds
        A class of `Fidelity` and its arguments, with cell fields, of one channel or of all, in
        place of Functions.
    div_scale
        About how large div p gets, in the caller's units.
    anchors
        The range of the boundary values, if there are any.
    image
        Whether f is like u. Otherwise it has neither outliers nor an offset that u shares.
    storage
        How the caller keeps u.

    Attributes
    ----------
    f, c, low, high
        The data with its missing values filled in, the data weight (a cell field, or None for 1),
        and the box; all in `units`.
    given_bounds, bounds
        Two numbers or two cell fields, in the caller's units and in `units`.
    outliers, bulk
        Whether some data lies far from the rest, and the part of the box that holds the rest.
    typical_weight
        About the mean of c.
    term, traits, quadratic
        The functions of phi, what may be assumed of it, and whether it is half the square.
    plain
        Whether the term is ½ ∫ (u - f)² and nothing else.
    """

    def __init__(
        self,
        domain: Domain,
        f: np.ndarray,
        fidelity: type[Fidelity] = L2,
        missing: np.ndarray | None = None,
        data_weight: Any = None,
        bounds: Any = None,
        div_scale: float = 0.0,
        anchors: Range = (math.inf, -math.inf),
        image: bool = True,
        storage: Storage = EXACT,
    ) -> None:
        self.storage = storage
        self.domain = domain
        self.dtype = f.dtype
        self.term = term_of(fidelity)
        self.traits = self.term.traits
        self.quadratic = self.traits.quadratic
        ranges, c = bound_ranges(domain, bounds), cell_weights(domain, f, missing, data_weight)
        varying, monotone = isinstance(bounds, CellBounds), domain.space.monotone
        bounds = np.array(bounds if varying else (ranges[0][0], ranges[1][0]))
        free = not varying and bool(np.isinf(bounds).all())
        self.plain = self.quadratic and c is None and free and monotone
        f = f if c is None else filled(domain, f, c)
        low, high = span = finite_range(domain, f, masked=c is not None)
        if self.traits.nonnegative:
            _check_counts(domain, f, low, bounds[1])
            bounds[0] = np.maximum(bounds[0], 0)
            ranges = (max(ranges[0][0], 0.0), max(ranges[0][1], 0.0)), ranges[1]
        first, last = bulk_of(sorted_sample(domain, f, c), span)
        # Beyond this a data weight only pins its cell to the data.
        pinning = 30 * div_scale / (((last - first) / 4 or 1.0) if self.quadratic else 1.0)
        weight = 1.0 if c is None else capped_mean(domain, c, pinning)
        # The total variation moves values this far, so a smaller distance makes no outlier.
        usual = fences((first, last), span, div_scale / weight if self.quadratic else 0.0)
        usual = usual if image else span
        self.outliers = usual != span
        if not self.traits.least_at_data:
            with collective(domain.layout.comm):
                trials = np.clip(f.flat[:: f.size // 7 + 1], *usual)
                check_consistent(fidelity, trials, usual[1] - usual[0] or 1.0)
        box = self._box(f, span, ranges, anchors)
        bulk = self._box(np.clip(f, *usual), usual, ranges, anchors) if self.outliers else box
        # An offset would round the outliers.
        shifts = (
            image
            and self.traits.translates
            and low <= box[0]
            and box[1] <= high
            and not self.outliers
        )
        if not monotone:
            box, bulk = _widened(box, 4, ranges), _widened(bulk, 0.5, ranges)
        if image and storage.narrows(f.dtype):
            storage.require_range(box)
        bulk = np.clip(bulk, *box)
        envelope = rounded_inwards((ranges[0][0], ranges[1][1]), f.dtype)
        limits = np.clip(np.array(box, f.dtype), *envelope)
        self._limits = np.clip(bounds, *limits) if varying else limits

        self.units, heaviest = Units(), 1.0
        if self.traits.least_at_data:
            units = Units.of(min(usual[0], bulk[0]), max(usual[1], bulk[1]), shifts)
            if max(-low, high) / units.scale > float(np.finfo(f.dtype).max):
                units = Units()
            heaviest = Units.of(0.0, weight).scale
            self.units = units._replace(dual=(units.scale if self.quadratic else 1.0) * heaviest)
        self.f, self.c = self.units.inward(f), c if c is None or heaviest == 1 else c / heaviest
        self.typical_weight = rounded(weight / heaviest)
        self.low, self.high = self.units.inward(np.array(box)).tolist()
        # No solve can close the gap between a bound and the nearest value of the answer's type.
        bulk = np.clip(np.array(bulk, f.dtype), *limits).astype(np.float64)
        self.bulk: Range = tuple(self.units.inward(bulk).tolist())
        self.usual: Range = tuple(self.units.inward(np.array(usual)).tolist())
        self.given_bounds, self.bounds = bounds, self.units.inward(bounds)

    def _box(self, f: np.ndarray, span: Range, ranges: tuple[Range, Range], anchors: Range) -> Any:
        """Return an interval that holds the `anchors`, and each cell's own minimiser for `f`."""
        if not self.traits.least_at_data:
            span = enclosure(self.term, self.domain, f.ravel(), span, (ranges[0][0], ranges[1][1]))
        return within((min(span[0], anchors[0]), max(span[1], anchors[1])), *ranges)

    def winsorised(self) -> np.ndarray:
        """Return the data with its outliers moved to the edge of the bulk."""
        return np.clip(self.f, *self.usual) if self.outliers else self.f

    def fields(self, dtype: DTypeLike | None = None) -> dict[str, Any]:
        """Return this term's part of an `Objective`: exact, or for iterates of `dtype`."""
        fields: dict[str, Any] = {"g": self.domain.converted(self.f, dtype or self.dtype)}
        if not self.plain:
            fields["term"] = self.term
            # Rounded outwards, so that `admissible` can put a value exactly on a bound.
            fields["parameters"] = rounded_outwards((self.low, self.high), dtype)
            if self.bounds.ndim > 1:
                fields["lower"], fields["upper"] = rounded_outwards(self.bounds, dtype)
        if self.c is not None:
            fields["data_weight"] = _finite(self.c, dtype or self.c.dtype)
        return fields

    def admissible(self, u: np.ndarray) -> np.ndarray:
        """Return `u` as the answer can hold it, and within the bounds."""
        limits = None if self.plain else self._limits
        return self.stored(self.units.representable(u, self.dtype, limits))

    def stored(self, u: np.ndarray) -> np.ndarray:
        """Return `u` as the `storage` holds it."""
        if not self.storage.narrows(self.dtype):
            return u
        if self.plain and self.units == Units() and self.storage.holds(u.dtype):
            return u
        units = self.units
        kept = self.storage.kept(units.outward(u, self.dtype))
        return units.inward(kept.astype(np.float64) if units.offset else kept)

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
        deviation = np.abs(f - means(f).astype(self.dtype))
        if self.c is None:
            return means(deviation).mean()
        c = np.minimum(self.c, 16 * self.typical_weight)
        return means(c * deviation).mean() / means(c).mean()

    def scales(self, div_scale: float) -> tuple[float, float]:
        """Return an `Objective`'s convexity and softness, if div p gets as large as `div_scale`."""
        if self.quadratic and self.least_weight > self.typical_weight / 8:
            return self.least_weight, 1 / self.typical_weight
        domain, spread = self.domain, self.spread(self.winsorised())
        spread = min(spread, self.width) or self.width or 1.0
        # However large the weight, p need only carry the fidelity's slope across the domain.
        width = domain.size ** (1 / len(domain.owned))
        softness = spread / (min(div_scale, self.max_slope * width / 4) or 1.0)
        return 0.0, rounded(min(softness, 1 / self.curvature) if self.curvature else softness)


def cell_weights(
    domain: Domain, f: np.ndarray, missing: np.ndarray | None, data_weight: Any
) -> np.ndarray | None:
    """Return the weight of each value of `f`, which is zero where it is missing; None for 1."""
    weights = 1.0 if data_weight is None else checked_weights(domain, data_weight, "data_weight")
    if missing is not None and not domain.layout.max(missing.any()):
        missing = None
    if missing is None and np.ndim(weights) == 0 and weights == 1:
        return None
    c = np.empty(f.shape, f.dtype if data_weight is None else np.float64)
    c[...] = weights if missing is None else weights * (missing == 0)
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
    for k, values in enumerate(sorted_sample(domain, f[[k]], c[[k]]) for k in range(len(f))):
        if len(values):
            fill[k] = sum(end / 2 for end in bulk_of(values, (float(values[0]), float(values[-1]))))
    return np.where(known, f, fill)


def _widened(box: Range, widths: float, ranges: tuple[Range, Range]) -> Range:
    margin = widths * (box[1] - box[0])
    return within((box[0] - margin, box[1] + margin), *ranges)


def _finite(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    return np.minimum(values, 1e30).astype(dtype)


def _check_counts(domain: Domain, f: np.ndarray, low: float, upper: Any) -> None:
    if low < 0:
        raise ValueError(f"Poisson data are counts and cannot be negative, but one is {low:g}")
    ceiling = np.min(upper, initial=np.inf)
    if domain.layout.max(ceiling < 0 or (ceiling == 0 and np.any((upper == 0) & (f > 0)))):
        least = -domain.layout.max(-ceiling)
        raise ValueError(
            f"where there are counts, the Poisson fidelity needs a boundary value or an "
            f"upper bound above 0, not {least:g}"
        )
