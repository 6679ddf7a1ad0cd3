"""What a fidelity is, to a user and to the solver."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from ufl.core.expr import Expr

#: A number, a Function or a UFL expression.
type Coefficient = float | Expr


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
        f: Coefficient | None,
        *,
        missing: Coefficient | None = None,
        data_weight: Coefficient | None = None,
        bounds: tuple[Coefficient | None, Coefficient | None] | None = None,
        kernel: ArrayLike | None = None,
        boundary: str = "reflect",
    ) -> None:
        self.f = f
        self.missing = missing
        self.data_weight = data_weight
        self.bounds = bounds
        self.kernel = kernel
        self.boundary = boundary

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


class Traits(NamedTuple):
    """What a solver may assume of phi. Of a user's phi it assumes nothing.

    Attributes
    ----------
    least_at_data
        phi(f, f) is 0, and multiplying u and f by a number multiplies phi by a power of it.
    translates
        phi depends on u - f alone.
    quadratic
        phi is ½ (u - f)².
    polyhedral
        phi is piecewise linear in u.
    curved
        phi is strictly convex in u, and the mean of some data is its best fit.
    nonnegative
        u and f are not negative, and the curvature is about 1 / f.
    """

    least_at_data: bool = False
    translates: bool = False
    quadratic: bool = False
    polyhedral: bool = False
    curved: bool = False
    nonnegative: bool = False


class BuiltIn(Fidelity):
    """A fidelity whose functions run on numbers, on arrays, and on the values of a kernel.

    It also has the functions below, for the data weight c. They are private, so that they are no
    part of what a user's subclass must keep consistent.
    """

    _traits: ClassVar[Traits]

    @staticmethod
    def _increase(y: float, u: float, f: float) -> float:
        """Return phi(u, f) - phi(y, f), in a form that does not cancel when f is far from both."""
        raise NotImplementedError

    @staticmethod
    def _maximiser(z: float, f: float, c: float) -> float:
        """Return the u, perhaps infinite, that maximises z u - c phi(u, f)."""
        raise NotImplementedError

    @staticmethod
    def _ascent(q: float, z: float, sigma: float, f: float, c: float) -> float:
        """Return the proximal point of sigma (c phi)* at q + sigma z."""
        raise NotImplementedError

    @staticmethod
    def _slopes(f: float, c: float) -> tuple[float, float]:
        """Return an interval on which (c phi)* is finite."""
        raise NotImplementedError


def select(condition: bool, a: float, b: float) -> float:
    """Return ``np.where``, but of numbers as a number."""
    chosen = np.where(condition, a, b)
    return chosen[()] if isinstance(chosen, np.ndarray) else chosen
