"""A model whose fidelity compares A u with the data: deblurring and its kin."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...domain import GridDomain, Objective
from ...parallel.petsc import event
from ..bounds import CellBounds, checked_bounds, rounded_inwards
from ..certificate import Certificate
from ..checks import is_field
from ..fidelity import L1, L2, Fidelity, compiled
from ..model import Model
from ..outliers import without_dots
from ..separable import SeparableModel
from ..units import rounded
from .operators import Operator
from .repair import Dual, DualConstraint


class InverseModel(Model):
    """Minimise ∫ c phi(A u - f) + weight TV(u), with phi half the square or the absolute value.

    No box is known to hold the minimiser, so a field p alone proves nothing. A method replaces
    `dual` by its latest multipliers, and `certify` makes them feasible.

    Parameters
    ----------
    operator
        A.
    domain, f, weight, tv, fidelity, missing, data_weight, bounds
        As for `Model`.

    Attributes
    ----------
    A, gram, ones
        The operator, a diagonal bound on A A*, and A 1.
    target, c, limits
        The data, its weight (a number or a cell field), and the two bounds, in `units`.
    blurred
        The data without its isolated outliers, which no blur makes. It gives the start and steps.
    quadratic
        Whether phi is half the square.
    gain
        The size of A 1: about how much larger f is than u.
    dual
        A dual point, which the nearer it is to feasible gives the better bound.
    """

    domain: GridDomain

    def __init__(
        self,
        operator: Operator,
        domain: GridDomain,
        f: np.ndarray,
        weight: Any,
        tv: str = "anisotropic",
        *,
        fidelity: type[Fidelity] = L2,
        missing: np.ndarray | None = None,
        data_weight: Any = None,
        bounds: Any = None,
    ) -> None:
        if compiled(fidelity)[0] not in (L2, L1):
            raise ValueError(f"deblurring takes the fidelity L2 or L1, not {fidelity.__name__}")
        super().__init__(
            domain, f, weight, tv, fidelity=fidelity, missing=missing, data_weight=data_weight
        )
        if (self.extremes(weight)[0] if is_field(weight) else self.given_weight) == 0:
            raise ValueError("deblurring needs a positive weight everywhere, or it is ill-posed")
        units, space = self.units, domain.space
        self.A, self.quadratic = operator.on(domain), self.data.quadratic
        self.c: Any = 1.0 if self.data.c is None else self.data.c.astype(np.float64)
        self.ones, self.gram = self.A(space.cells(values=1.0)), self.A.gram()
        domain.exchange(self.ones)
        seen = domain.means(self.c * self.ones**2) / (domain.means(self.c * self.gram) + 1e-300)
        if not seen.min() > 1e-24:
            raise ValueError("the operator removes constants, so the brightness of u is unknown")
        self.gain = rounded(math.sqrt(domain.means(self.ones**2).mean()))
        self.target = self.f + units.offset / units.scale * (1 - self.ones)
        self.blurred = without_dots(domain, self.f, self.data.usual)
        if isinstance(bounds, CellBounds):
            raise ValueError("deblurring takes two numbers as bounds")
        ends = checked_bounds(bounds)
        self._limits = rounded_inwards(ends, self.dtype)
        self.limits: list[float] = units.inward(np.array(ends)).tolist()
        self._cell_weight, self._tv = (weight if is_field(weight) else self.given_weight), tv
        self.dual = Dual(
            space.cells(), space.cells() if np.isfinite(ends).any() else None, space.faces()
        )
        self._checked = self.dual, self.dual.astype(np.float64)

    @property
    def constraint(self) -> DualConstraint:
        """What a dual point must satisfy."""
        return DualConstraint(self, self.A, self.c, self.ones, self.gram)

    @property
    def features(self) -> frozenset[str]:
        """Those of the total variation and the domain, and the operator."""
        return super().features | {"operator"}

    def denoising(self, g: np.ndarray, tau: float = 1.0) -> SeparableModel:
        """Return the ROF model whose minimiser is the proximal point of tau weight TV at `g`."""
        return SeparableModel(self.domain, g, self._cell_weight * (tau / self.units.dual), self._tv)

    def objective(self, dtype: DTypeLike) -> Objective:
        """Return an ROF problem with this model's total variation, and data yet to be set."""
        g = self.domain.space.cells(dtype)
        return Objective(g=g, bound=self.bound(dtype), isotropic=self.isotropic)

    def suits_single_precision(self) -> bool:
        """Tell whether float32 holds the data, the operator's gain, and an offset left in f."""
        modest = 0.1 < self.gain < 10 if self.units.offset else 1e-6 < self.gain < 1e6
        weight = self.given_weight / self.units.dual
        return modest and self.low < self.high and 1e-12 < weight < 1e12

    def default_start(self) -> np.ndarray:
        """Return the data divided by the gain."""
        means, shift = self.domain.means, self.units.offset / self.units.scale
        factor = (means(self.ones) / means(self.ones**2)).mean().item()
        return (self.blurred + shift) * factor - shift

    def spread(self) -> float:
        """Return about how far u lies from its mean, by which steps on u are scaled."""
        return rounded(self.data.spread(self.blurred) or self.data.width or 1.0) / self.gain

    def certify(self, u: np.ndarray, p: np.ndarray) -> Certificate:
        """Return the certificate of `u`, as the answer can hold it, against `dual` in place of `p`.

        Since A* q + s = div p, the gap is a sum of terms that are each at least zero.
        """
        domain, c = self.domain, self.c
        with event("Gap"):
            if domain.layout.max(self.dual is not self._checked[0]):
                self._checked = self.dual, self.constraint.feasible(self.dual)
            q, s, p = self._checked[1]
            u = self.units.representable(u, self.dtype, self._limits)
            x = u.astype(np.float64)
            z = self.A(x) - self.target
            domain.exchange(u)
            # A constant that fits the data has energy 0, which the rounding of A would hide.
            if self._fits(x, z):
                z[...] = 0
            if self.quadratic:
                misfit = c * z * z / 2
                error = np.square(c * z - q) / (2 * np.where(c > 0, c, 1.0))
            else:
                misfit = c * np.abs(z)
                error = misfit - q * z
            if s is not None:
                low, high = self.limits
                error += s * (np.where(s > 0, high, np.where(s < 0, low, x)) - x)
            gradient = domain.space.grad(x)
            variation = self.regulariser.value(gradient, self.weight)
            energies = self._per_cell(misfit, variation)
            errors = self._per_cell(error, variation, -p * gradient)
            shares: Any = 1.0
            if self.data.outliers:
                # No cell counts for more than a jump across the whole bulk would.
                cap = self.data.width * (self.data.max_slope + self.div_scale / self.gain)
                shares = cap / np.maximum(energies, cap)
            terms = (energies, errors, shares * energies, shares * errors)
            sums = domain.layout.sum([term.sum() for term in terms]) * domain.volume / domain.size
        return Certificate(u, p, *np.maximum(sums, 0.0).tolist())

    def _per_cell(self, *terms: np.ndarray) -> np.ndarray:
        """Add up, for each owned cell, its channels and its forward faces."""
        owned, shape = (..., *self.domain.owned), self.domain.space.shape
        return reduce(np.add, (term.reshape(-1, *shape)[owned].sum(axis=0) for term in terms))

    def _fits(self, u: np.ndarray, z: np.ndarray) -> bool:
        """Tell whether `u` is constant, and its residual `z` nothing but rounding in float64."""
        if not all(low == high for low, high in (self.extremes(channel[None]) for channel in u)):
            return False
        size = np.abs(u + self.units.offset / self.units.scale) * np.sqrt(self.gram)
        return self.extremes(4e-15 * size - np.abs(z) * (self.c > 0))[0] >= 0
