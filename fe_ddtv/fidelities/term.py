"""A fidelity as a solver uses it: c phi(u, f) with u in a box, on arrays or in a kernel.

On an interval, the proximal point and the point at which the conjugate is attained are those of the
whole line, clipped. So the conjugate is finite on any finite box.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from .base import BuiltIn, Fidelity, Traits
from .l1 import L1
from .l2 import L2
from .poisson import Poisson

#: The names that ``fidelity`` takes.
NAMED: dict[str, type[BuiltIn]] = {"l2": L2, "l1": L1, "poisson": Poisson}
#: The least and the greatest value of u: numbers, or a value for each cell.
Box = tuple[float | np.ndarray, float | np.ndarray]
Values = np.ndarray | float
_ARGUMENTS = {"value": 2, "prox": 3, "conjugate": 2}


class Bounds(NamedTuple):
    """The two ends of a box or None, and two cell fields that narrow it or None."""

    ends: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None

    def box(self) -> Box | None:
        """Return the part of the box that is nearest to each cell's own bounds."""
        if self.ends is None:
            return None
        low, high = self.ends.tolist()
        if self.lower is None or self.upper is None:
            return low, high
        return np.clip(self.lower, low, high), np.clip(self.upper, low, high)


class Term(ABC):
    """The functions of F(u) = c phi(u, f) in one cell, for its datum f and its data weight c."""

    @property
    def traits(self) -> Traits:
        """What a solver may assume of phi."""
        return Traits()

    @abstractmethod
    def prox(self, v: Values, tau: Values, f: Values) -> np.ndarray:
        """Return the proximal point of phi, for a step that may be 0."""

    @abstractmethod
    def measure(
        self, u: Values, z: Values, f: Values, c: Values, box: Box | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return F(u), and the gap F(u) + F*(z) - u z. Only plain L2 may be without a box."""

    def proximal(self, v: Values, tau: Values, f: Values, c: Values, box: Box | None) -> np.ndarray:
        """Return the u within the box that minimises F(u) + (u - v)² / (2 tau)."""
        u = self.prox(v, tau * c, f)
        return u if box is None else np.clip(u, *box)


@dataclass(frozen=True)
class BuiltInTerm(Term):
    """The term of L2, L1 or Poisson."""

    kind: type[BuiltIn]

    @property
    def traits(self) -> Traits:
        return self.kind._traits

    def prox(self, v: Values, tau: Values, f: Values) -> np.ndarray:
        return self.kind.prox(v, tau, f)

    def measure(
        self, u: Values, z: Values, f: Values, c: Values, box: Box | None
    ) -> tuple[np.ndarray, np.ndarray]:
        kind = self.kind
        if box is None:
            return c * kind.value(u, f), kind.value(c * (u - f), z) / c
        # Both alternatives of each choice are computed, also the one that divides by zero.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            y = np.clip(kind._maximiser(z, f, c), *box)
            energy = np.where(c > 0, c * kind.value(u, f), 0)
            return energy, np.where(c > 0, c * kind._increase(y, u, f), 0) - z * (u - y)

    def ascent(self, q: Values, z: Values, sigma: Values, f: Values, c: Values) -> np.ndarray:
        """Return the proximal point of sigma F* at q + sigma z."""
        return self.kind._ascent(q, z, sigma, f, c)

    def slopes(self, f: Values, c: Values) -> Box:
        """Return an interval on which F* is finite."""
        return self.kind._slopes(f, c)


@dataclass(frozen=True)
class OwnTerm(Term):
    """The term of a user's three functions."""

    value: Callable[[Values, Values], np.ndarray]
    unguarded_prox: Callable[[Values, Values, Values], np.ndarray]
    conjugate: Callable[[Values, Values], np.ndarray]

    def prox(self, v: Values, tau: Values, f: Values) -> np.ndarray:
        return np.where(tau > 0, self.unguarded_prox(v, np.where(tau > 0, tau, 1.0), f), v)

    def measure(
        self, u: Values, z: Values, f: Values, c: Values, box: Box | None
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = box or (-inf, inf)
        with np.errstate(invalid="ignore"):
            slope = z / np.where(c > 0, c, 1.0)
            here = self.value(u, f)
            best = self.conjugate(slope, f)
            # The conjugate is attained at an end if phi is still less steep there than the slope.
            at_an_end = (
                (best == inf)
                | (self.unguarded_prox(high + slope, 1.0, f) >= high)
                | (self.unguarded_prox(low + slope, 1.0, f) <= low)
            )
            below, above = ((here - self.value(end, f)) - slope * (u - end) for end in (low, high))
            gap = np.where(at_an_end, np.maximum(below, above), here + best - slope * u)
            without_data = np.maximum(z * (low - u), z * (high - u))
            return np.where(c > 0, c * here, 0), np.where(c > 0, c * gap, without_data)


#: The term of plain denoising.
QUADRATIC = BuiltInTerm(L2)


def term_of(kind: type[Fidelity]) -> Term:
    """Return the term of a class, which is a built-in one if it has all of that one's functions."""
    functions = {name: getattr(kind, name) for name in _ARGUMENTS}
    for base in NAMED.values():
        if all(function is getattr(base, name) for name, function in functions.items()):
            return BuiltInTerm(base)
    if absent := [name for name in functions if functions[name] is getattr(Fidelity, name)]:
        raise TypeError(f"the fidelity {kind.__name__} must define {' and '.join(absent)}")
    return OwnTerm(*(_callable(function, name) for name, function in functions.items()))


def _callable(function: Callable[..., float], name: str) -> Callable[..., np.ndarray]:
    """Return a function of numbers in a form that takes arrays and the values of a kernel."""
    from ..kernels.foreign import foreign

    if any(function is getattr(base, name) for base in NAMED.values()):
        return function
    return foreign(function, _ARGUMENTS[name])


def proximal_points(
    term: Term,
    v: Values,
    tau: Values,
    f: np.ndarray,
    c: Values | None,
    bounds: Bounds | None = None,
) -> np.ndarray:
    """Return `Term.proximal` of whole fields, in float64."""
    weights = 1.0 if c is None else np.asarray(c, np.float64)
    box = None if bounds is None else bounds.box()
    return term.proximal(np.asarray(v, np.float64), tau, np.asarray(f, np.float64), weights, box)
