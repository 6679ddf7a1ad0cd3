"""What a solve gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from ufl.core.expr import Expr


class ConvergenceWarning(RuntimeWarning):
    """A solve ended before it met its tolerance."""


class ConvergenceError(RuntimeError):
    """A solve with ``ddtv_error_if_not_converged`` ended before it met its tolerance."""


class Record(NamedTuple):
    """The state of a solve at one check.

    Attributes
    ----------
    iteration, energy, gap
        As in `Result`.
    time
        Seconds since the solve began.
    change
        The relative change of u in this iteration, under ``ddtv_stop change``.
    jump
        The norm of what the subdomains still disagree on at the interface, if the method has one.
    local_iterations
        The most that a local solve took, if the method has any.
    """

    iteration: int
    energy: float
    gap: float
    time: float
    change: float | None = None
    jump: float | None = None
    local_iterations: int | None = None


class MisfitRecord(NamedTuple):
    """The state of a solve with a `Misfit` after one iteration.

    Attributes
    ----------
    iteration, energy, gap, time
        As in `Record`; the gap is infinite.
    misfit, variation
        The two parts of the energy.
    residual
        As in `Result`.
    solves
        How often J and its derivative have been evaluated, together.
    step, local_iterations
        The step size, and the iterations of this iteration's proximal solves.
    """

    iteration: int
    energy: float
    gap: float
    time: float
    misfit: float
    variation: float
    residual: float
    solves: int
    step: float
    local_iterations: int


class Trial(NamedTuple):
    """A weight that was tried in the search for an automatic one.

    Attributes
    ----------
    weight
        In the units of `Result.weight`.
    score
        How well it did. A lower score is better, and only those of one search can be compared.
    """

    weight: float
    score: float


class Shot(NamedTuple):
    """White noise of the variance ``gain * (brightness - zero)``. Pickled results refer to this."""

    gain: float
    zero: float


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise that an automatic weight was chosen for. Pass it as `sigma` to use it again.

    Attributes
    ----------
    sigma
        Its standard deviation in each channel, over the whole image; 0 if there is none.
    scales
        The solve divides each channel by one of these, which evens out their noise.
    exponent
        The power of the noise's relative level that is `Result.strength`, or 0 without any.
    brightness, levels
        For each channel, some local means of the data and the relative level there.
    spectra
        For each channel, its relative power from frequency 0 on, in steps of 1 / (2 n) per cell
        along an axis with n entries.
    margin
        By how much its variance is raised, at most, for frequencies too low to measure.
    """

    sigma: np.ndarray
    scales: np.ndarray
    exponent: float = field(repr=False)
    brightness: tuple[np.ndarray, ...] = field(repr=False)
    levels: tuple[np.ndarray, ...] = field(repr=False)
    spectra: tuple[np.ndarray, ...] = field(repr=False)
    margin: float = field(repr=False)
    # The law of each channel that has shot noise, by the channel's number.
    _shots: Mapping[int, Shot] | None = field(default=None, repr=False)

    @property
    def correlated(self) -> bool:
        """Whether the noise is not white."""
        return any(spectrum.size > 1 for spectrum in self.spectra)

    def _shot(self, channel: int) -> Shot | None:
        return self._shots.get(channel) if self._shots else None


@dataclass(kw_only=True, eq=False)
class Result:
    """An answer and the proof of its accuracy.

    Attributes
    ----------
    u
        The restored array or Function.
    weight
        The weight of the total variation: a number, or a weight that varies as it was given. If
        the members of a batch have chosen different weights, it is an array that can be passed
        as `weight` again.
    energy
        The energy of `u`.
    gap
        The energy less the dual value of `p`, relative to the energy. No other image has an energy
        below ``energy - gap * abs(energy)``.
    residual
        With a `Misfit`, whose gap is infinite: the relative proximal-gradient residual.
    iterations
        The number of outer iterations.
    converged
        Whether the stopping test was met.
    reason
        Why the solve ended: ``"gap"``, ``"residual"``, ``"change"`` or ``"callback"`` (the test
        that was met), ``"max_it"``, ``"stalled"`` or ``"diverged"``.
    history
        A `Record` per check, or a `MisfitRecord` per iteration.
    box
        The slices of the image that this rank solved for, in a call on arrays.
    mask, means
        Of a segmentation: where u exceeds ½, and the values c₀ and c₁ that `energy` is about.
    noise, strength
        Of an automatic weight: the `Noise`, and the factor on `weight` in each cell, if it varies.
        If the members of a batch have measured different noise, `noise` is an array of objects,
        with a `Noise` or None for each member.
    trials
        Of an automatic weight: a `Trial` for each weight that was tried, sorted by weight. It is
        None if there was no search, or if the members of a batch have chosen different weights.
    """

    # A field is an array, a Function or the caller's `out`, so its type is left open.
    u: Any = field(repr=False)
    weight: float | ArrayLike | Expr
    energy: float
    gap: float
    iterations: int
    converged: bool
    reason: str
    history: list[Record] | list[MisfitRecord] = field(repr=False)
    residual: float | None = field(default=None, repr=False)
    box: tuple[slice, ...] | None = field(default=None, repr=False)
    mask: Any = field(default=None, repr=False)
    means: tuple[float | np.ndarray, ...] | np.ndarray | None = field(default=None, repr=False)
    noise: Noise | np.ndarray | None = field(default=None, repr=False)
    strength: Any = field(default=None, repr=False)
    trials: list[Trial] | None = field(default=None, repr=False)
    # The multipliers of a solve with an operator, from which a later solve can start.
    _dual: Any = field(default=None, repr=False)
    # Where the image is masked, and the answer there, which `u` does not show.
    _hidden: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False)
    # The gap after rounding to the integers of the command's output.
    _quantised_gap: float | None = field(default=None, repr=False)
    _p: Callable[[], object] = field(repr=False)
    _multipliers: Callable[[], object] | None = field(default=None, repr=False)

    @property
    def p(self) -> Any:
        """The dual field: an RT0 Function, or one array per axis, one longer along that axis.

        For other elements it has its values at the points of the total variation's quadrature.
        It is put into this form on first use, which saves the time and memory if there is none.
        A solve by blocks keeps none.
        """
        p = self._p()
        self.p = p
        return p

    @p.setter
    def p(self, p: object) -> None:
        # It goes into the dataclass field, which is all that `dataclasses.replace` passes on.
        self._p = constant(p)

    @property
    def multipliers(self) -> Any:
        """The multipliers of ``primal_dual_substructuring``, or None.

        They are values of -u between the subdomains, and zero on other faces. They come in the
        layout of `p`, or in Firedrake as a Function in ``"HDiv Trace"`` of degree 0.
        """
        if self._multipliers is None:
            return None
        values = self._multipliers()
        self._multipliers = constant(values)
        return values

    def __setstate__(self, state: dict[str, object]) -> None:
        # A stored result may hold `p` in place of `_p`.
        for name, value in state.items():
            setattr(self, name, value)


def constant[T](value: T) -> Callable[[], T]:
    """Return a function that returns `value`, and that can be pickled."""
    return partial(_itself, value)


def _itself[T](value: T) -> T:
    return value


def sparse_field(shape: tuple[int, ...], index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return an array of zeros with `values` at a flat `index`. Pickled results refer to this."""
    array = np.zeros(shape, values.dtype)
    array.put(index, values)
    return array
