"""A model whose fidelity compares A u with the data: deblurring and its kin."""

import math
from copy import copy
from dataclasses import replace
from functools import cache, cached_property
from typing import Self, cast

import numpy as np
from numpy.typing import DTypeLike

from ...domain import GridDomain, Objective
from ...domain.objective import Index
from ...fidelities import term_of
from ...fidelities.term import BuiltInTerm
from ...parallel.petsc import event
from ..bounds import UNBOUNDED, CellBounds, checked_bounds, rounded_inwards
from ..certificate import Certificate
from ..checks import extremes
from ..model import Model
from ..outliers import Range
from ..pieces import slabs
from ..problem import Problem
from ..separable import SeparableModel
from .constants import Constants
from .dual import Dual, feasible
from .estimates import Estimates
from .terms import ComplexDistances, DataSpaceTerm, ratio


def checked_term(problem: Problem) -> BuiltInTerm:
    """Return the fidelity's term, or refuse a problem that does not go with an operator."""
    if not isinstance(problem.domain, GridDomain):
        raise ValueError(
            "deblurring needs a grid of pixels, as PixelMesh makes, and DG0 without bcs"
        )
    if problem.regulariser.smoothing:
        raise ValueError("deblurring does not take a smoothing")
    phi = term_of(problem.fidelity)
    if not isinstance(phi, BuiltInTerm):
        name = problem.fidelity.__name__
        raise ValueError(f"an operator takes L2, L1 or Poisson, not {name}")
    if isinstance(problem.bounds, CellBounds):
        raise ValueError("an operator takes two numbers as bounds")
    return phi


