"""The way from a caller's arrays to a `Model`, and from its `Solution` back to arrays."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..domain import GridDomain
from ..model.fidelity import Fidelity, fidelity_class
from ..parallel import collective
from ..parallel.communicator import Ranks
from ..parallel.errors import require_same
from ..problems.restoration import common_solver, restore
from ..result import Result, constant
from ..solver.solution import Solution
from ..solver.solver import callers_level
from . import fluxes, shaped
from .blocks import gather, gather_fluxes, read, with_channels
from .checks import check_output, checked_axis, checked_spacing, sliceable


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

    Attributes
    ----------
    solver, domain
        The solver, and this rank's cells.
    f, initial
        The image and the first guess (or None), as cell fields.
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
    ) -> None:
        self.ranks, self.out = Ranks(comm).comm, out
        with collective(self.ranks):
            image = sliceable(image)
            self.image_shape = tuple(image.shape)
            self.image_axis = checked_axis(channel_axis, self.image_shape)
            shape = tuple(n for a, n in enumerate(image.shape) if a != self.image_axis)
            self.axis = None if scalar else self.image_axis
            self.shape = shape if scalar else self.image_shape
            volume = channel_axis is None and len(shape) == 3
            if volume and shape[-1] in (3, 4) and np.ndim(spacing) == 0:
                warnings.warn(
                    f"an array of shape {shape} is treated as a volume; pass channel_axis=-1 if it "
                    "is a colour image, or a spacing per axis to confirm that it is a volume",
                    stacklevel=callers_level(),
                )
            spacing = checked_spacing(spacing, len(shape))
            if out is not None:
                check_output(out, self.shape)
            if initial is not None:
                initial = sliceable(initial, "initial")
                if tuple(initial.shape) != self.shape:
                    raise ValueError(f"initial has shape {initial.shape}, but u has {self.shape}")
        self.solver = common_solver(self.ranks, solver_parameters, options_prefix, rtol)
        self.require_same(channel_axis=self.image_axis, spacing=spacing)
        self.require_alike(image=image, initial=initial, out=out)
        channels = 1 if self.axis is None else self.shape[self.axis]
        subdomains, halo = self.solver.options["subdomains"], max(halo, self.solver.halo)
        self.domain = GridDomain(shape, subdomains, spacing, channels, halo, comm)
        f = read(self.domain, image, self.image_axis, holes=True)
        self.f, self.masked = np.asarray(f), getattr(f, "mask", None)
        self.initial = initial
        if initial is not None:
            self.initial = read(self.domain, initial, self.axis, name="initial")
        self._varying_weight = None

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
        if not _is_array(values):
            return values
        shapes = {self.image_shape: self.image_axis} if per_channel else {}
        shapes[self.domain.shape] = None
        with collective(self.ranks):
            values = sliceable(values, name)
            if tuple(values.shape) not in shapes:
                wanted = " or ".join(map(str, shapes))
                raise ValueError(f"{name} has shape {tuple(values.shape)}, but must have {wanted}")
        return read(self.domain, values, shapes[tuple(values.shape)], scaled=False, name=name)

    def weight(self, weight: Any) -> Any:
        """Return the weight of the total variation as a number or a cell field."""
        field = self.field(weight, "weight", per_channel=False)
        self._varying_weight = None if field is weight else weight
        return field

    def restore(
        self,
        weight: Any,
        tv: str,
        fidelity: str | type[Fidelity] = "l2",
        bounds: Any = None,
        data_weight: Any = None,
        missing: np.ndarray | None = None,
        **more: Any,
    ) -> Result:
        """Solve with the arguments of `denoise`; `missing` is a field."""
        self.require_same(tv=tv, fidelity=fidelity, bounds=bounds, **more)
        solution = restore(
            self.solver,
            self.domain,
            self.f,
            self.weight(weight),
            tv,
            start=self.initial,
            masked=self.masked,
            fidelity=fidelity_class(fidelity),
            missing=missing,
            data_weight=self.field(data_weight, "data_weight"),
            bounds=bounds,
            **more,
        )
        if self.masked is not None:
            solution.u = np.where(self.masked, self.f, solution.u)
        return self.finish(solution)

    def array(self, field: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Return a cell field as an array: the rank's block with `out`, and otherwise the whole."""
        part = shaped(field[(..., *self.domain.owned)], axis)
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
        u, box = self.array(solution.u, axis), with_channels(domain.box, axis)
        if (masked := self.masked) is not None:
            masked = masked if len(masked) == len(solution.u) else masked.all(0, keepdims=True)
            u = np.ma.array(u, mask=self.array(masked, axis))
        if solution.strength is not None:
            more["strength"] = self.array(solution.strength)
        faces: Any = [
            f and partial(fluxes, f, domain.owned, axis) for f in (solution.p, solution.multipliers)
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


def _is_array(values: Any) -> bool:
    if hasattr(values, "shape"):  # np.ndim would read all of what has no ndim
        return len(values.shape) > 0
    return isinstance(values, list | tuple) or np.ndim(values) > 0


def _outline(values: Any) -> Any:
    if not _is_array(values):
        return values
    values = values if hasattr(values, "shape") else np.asarray(values)
    return f"an array of shape {tuple(values.shape)} and type {getattr(values, 'dtype', float)}"
