"""The arguments of a call on arrays, as the caller gave them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..fidelities import L2, Fidelity, Poisson
from ..model.bounds import GivenBounds
from ..parallel.communicator import Communicator
from ..regularisers import Regulariser
from ..result import Noise, Result
from ..solver.solution import Multipliers
from .types import Sliceable, Values, Weight, Writable

if TYPE_CHECKING:
    from ..model.operator import Operator

#: The public function that was called.
Task = Literal["denoise", "inpaint", "deblur", "reconstruct", "segment"]


class Faces(tuple):
    """For each axis an array of the image's shape, with a value for each cell's forward face."""

    @classmethod
    def of(
        cls, values: object, shape: tuple[int, ...], axes: Sequence[int], channel_axis: int | None
    ) -> Faces | None:
        """Return arrays in the layout of `Result.p`, with or without channels, or else None."""
        if not isinstance(values, list | tuple) or len(values) != len(axes):
            return None
        parts = []
        for axis, part in zip(axes, values, strict=True):
            wanted = list(shape)
            wanted[axis] += 1
            if channel_axis is not None and np.ndim(part) < len(shape):
                del wanted[channel_axis]
                if channel_axis < axis:
                    axis -= 1
            if getattr(part, "shape", None) != tuple(wanted):
                return None
            parts.append(part[(slice(None),) * axis + (slice(1, None),)])
        return cls(parts)


class Earlier(NamedTuple):
    """What a solve can start from: u, the p that belongs to some weight, and the multipliers.

    The energy, if it is known, shows whether the problem is still the same.
    """

    u: Sliceable | None = None
    p: Faces | None = None
    weight: float = 0.0
    dual: Multipliers | None = None
    energy: float = math.inf

    @classmethod
    def of(cls, result: Result, axes: Sequence[int], channel_axis: int | None) -> Earlier:
        """Take a result apart. Its p is of no use if it covers only a rank's block."""
        if not hasattr(result.u, "shape"):
            raise TypeError("initial must be a result on arrays, not on Functions")
        p = Faces.of(result.p, tuple(result.u.shape), axes, channel_axis)
        weight = result.weight if isinstance(result.weight, float) else 0.0
        u = result.u
        if result._hidden is not None:
            mask, values = result._hidden
            if mask.shape == u.shape:
                u = np.array(u[...])
                u[mask] = values
        return cls(u, p, weight, result._dual, result.energy)


@dataclass(eq=False)
class Request:
    """A `Problem` in the caller's arrays, none of which has been checked or read.

    The attributes are the arguments of the public functions, and those below.

    Attributes
    ----------
    task
        Which function it is.
    operator
        What `kernel` and `boundary`, or the operator of `reconstruct`, stand for.
    measurements
        The data of `reconstruct`, with a row for each channel. `image` is then like u.
    period
        As in `Space`.
    answer_dtype
        The type in which the caller will keep u, by default that of `out`.
    reserved
        The bytes of ``ddtv_memory`` that the batch around this problem holds, if there is one.
    """

    image: Values
    weight: Weight = None
    _: KW_ONLY
    task: Task = "denoise"
    tv: str | Regulariser = "anisotropic"
    smoothing: float = 0.0
    fidelity: str | type[Fidelity] = "l2"
    bounds: GivenBounds = None
    data_weight: Values | None = None
    sigma: float | Noise | None = None
    missing: Values | None = None
    means: Sequence[ArrayLike] | np.ndarray | None = None
    kernel: object = None
    boundary: str = "reflect"
    operator: Operator | None = None
    measurements: np.ndarray | None = None
    spacing: ArrayLike | None = None
    channel_axis: int | None = None
    axes: int | Sequence[int] | None = None
    initial: Values | Result | Earlier | None = None
    rtol: float | None = None
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = ""
    comm: Communicator = None
    out: Writable | None = None
    period: int = 0
    answer_dtype: DTypeLike | None = None
    reserved: float | None = None

    @property
    def scalar(self) -> bool:
        """Whether u has one value per cell, however many channels the image has."""
        return self.task == "segment"

    @property
    def denoises(self) -> bool:
        """Whether it is L2 denoising without a data weight."""
        return self.task == "denoise" and self.fidelity in ("l2", L2) and self.data_weight is None

    @property
    def denoises_counts(self) -> bool:
        """Whether it is Poisson denoising."""
        return self.task == "denoise" and self.fidelity in ("poisson", Poisson)

    @property
    def is_automatic(self) -> bool:
        """Whether the weight is to be chosen for the noise."""
        return self.chooses_weight and (self.denoises or self.denoises_counts)

    @property
    def chooses_weight(self) -> bool:
        """Whether the weight is left to the library."""
        return self.weight is None or isinstance(self.weight, str)
