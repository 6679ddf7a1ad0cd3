"""The data terms, as users name them."""

from __future__ import annotations

from typing import Any, ClassVar

from ..options.parsing import choice


class Fidelity:
    """A data term ∫ data_weight phi(u, f), in which phi is convex in u.

    To add one, derive a class with the static methods `value`, `prox` and `conjugate`, in the
    Python that numba compiles. Pass the class as ``fidelity=`` on arrays, or an instance to
    `TVProblem`. Data weights, missing cells and bounds then work as for the built-in ones.

    Parameters
    ----------
    f
        The data: a DG0 Function, or a UFL expression, which is evaluated at the centre of each
        cell. A solver reads it, and the other arguments, anew at each solve.
    missing
        A DG0 Function, expression or condition that is not zero on the cells whose data is to be
        ignored.
    data_weight
        A number, a DG0 Function or an expression, not negative, that multiplies the fidelity.
    bounds
        The least and the greatest value that u may take; either may be None.
    kernel, boundary
        A blur of u, as for `deblur`, with which `L2` and `L1` deblur f. The kernel's axes are those
        of `to_array`.

    Attributes
    ----------
    default_weight
        The weight of the total variation if none is given.
    """

    default_weight: ClassVar[float] = 0.1

    def __init__(
        self,
        f: Any,
        *,
        missing: Any = None,
        data_weight: Any = None,
        bounds: tuple[float | None, float | None] | None = None,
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


class L2(Fidelity):
    """The fidelity ½ ∫ (u - f)², for Gaussian noise. The arguments are those of `Fidelity`."""


class L1(Fidelity):
    """The fidelity ∫ abs(u - f), for impulse noise. The arguments are those of `Fidelity`."""

    default_weight = 0.6


class Poisson(Fidelity):
    """The fidelity ∫ u - f + f log(f / u), for counts. The arguments are those of `Fidelity`."""

    default_weight = 0.25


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


NAMED = {"l2": L2, "l1": L1, "poisson": Poisson}


def default_weight(kind: type[Fidelity], inpainting: bool = False, blur: bool = False) -> float:
    """Return the weight to take if none is given. Inpainting with L2 need not denoise."""
    if blur:
        return 0.05 if issubclass(kind, L1) else 0.002
    return 0.01 if inpainting and kind is L2 else kind.default_weight


def fidelity_class(fidelity: str | type[Fidelity]) -> type[Fidelity]:
    """Return the class that a value of ``fidelity=`` stands for."""
    if isinstance(fidelity, str):
        try:
            return NAMED[choice(*NAMED)(fidelity)]
        except ValueError as error:
            raise ValueError(f"bad value {fidelity!r} for fidelity: {error}") from None
    if not isinstance(fidelity, type) or not issubclass(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be one of {', '.join(NAMED)} or a subclass of Fidelity, "
            f"not {fidelity!r}"
        )
    if issubclass(fidelity, ChanVese):
        raise ValueError("to segment an array use fe_ddtv.segment")
    return fidelity
