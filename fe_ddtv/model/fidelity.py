"""The data terms, as users name them."""

import zlib
from math import inf, log, sqrt
from pathlib import Path
from typing import Any, ClassVar

from ..kernels.fidelity import Term, term_from_conjugate, term_from_maximiser
from ..options.parsing import chosen


class Fidelity:
    """A data term ∫ data_weight phi(u, f), in which phi is convex in u.

    To add one, derive a class with the static methods `value`, `prox` and `conjugate`, in the
    Python that numba compiles. Pass the class as ``fidelity=`` on arrays, or an instance to
    `TVProblem`. Data weights, missing cells and bounds then work as for the built-in ones.

    Parameters
    ----------
    f
        The data: a Function or a UFL expression. If u is in DG0, so must every Function argument
        be, and an expression is evaluated at the centre of each cell. A solver reads all arguments
        anew at each solve.
    missing
        A Function, expression or condition that is not zero where the data is to be ignored.
    data_weight
        A number, a Function or an expression, not negative, that multiplies the fidelity.
    bounds
        The least and the greatest value that u may take. Either may be None, a number, a Function
        or an expression.
    kernel, boundary
        A blur of u, as for `deblur`, with which the built-in ones deblur f. The kernel's axes are
        those of `to_array`.

    Attributes
    ----------
    default_weight
        The weight of the total variation if none is given. Those of `L2` and `ChanVese` are for
        data from 0 to 1, and follow the range of other data.
    """

    default_weight: ClassVar[float] = 0.1

    def __init__(
        self,
        f: Any,
        *,
        missing: Any = None,
        data_weight: Any = None,
        bounds: tuple[Any, Any] | None = None,
        kernel: Any = None,
        boundary: str = "reflect",
    ) -> None:
        self.f, self.missing, self.data_weight, self.bounds = f, missing, data_weight, bounds
        self.kernel, self.boundary = kernel, boundary

    @staticmethod
    def value(u: float, f: float) -> float:
        """Return phi(u, f), or ``math.inf`` outside its domain."""
        raise NotImplementedError

    @staticmethod
    def prox(v: float, tau: float, f: float) -> float:
        """Return the u that minimises phi(u, f) + (u - v)² / (2 tau)."""
        raise NotImplementedError

    @staticmethod
    def conjugate(z: float, f: float) -> float:
        """Return the supremum over u of z u - phi(u, f), which may be ``math.inf``."""
        raise NotImplementedError


# The built-in fidelities are written as a user's is, with literals of the type of v so that float32
# stays float32. Two more functions give a gap that does not cancel when f is far from u:
# `_increase(y, u, f)` is phi(u, f) - phi(y, f), and `_maximiser(z, f, c)` maximises z u - c phi.


class L2(Fidelity):
    """The fidelity ½ ∫ (u - f)², for Gaussian noise. The arguments are those of `Fidelity`."""

    @staticmethod
    def value(u: float, f: float) -> float:
        """Return ½ (u - f)²."""
        return 0.5 * (u - f) * (u - f)

    @staticmethod
    def prox(v: float, tau: float, f: float) -> float:
        """Return the mean of v and f, with the weights 1 and tau."""
        return f + (v - f) / (type(v)(1) + tau)

    @staticmethod
    def conjugate(z: float, f: float) -> float:
        """Return z f + ½ z²."""
        return z * (0.5 * z + f)

    @staticmethod
    def _increase(y: float, u: float, f: float) -> float:
        return 0.5 * (u - y) * ((u - f) + (y - f))

    @staticmethod
    def _maximiser(z: float, f: float, c: float) -> float:
        return f + z / c if z else f


class L1(Fidelity):
    """The fidelity ∫ abs(u - f), for impulse noise. The arguments are those of `Fidelity`."""

    default_weight = 0.6

    @staticmethod
    def value(u: float, f: float) -> float:
        """Return abs(u - f)."""
        return abs(u - f)

    @staticmethod
    def prox(v: float, tau: float, f: float) -> float:
        """Return the point within tau of v that is nearest to f."""
        nearest = f if f > v - tau else v - tau
        return nearest if nearest < v + tau else v + tau

    @staticmethod
    def conjugate(z: float, f: float) -> float:
        """Return z f if abs(z) <= 1, and otherwise infinity."""
        return z * f if abs(z) <= 1 else inf

    @staticmethod
    def _increase(y: float, u: float, f: float) -> float:
        low, high = (u, y) if u < y else (y, u)
        f = low if f < low else high if f > high else f
        return abs(u - f) - abs(y - f)

    @staticmethod
    def _maximiser(z: float, f: float, c: float) -> float:
        return f if abs(z) <= c else z * inf