class InverseModel(Model):
    """Minimise ∫ c phi(A u, f) + weight TV(u), with the phi of L2, L1 or Poisson.

    No box is known to hold the minimiser, so a field p alone proves nothing. A method replaces
    `dual` by its latest multipliers, and `certify` makes them feasible.

    Parameters
    ----------
    problem
        A problem with an operator, on a grid.

    Attributes
    ----------
    A, gram, constants
        The operator, a diagonal bound on A A*, and what A makes of the constants.
    target, term
        What A u is compared with, in `units`, and the fidelity for a type of iterates.
    limits, box
        The two bounds, in `units`; and the same, or None if both are infinite.
    estimates
        The first guess and the scales.
    quadratic
        Whether phi is half the square.
    zero
        The dual point 0, which is feasible and takes no memory.
    """

    domain: GridDomain

    def __init__(self, problem: Problem) -> None:
        phi = checked_term(problem)
        # The bounds are on u, and say nothing of A u.
        super().__init__(replace(problem, bounds=UNBOUNDED))
        self._given = problem
        self.quadratic = self.data.quadratic
        self._require_positive_weight()
        paired_data = problem.paired if problem.data_domain is None else problem.paired_data
        ones = self._take_operator(problem, paired_data)
        self._take_data(phi, ones, paired_data)
        self._take_bounds(cast(Range, problem.bounds), ones)
        self.estimates = Estimates(self.data, self.target, self.constants, self.gram)
        shapes = (self._cells.space.cell_shape, self.domain.space.face_shape)
        q, p = (np.broadcast_to(0.0, shape) for shape in shapes)
        self.zero = self.dual = Dual(q, None, p)

    @property
    def _cells(self) -> GridDomain:
        """The cells of the data."""
        return cast(GridDomain, self.data.domain)

    def _require_positive_weight(self) -> None:
        space = self.domain.space
        inner = self.regulariser.on_groups(space, np.ones(space.shape)) > 0
        if self.domain.layout.max(np.any((self.weight <= 0) & inner)):
            raise ValueError("an operator needs a positive weight everywhere, or it is ill-posed")

    def _take_operator(self, problem: Problem, paired_data: bool) -> np.ndarray:
        """Lay the operator out on the ranks, and return its image of the constant 1."""
        assert problem.operator is not None
        cells = self._cells
        self.A = problem.operator.on(self.domain, cells, (self.paired, paired_data))
        self.proves = not self.A.approximate
        self.gram = self.A.gram()
        if not cells.layout.max(np.max(self.gram)) > 0:
            raise ValueError("the operator is zero")
        return self.A.of_one()

    def _take_data(self, phi: BuiltInTerm, ones: np.ndarray, paired_data: bool) -> None:
        """Set what A u is compared with, and how. `ones` is A 1."""
        data = self.data
        cells = self._cells
        target = self.f
        if self.units.offset:
            target = self.f + self.units.offset / self.units.scale * (1 - ones)
        self.target = target
        c = 1.0 if data.c is None else data.c
        kind = ComplexDistances if paired_data and phi.traits.polyhedral else DataSpaceTerm
        self.term = cache(lambda dtype: kind(cells, phi, target.astype(dtype, copy=False), c))
        norm = math.sqrt(cells.layout.max(np.max(self.gram)))
        self.constants = Constants(self.A, ones, self.term(np.float64).c, norm)

    def _take_bounds(self, bounds: Range, ones: np.ndarray) -> None:
        """Set the bounds on u. With counts the lower one is at least 0."""
        ends = checked_bounds(bounds)
        if self.data.traits.nonnegative:
            ends = checked_bounds((max(ends[0], 0.0), ends[1]))
            self._require_bright(ones)
        self._limits = rounded_inwards(ends, self.dtype)
        self.limits = self.units.inward_range(ends)
        self.box = self.limits if np.isfinite(self.limits).any() else None

    def _require_bright(self, ones: np.ndarray) -> None:
        """Refuse an operator under which no positive constant has a finite Poisson energy."""
        layout = self._cells.layout
        c = 1.0 if self.data.c is None else self.data.c
        if layout.max(np.any((ones <= 0) & (c * self.f > 0))):
            raise ValueError("the Poisson fidelity needs A 1 > 0 wherever there are counts")
        if layout.max(np.any((ones < -1e-9 * ones.max()) & (c > 0))):
            raise ValueError(
                "the operator's negative entries make A 1 negative, which the Poisson "
                "fidelity does not allow"
            )

    @property
    def features(self) -> frozenset[str]:
        """Those of the total variation and the domain, and the operator."""
        return super().features | {"operator"}

    def scaled(self, factor: float) -> Self:
        """Return the model with `factor` times the weight. The two share all else."""
        other = copy(self)
        other._given = self._given.scaled(factor)
        other.given_weight = factor * self.given_weight
        other.weight = factor * self.weight
        other._bounds = {}
        other.dual = self.zero
        return other

    def denoising(self, g: np.ndarray, tau: float = 1.0) -> SeparableModel:
        """Return the ROF model whose minimiser is the proximal point of tau weight TV at `g`."""
        given = self._given
        rof = Problem(
            self.domain,
            g,
            given.weight,
            given.regulariser,
            group_weights=given.group_weights,
            paired=self.paired,
        )
        return SeparableModel(rof.scaled(tau / self.units.dual))

    def objective(self, dtype: DTypeLike) -> Objective:
        """Return an ROF problem with this model's total variation. Its data is a read-only 0."""
        g = np.broadcast_to(np.zeros((), dtype), self.domain.space.cell_shape)
        return Objective(g=g, bound=self.bound(dtype), regulariser=self.regulariser)

    def suits_single_precision(self) -> bool:
        """Tell whether float32 holds the data, the operator's gain, and an offset left in u."""
        estimates = self.estimates
        if np.abs(estimates.level).max() > 64 * estimates.spread:
            return False
        # A tiny weight takes long steps, which magnify the rounding of the data.
        if self.div_scale < 1e-4 * estimates.curvature * estimates.gain**2 * estimates.spread:
            return False
        modest = 0.1 < estimates.gain < 10 if self.units.offset else 1e-6 < estimates.gain < 1e6
        weight = self.given_weight / self.units.dual
        return modest and self.low < self.high and 1e-12 < weight < 1e12

    def default_start(self) -> np.ndarray:
        """Return the data divided by the gain if it is an image, and otherwise a rough fit."""
        return self.estimates.start()

    @property
    def dual(self) -> Dual:
        """A dual point, which the nearer it is to feasible gives the better bound."""
        return self._dual

    @dual.setter
    def dual(self, dual: Dual) -> None:
        self._dual = dual
        self._is_feasible = dual is self.zero

    def multipliers(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        """Return q and s of the latest certificate, in the caller's units."""
        if self.dual is self.zero:
            return None
        q, s, _ = self.dual
        if self.units.dual == 1:
            return q, s
        return q * self.units.dual, s if s is None else s * self.units.dual

    def resume(
        self, multipliers: tuple[np.ndarray, np.ndarray | None] | None, p: np.ndarray
    ) -> None:
        """Start from the `multipliers` and the p of an earlier solve, if they fit."""
        fits = multipliers is not None and multipliers[0].shape == self.f.shape
        if self.domain.layout.max(not fits) or multipliers is None:
            return
        q, s = multipliers
        if s is not None and self.box is not None:
            # Without a bound on one side, s cannot have that side's sign.
            low, high = np.where(np.isfinite(self.limits), (-np.inf, np.inf), 0)
            s = np.clip(s / self.units.dual, low, high)
        else:
            s = None
        p = np.divide(p, self.units.dual, dtype=np.float64)
        self.project(p)
        self.dual = Dual(q / self.units.dual, s, p)

    def certify(self, u: np.ndarray, p: np.ndarray) -> Certificate:
        """Return the certificate of `u`, as the answer can hold it, against `dual` in place of `p`.

        Since A* q + s = div p, the gap is a sum of terms that are each at least zero.
        """
        domain = self.domain
        with event("Gap"):
            if self.proves and domain.layout.max(not self._is_feasible):
                term = self.term(np.float64)
                bound = self.bound(np.float64)
                self._dual = feasible(self.dual, self.constants, term, self.regulariser, bound)
                self._is_feasible = True
            q, s, p = self.dual
            if self.dual is self.zero:
                p = np.zeros(p.shape, np.float32)
            u, z = self._admissible(u)
            domain.exchange(u)
            sums = self._fidelity_sums(u, z, 0.0 if self.dual is self.zero else q)
            del z
            sums += self._variation_sums(u, s, p)
            if self.A.rounding:
                sums[1::2] += self._rounding(u, q)
            if not self.proves and self.dual is not self.zero:
                sums[1::2] = np.maximum(sums[1::2], sums[::2] * self._infeasibility())
            sums = domain.layout.sum(sums) * domain.volume / domain.size
        return Certificate(u, p, *np.maximum(sums, 0.0).tolist())

    def _infeasibility(self) -> float:
        """Return the size of A* q + s - div p, over the size that the weight allows div p."""
        q, s, p = self.dual
        residual = self.A.adjoint(q) - self.domain.space.div(p)
        if s is not None:
            residual += s
        return math.sqrt(self.domain.means(residual**2).mean()) / self.div_scale

    def _fidelity_sums(self, u: np.ndarray, z: np.ndarray, q: np.ndarray | float) -> np.ndarray:
        """Return the fidelity's part of `_sums`, for z = A u."""
        term = self.term(np.float64)
        if self._fits(u, z):
            # A constant that fits the data has energy 0, which the rounding of A would hide.
            z[...] = term.f
        elif self.data.traits.nonnegative:
            # Rounding can take z just below 0 where nothing was counted.
            np.maximum(z, 0, out=z, where=z >= -1e-9 * max(z.max(), -z.min()))
        return self._sums(*(field[:, *self._cells.owned] for field in term.measure(z, q)))

    def _variation_sums(self, u: np.ndarray, s: np.ndarray | None, p: np.ndarray) -> np.ndarray:
        """Return the part of the total variation and of the bounds."""
        domain = self.domain
        space = domain.space
        low, high = self.limits

        def slackness(at: Index) -> np.ndarray:
            assert s is not None
            x = u[at].astype(np.float64)
            return s[at] * (np.where(s[at] > 0, high, np.where(s[at] < 0, low, x)) - x)

        if self.data.outliers:
            # The bulk needs each cell's terms, and the kernel gives only their sums.
            own = (slice(None), *domain.owned)
            gradient = space.grad(u.astype(np.float64))
            values = self.regulariser.value(gradient, self.weight)[:, *own].sum(axis=(0, 1))
            gradient *= p
            errors = values - gradient[:, *own].sum(axis=(0, 1))
            if s is not None:
                errors += slackness(own).sum(axis=0)
            return self._sums(values[np.newaxis], errors[np.newaxis])
        no_cells = (slice(0, 0),) * len(space.shape)
        faces = Objective(g=u, bound=self.weight, regulariser=self.regulariser, free=no_cells)
        energy, error, _ = space.measure(faces, u, p, domain.owned, domain.team) / space.cell_masses
        if s is not None:
            error += sum(slackness(at).sum() for at in slabs(domain))
        return np.array([energy, error, energy, error])

    def _held(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `u` as the answer can hold it, and A times that in float64."""
        # Clipping makes a copy in the answer's precision, which most iterates can do without.
        limits: np.ndarray | None = self._limits
        if self.box is None or (not self.units.converts and self._is_within_bounds(u)):
            limits = None
        u = self.data.stored(self.units.representable(u, self.dtype, limits))
        return u, self.A(u.astype(np.float64, copy=False))

    def _is_within_bounds(self, u: np.ndarray) -> bool:
        least, greatest = self.extremes(u)
        low, high = self._limits.tolist()
        return low <= least and greatest <= high

    def _admissible(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `_held` of a point near `u` that has a finite energy."""
        u, z = self._held(u)
        if self.data.traits.nonnegative:
            return self._brightened(u, z)
        if self.quadratic and self.constants.some_weak and self.box is None:
            # Steps barely move a constant that A weakens, and it has no total variation.
            return self._held(u + self.constants.field(self.constants.fit(self.target - z)))
        return u, z

    def _brightened(self, u: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move u towards a constant until z = A u is not negative, and positive under counts."""
        term = self.term(np.float64)
        cells = self.data.domain
        share = 0.0
        lit = u
        while share < 1:
            least = np.where(term.f > 0, 1e-9 * term.f, -1e-10 * np.abs(z).max(initial=0))
            dark = (z < least) & (term.c > 0)
            if not cells.layout.max(dark[(..., *cells.owned)].any()):
                break
            level, bright = self._positive_constant
            wanted = np.where(dark, 1e-4 * term.f - z, 0)
            needed = extremes(cells, ratio(wanted, np.maximum(bright - z, wanted)))[1]
            # Doubling outgrows the rounding of u, which can undo a small share.
            share = min(2 * share + 1.01 * needed, 1.0)
            lit, z = self._held(u + share * (level - u))
        return lit, z

    @cached_property
    def _positive_constant(self) -> tuple[float, np.ndarray]:
        """A positive constant within the bounds, and A times that."""
        low, high = self.limits
        level = float(np.clip(self.domain.means(self.default_start()).mean(), low, high))
        return level, level * self.constants.ones

    def _sums(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the energy and the error of some cells, and those of the bulk."""
        sums = [values.sum(), errors.sum()]
        if not self.data.outliers:
            return np.array(sums + sums)
        # No cell counts for more than a jump across the whole bulk would.
        cap = self.data.width * (self.data.max_slope + self.div_scale / self.estimates.gain)
        shares = cap / np.maximum(values.sum(axis=0), cap)
        return np.array(sums + [(shares * term).sum() for term in (values, errors)])

    def _rounding(self, u: np.ndarray, q: np.ndarray) -> float:
        """Return 16 standard deviations of what the operator's rounding adds to <A u, q>."""
        sizes = math.sqrt(np.max(self.gram) * self.domain.dot(u, u) * self._cells.dot(q, q))
        return 16 * self.A.rounding * sizes / math.sqrt(min(u.size, q.size))

    def _fits(self, u: np.ndarray, z: np.ndarray) -> bool:
        """Tell whether `u` is constant, and `z` is the data but for rounding in float64."""
        ends = [self.extremes(channel[None]) for channel in u]
        if not all(low == high for low, high in ends):
            return False
        size = np.abs(np.add(ends, self.units.offset / self.units.scale)).max() * np.sqrt(self.gram)
        term = self.term(np.float64)
        return extremes(self.data.domain, 4e-15 * size - np.abs(z - term.f) * (term.c > 0))[0] >= 0
