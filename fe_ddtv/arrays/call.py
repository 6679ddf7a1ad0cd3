"""The way from a caller's arrays to a `Model`, and from its `Solution` back to arrays."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..domain import GridDomain
from ..fidelities import L1, L2, Fidelity, fidelity_class
from ..model import Problem
from ..model.bounds import checked_bounds
from ..model.checks import require_weights
from ..model.data import filled
from ..model.problem import checked_regulariser
from ..model.storage import Storage
from ..parallel import collective
from ..parallel.communicator import Ranks
from ..parallel.errors import require_same
from ..problems.restoration import common_solver, restore
from ..regularisers import Regulariser
from ..result import Result, constant
from ..solver.solution import Solution
from ..solver.solver import callers_level
from . import as_complex, complex_field, fluxes, shaped
from .blocks import gather, gather_fluxes, precision, read, with_channels
from .checks import check_output, checked_axis, checked_spacing, sliceable
from .memory import TooLarge, budget_for, bytes_per_value, in_bytes, room_in


class Faces(tuple):
    """For each axis an array of the image's shape, with a value for each cell's forward face."""

    @classmethod
    def of(
        cls, values: Any, shape: tuple[int, ...], axes: Sequence[int], channel_axis: int | None
    ) -> "Faces | None":
        """Return arrays in the layout of `Result.p`, with or without channels, or else None."""
        if not isinstance(values, list | tuple) or len(values) != len(axes):
            return None
        parts = []
        for axis, part in zip(axes, values, strict=True):
            wanted = [n + (a == axis) for a, n in enumerate(shape)]
            if channel_axis is not None and np.ndim(part) < len(shape):
                del wanted[channel_axis]
                axis -= channel_axis < axis
            if getattr(part, "shape", None) != tuple(wanted):
                return None
            parts.append(part[(slice(None),) * axis + (slice(1, None),)])
        return cls(parts)


class Earlier(NamedTuple):
    """What a solve can start from: u, and the `Faces` of p for some weight, or None."""

    u: Any
    p: Faces | None
    weight: float
    dual: Any = None

    @classmethod
    def of(cls, result: Result, axes: Sequence[int], channel_axis: int | None) -> "Earlier":
        """Take a result apart. Its p is of no use if it covers only a rank's block."""
        if not hasattr(result.u, "shape"):
            raise TypeError("initial must be a result on arrays, not on Functions")
        p = Faces.of(result.p, tuple(result.u.shape), axes, channel_axis)
        weight = result.weight if isinstance(result.weight, float) else 0.0
        u = result.u
        if result._hidden is not None and result._hidden[0].shape == u.shape:
            u = np.array(u[...])
            u[result._hidden[0]] = result._hidden[1]
        return cls(u, p, weight, result._dual)