class Poisson(Fidelity):
    """The fidelity ∫ u - f + f log(f / u), for counts. The arguments are those of `Fidelity`."""

    default_weight = 0.25

    @staticmethod
    def value(u: float, f: float) -> float:
        """Return u - f + f log(f / u)."""
        if f > 0:
            return u - f + f * log(f / u) if u > 0 else inf
        return u if u >= 0 else inf

    @staticmethod
    def prox(v: float, tau: float, f: float) -> float:
        """Return the positive root of u² - (v - tau) u - tau f."""
        b = (v - tau) / type(v)(2)
        far = abs(b) + sqrt(b * b + tau * f)
        return far if b >= 0 else tau * f / far  # the form that does not cancel

    @staticmethod
    def conjugate(z: float, f: float) -> float:
        """Return -f log(1 - z) if z < 1."""
        return -f * log(1 - z) if z < 1 else 0.0 if z == 1 and f == 0 else inf

    @staticmethod
    def _increase(y: float, u: float, f: float) -> float:
        return u - y + f * log(y / u) if f > 0 else u - y

    @staticmethod
    def _maximiser(z: float, f: float, c: float) -> float:
        return c * f / (c - z) if z < c else inf


class ChanVese(Fidelity):
    """The fidelity ∫ u (f - c₁)² + (1 - u) (f - c₀)² with 0 ≤ u ≤ 1, which segments f.

    u is a scalar also if f is a vector. The solver's result has `mask` and `means`.

    Parameters
    ----------
    f, missing, data_weight
        As for `Fidelity`.
    means
        The values c₀ and c₁ of the two phases. By default they are estimated.
    """

    default_weight = 0.05

    def __init__(
        self, f: Any, means: Any = None, *, missing: Any = None, data_weight: Any = None
    ) -> None:
        super().__init__(f, missing=missing, data_weight=data_weight)
        self.means = means


class Misfit(Fidelity):
    """Any differentiable data term J(u), such as one that solves a PDE.

    The solver starts from the values that u has, and finds its own steps. J need not be convex, so
    the result has a `residual` and no gap.

    Parameters
    ----------
    J
        A ``ReducedFunctional`` of ``firedrake.adjoint``, with one control in the space of u.
    bounds
        As for `Fidelity`. J is never evaluated beyond them.
    """

    def __init__(self, J: Any, *, bounds: tuple[Any, Any] | None = None) -> None:
        super().__init__(None, bounds=bounds)
        self.J = J


NAMED: dict[str, Any] = {"l2": L2, "l1": L1, "poisson": Poisson}
_FUNCTIONS = ("value", "prox", "conjugate")
# Keeps the cached kernels of another version of this file from being used.
_VERSION = f"_{zlib.crc32(Path(__file__).read_bytes()):x}"


def compiled(kind: type[Fidelity]) -> tuple[Any, Term]:
    """Return the built-in fidelity whose functions `kind` has, or None, and its compiled form."""
    for name, base in NAMED.items():
        if all(getattr(kind, function) is getattr(base, function) for function in _FUNCTIONS):
            name += _VERSION
            return base, term_from_maximiser(
                name, base.value, base.prox, base._increase, base._maximiser
            )
    if absent := [name for name in _FUNCTIONS if getattr(kind, name) is getattr(Fidelity, name)]:
        raise TypeError(f"the fidelity {kind.__name__} must define {' and '.join(absent)}")
    return None, term_from_conjugate(kind.value, kind.prox, kind.conjugate)


def fidelity_class(fidelity: str | type[Fidelity]) -> type[Fidelity]:
    """Return the class that a value of ``fidelity=`` stands for."""
    if isinstance(fidelity, str):
        return chosen("fidelity", fidelity, NAMED)
    if not isinstance(fidelity, type) or not issubclass(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be one of {', '.join(NAMED)} or a subclass of Fidelity, "
            f"not {fidelity!r}"
        )
    if issubclass(fidelity, ChanVese):
        raise ValueError("to segment an array use fe_ddtv.segment")
    if issubclass(fidelity, Misfit):
        raise ValueError("a Misfit needs a TVProblem")
    return fidelity