class ArrayCall:
    """One call on arrays: its arguments checked, and the image laid out on the ranks.

    Parameters
    ----------
    image, spacing, channel_axis, rtol, initial, solver_parameters, options_prefix, comm, out
        As for `denoise`.
    scalar
        Whether u has one value per cell, however many channels the image has.
    halo
        The least width of the halo.
    period
        As in `Space`.
    cost
        The memory that the model needs, over that of plain denoising.
    answer_dtype
        The type in which the caller will keep u, by default that of `out`.

    Attributes
    ----------
    solver, domain
        The solver, and this rank's cells.
    f, initial
        The image and the first guess (or None), as cell fields.
    paired
        Whether the image is complex. Its two parts are then neighbouring channels of the fields.
    solution
        That of the latest `finish`.
    masked
        Where the image is masked, as a cell field or None.
    """

    def __init__(
        self,
        image: Any,
        spacing: Any,
        channel_axis: int | None,
        rtol: float | None,
        initial: Any,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
        comm: Any = None,
        out: Any = None,
        *,
        scalar: bool = False,
        halo: int = 1,
        period: int = 0,
        cost: float = 1.0,
        answer_dtype: DTypeLike | None = None,
    ) -> None:
        self.ranks, self.out = Ranks(comm).comm, out
        with collective(self.ranks):
            image = sliceable(image, pairs=not scalar)
            self.paired = image.dtype.kind == "c"
            self.image_shape = tuple(image.shape)
            self.image_axis = checked_axis(channel_axis, self.image_shape)
            shape = tuple(n for a, n in enumerate(image.shape) if a != self.image_axis)
            self.axis = None if scalar else self.image_axis
            self.shape = shape if scalar else self.image_shape
            volume = channel_axis is None and len(shape) == 3 and not period
            if volume and shape[-1] in (3, 4) and np.ndim(spacing) == 0:
                warnings.warn(
                    f"an array of shape {shape} is treated as a volume; pass channel_axis=-1 if it "
                    "is a colour image, or a spacing per axis to confirm that it is a volume",
                    stacklevel=callers_level(),
                )
            spacing = checked_spacing(spacing, len(shape))
            if out is not None:
                check_output(out, self.shape, self.paired)
            if answer_dtype is None:
                answer_dtype = getattr(out, "dtype", np.float64)
            self._answer_dtype = np.finfo(np.dtype(answer_dtype)).dtype
            self._axes = [axis for axis in range(len(self.shape)) if axis != self.axis]
            if isinstance(initial, Result):
                initial = Earlier.of(initial, self._axes, self.axis)
            earlier, initial = (
                (initial, initial.u) if isinstance(initial, Earlier) else (None, initial)
            )
            if initial is not None:
                initial = sliceable(initial, "initial", self.paired)
                if tuple(initial.shape) != self.shape:
                    raise ValueError(f"initial has shape {initial.shape}, but u has {self.shape}")
        self.solver = common_solver(self.ranks, solver_parameters, options_prefix, rtol)
        self.require_same(channel_axis=self.image_axis, spacing=spacing)
        self.require_alike(image=image, initial=initial, out=out)
        channels = (1 if self.axis is None else self.shape[self.axis]) * (1 + self.paired)
        self.image, self.spacing, self.comm = image, spacing, comm
        self._require_room(cost)
        subdomains, halo = self.solver.options["subdomains"], max(halo, self.solver.halo)
        self.domain = GridDomain(shape, subdomains, spacing, channels, halo, comm, period)
        self.load(image)
        self.initial, self._earlier, self._varying_weight = initial, earlier, None
        if initial is not None:
            self.initial = self._first_guess(initial)

    def _first_guess(self, initial: Any) -> np.ndarray:
        """Read `initial`. Under the image's mask it may be masked, or repeat what is no data."""
        holes = self.masked is not None or self._earlier is not None
        field = read(self.domain, initial, self.axis, True, "initial", holes, self.paired)
        guess = np.asarray(field)
        if self.masked is None and not np.ma.isMaskedArray(field):
            return guess
        unknown = np.ma.getmaskarray(field)
        if self.masked is not None and guess.shape == self.f.shape:
            unknown = unknown | (self.masked & ((guess == self.f) | ~np.isfinite(guess)))
        if (self.domain.means(~unknown) == 0).any():
            return np.where(unknown, 0, guess)
        return filled(self.domain, guess, ~unknown)

    def storage(self, bounds: Any = None) -> Storage:
        """Return how the answer is kept."""
        quantiser = getattr(self.out, "quantiser", None)
        return Storage(self._answer_dtype, quantiser, checked_bounds(bounds))

    def _require_room(self, cost: float) -> None:
        options, dtype = self.solver.options, self.image.dtype
        options.get("scratch", None)
        if (budget := options["memory"]) is None:
            return
        size = cost * bytes_per_value(precision(dtype), len(self.spacing), options, set())
        share = size * (1 + self.paired) / Ranks(self.comm).size
        needed = math.prod(self.image_shape) * (share + (self.out is None) * dtype.itemsize)
        if needed > room_in(budget):
            refusal = TooLarge(
                f"this solve needs about {in_bytes(budget_for(needed))} of memory, but "
                f"ddtv_memory is {in_bytes(budget)}"
            )
            refusal.call = self
            raise refusal

    def load(self, image: Any) -> None:
        """Read an image of the same shape and kind as the first."""
        f = read(self.domain, image, self.image_axis, holes=True, pairs=self.paired)
        self.f, self.masked = np.asarray(f), getattr(f, "mask", None)

    def require_same(self, **named: Any) -> None:
        """Refuse arguments that differ between ranks."""
        require_same(self.ranks, named)

    def require_alike(self, **named: Any) -> None:
        """Do so for what may be an array, of which a rank need only have its own block right."""
        if self.ranks is not None:
            with collective(self.ranks):
                outlines = {name: _outline(value) for name, value in named.items()}
            require_same(self.ranks, outlines)

    def field(self, values: Any, name: str, per_channel: bool = True) -> Any:
        """Return an array of a value per cell as a cell field, unscaled; a number or None as it is.

        If `per_channel`, it may also have the image's channel axis.
        """
        self.require_alike(**{name: values})
        if not is_array(values):
            return values
        shapes = {self.image_shape: self.image_axis} if per_channel else {}
        shapes[self.domain.shape] = None
        with collective(self.ranks):
            values = sliceable(values, name)
            if tuple(values.shape) not in shapes:
                wanted = " or ".join(map(str, shapes))
                raise ValueError(f"{name} has shape {tuple(values.shape)}, but must have {wanted}")
        field = read(self.domain, values, shapes[tuple(values.shape)], scaled=False, name=name)
        return field.repeat(2, axis=0) if self.paired and len(field) > 1 else field

    def problem(
        self, weight: Any, tv: str | Regulariser, bounds: Any = None, smoothing: float = 0.0
    ) -> Problem:
        """Return the problem of denoising the loaded image, with these arguments of `denoise`."""
        regulariser = checked_regulariser(tv, smoothing, self.paired)
        weight, group_weights = self._weights(weight, regulariser)
        return Problem(
            self.domain,
            self.f,
            weight,
            regulariser,
            bounds=checked_bounds(bounds),
            group_weights=group_weights,
            paired=self.paired,
            storage=self.storage(bounds),
        )

    def _weights(self, weight: Any, regulariser: Regulariser) -> tuple[Any, np.ndarray | None]:
        """Return a problem's `weight`, a number or a cell field, and its `group_weights`."""
        domain, faces = self.domain, weight
        if not isinstance(weight, Faces):
            faces = Faces.of(weight, domain.shape, range(len(domain.shape)), None)
        self.require_same(**{"kind of weight": faces is None})
        if faces is None:
            if isinstance(weight, tuple) and all(
                hasattr(part, "shape") and part.shape for part in weight
            ):
                raise ValueError(
                    f"a weight per face is an array for each axis of {domain.shape}, one longer "
                    f"along that axis; these have the shapes {[part.shape for part in weight]}"
                )
            field = self.field(weight, "weight", per_channel=False)
            self._varying_weight = None if field is weight else weight
            return field, None
        if regulariser.joins_axes:
            raise ValueError('a weight per face needs tv="anisotropic"')
        self._varying_weight = weight
        bound = np.array([self.field(part, "weight", per_channel=False) for part in faces], float)
        domain.space.close(bound)
        require_weights(domain.layout, bound, "weight")
        inner = domain.space.face_means(np.ones(domain.space.shape)).sum(axis=0)
        means = bound.sum(axis=0) / np.maximum(inner, 1)
        domain.exchange(means)
        return means, bound[:, 0]

    def previous(self) -> Solution | None:
        """Return the earlier result that the solve is to start from, if it has a dual field."""
        earlier, domain = self._earlier, self.domain
        if earlier is None or domain.layout.max(earlier.p is None) or earlier.p is None:
            return None
        p = np.array(
            [read(domain, part, self.axis, False, pairs=self.paired) for part in earlier.p]
        )
        domain.space.close(p)
        return Solution.start(self.initial, p, earlier.weight, earlier.dual)

    def restore(
        self,
        weight: Any,
        tv: str,
        fidelity: str | type[Fidelity] = "l2",
        bounds: Any = None,
        data_weight: Any = None,
        missing: np.ndarray | None = None,
        data: "ArrayCall | None" = None,
        **more: Any,
    ) -> Result:
        """Solve with the arguments of `denoise`; `missing` is a field, and `data` has f if any."""
        self.require_same(tv=tv, fidelity=fidelity, bounds=bounds, **more)
        if (data or self).paired:
            require_complex_model(
                fidelity_class(fidelity), bounds if self.paired else None, "operator" in more
            )
        previous = self.previous()
        data = data or self
        problem = replace(
            self.problem(weight, tv, bounds, more.get("smoothing", 0.0)),
            f=data.f,
            fidelity=fidelity_class(fidelity),
            data_weight=data.field(data_weight, "data_weight"),
            missing=missing,
            operator=more.get("operator"),
            data_domain=None if data is self else data.domain,
            paired_data=data.paired,
        )
        solution = restore(
            self.solver,
            problem,
            start=self.initial if previous is None else None,
            previous=previous,
            sigma=more.get("sigma"),
            masked=data.masked,
        )
        if self.masked is None:
            return self.finish(solution)
        answer = solution.u
        solution.u = np.where(self.masked, self.f, answer)
        hidden = None
        # A cell without any value takes no part, unless an operator fills it in.
        if "operator" in more or self.domain.layout.max((self.masked != self.masked[0]).any()):
            mask = self.array(self.masked[:: 1 + self.paired], self.axis)
            values = self.array(as_complex(answer) if self.paired else answer, self.axis)
            hidden = (mask, values[mask])
        return self.finish(solution, _hidden=hidden)

    def array(self, field: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Return a cell field as an array: the rank's block with `out`, and otherwise the whole."""
        field = field[(..., *self.domain.owned)]
        part = shaped(field, axis)
        if self.out is not None:
            return part
        box, shape = (
            with_channels(self.domain.box, axis),
            with_channels(self.domain.shape, axis, len(field)),
        )
        return gather(self.domain, part if axis is None else np.ascontiguousarray(part), box, shape)

    def finish(self, solution: Solution, **more: Any) -> Result:
        """Return a solution in the caller's arrays, with `more` attributes."""
        domain, axis = self.domain, self.axis
        self.solution, values = solution, as_complex(solution.u) if self.paired else solution.u
        u, box = self.array(values, axis), with_channels(domain.box, axis)
        if (masked := self.masked) is not None:
            masked = (
                masked[:: 1 + self.paired] if axis is not None else masked.all(0, keepdims=True)
            )
            u = np.ma.array(u, mask=self.array(masked, axis))
        if solution.strength is not None:
            more["strength"] = self.array(solution.strength)
        faces: Any = [
            f
            and partial(fluxes, partial(complex_field, f) if self.paired else f, domain.owned, axis)
            for f in (solution.p, solution.multipliers)
        ]
        if self._varying_weight is not None:
            more["weight"] = self._varying_weight
        if self.out is not None:
            with collective(self.ranks):
                self.out[box] = u
            return solution.result(self.out, *faces, box=box, **more)
        if self.ranks is not None:
            faces = [f and constant(gather_fluxes(domain, f(), axis)) for f in faces]
        return solution.result(u, *faces, box=box, **more)


def require_complex_model(fidelity: type[Fidelity], bounds: Any, operator: bool = False) -> None:
    """Refuse what has no meaning for a complex u."""
    if not (fidelity is L2 or (operator and fidelity is L1)):
        raise ValueError(
            f"complex values take the fidelity L2{' or L1' * operator}, not {fidelity.__name__}"
        )
    if np.isfinite(checked_bounds(bounds)).any():
        raise ValueError("complex values have no order, and so take no bounds")


def is_array(values: Any) -> bool:
    """Tell an array, lazy or not, from a number."""
    if hasattr(values, "shape"):  # np.ndim would read all of what has no ndim
        return len(values.shape) > 0
    return isinstance(values, list | tuple) or np.ndim(values) > 0


def _outline(values: Any) -> Any:
    if not is_array(values):
        return values
    values = values if hasattr(values, "shape") else np.asarray(values)
    return f"an array of shape {tuple(values.shape)} and type {getattr(values, 'dtype', float)}"
