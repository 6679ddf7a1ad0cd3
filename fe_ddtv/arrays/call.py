"""The way from a caller's arrays to a `Problem`, and from its `Solution` back to arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..domain import GridDomain
from ..fidelities import L1, L2, Fidelity, fidelity_class
from ..model import Problem
from ..model.bounds import UNBOUNDED, GivenBounds, checked_bounds
from ..model.checks import checked_weight, require_weights
from ..model.data import filled
from ..model.problem import checked_regulariser
from ..parallel import collective
from ..parallel.errors import require_same
from ..problems.defaults import choose_weight
from ..problems.restoration import restore
from ..problems.segmentation import Segmentation
from ..problems.weight import Choice
from ..regularisers import Regulariser
from ..result import Result, constant
from ..solver.solution import Solution
from . import as_complex, complex_field, fluxes, shaped
from .blocks import gather, gather_fluxes, read, with_channels
from .checked import CheckedCall
from .checks import sliceable
from .request import Faces, Request
from .types import Sliceable, Values, Weight, is_array

Fluxes = Callable[[], tuple[np.ndarray, ...]]


class ArrayCall:
    """A `checked` call, with its image read and laid out on the ranks.

    Attributes
    ----------
    request, solver, paired
        As in `CheckedCall`.
    domain
        This rank's cells.
    f, initial
        The image and the first guess (or None), as cell fields.
    masked
        Where the image is masked, as a cell field or None.
    solution
        That of the latest `finish`.
    """

    def __init__(self, checked: CheckedCall) -> None:
        self.checked = checked
        self.request = request = checked.request
        self.solver = solver = checked.solver
        self.paired = checked.paired
        halo = solver.halo if request.operator is None else max(request.operator.halo, solver.halo)
        self.domain = GridDomain(
            checked.grid,
            solver.options["subdomains"],
            checked.spacing,
            checked.channels,
            halo,
            request.comm,
            request.period,
        )
        self.masked: np.ndarray | None = None
        self._measured: ArrayCall | None = None
        if request.measurements is None:
            self.load(checked.image)
        else:
            self._measured = self._call_on(request.measurements)
        self.initial = None if checked.initial is None else self._first_guess(checked.initial)

    @property
    def data(self) -> ArrayCall:
        """The call whose f is the data: this one, or one on the measurements."""
        return self._measured or self

    @property
    def left_out(self) -> np.ndarray | None:
        """The masked values, which stay as they are; but `inpaint` fills those in."""
        return None if self.request.task == "inpaint" else self.masked

    def _call_on(self, measurements: np.ndarray) -> ArrayCall:
        """Return a call on a row of cells that are as large as those of u."""
        spacing = self.domain.space.cell_masses
        request = Request(measurements, spacing=spacing, channel_axis=0, options_prefix=None)
        return ArrayCall(CheckedCall(request))

    def load(self, image: Sliceable) -> None:
        """Read an image of the same shape and kind as the first."""
        f = read(self.domain, image, self.checked.image_axis, holes=True, pairs=self.paired)
        self.f = np.asarray(f)
        self.masked = getattr(f, "mask", None)

    def _first_guess(self, initial: Sliceable) -> np.ndarray:
        """Read `initial`. Under the image's mask it may be masked, or repeat what is no data."""
        holes = self.masked is not None or self.checked.earlier is not None
        field = read(self.domain, initial, self.checked.axis, True, "initial", holes, self.paired)
        guess = np.asarray(field)
        if self.masked is None and not np.ma.isMaskedArray(field):
            return guess
        unknown = np.ma.getmaskarray(field)
        if self.masked is not None and guess.shape == self.f.shape:
            unknown = unknown | (self.masked & ((guess == self.f) | ~np.isfinite(guess)))
        if (self.domain.means(~unknown) == 0).any():
            return np.where(unknown, 0, guess)
        return filled(self.domain, guess, ~unknown)

    # From arguments to fields.

    def problem(self) -> Problem:
        """Return the request's problem on the loaded image. Masks are left to the caller."""
        request = self.request
        data = self.data
        fidelity = fidelity_class(request.fidelity)
        if data.paired:
            bounds = request.bounds if self.paired else None
            require_complex_model(fidelity, bounds, request.operator is not None)
        regulariser = checked_regulariser(request.tv, request.smoothing, self.paired)
        missing = self._missing() if request.task == "inpaint" else None
        data_weight = data._field(request.data_weight, "data_weight")
        weight, group_weights = self._weights(request.weight, regulariser)
        storage = self.checked.storage()
        return Problem(
            self.domain,
            data.f,
            weight,
            regulariser,
            fidelity,
            bounds=storage.bounds,
            data_weight=data_weight,
            missing=missing,
            group_weights=group_weights,
            paired=self.paired,
            storage=storage,
            operator=request.operator,
            data_domain=None if data is self else data.domain,
            paired_data=data.paired,
        )

    def _field(
        self, values: Values | None, name: str, per_channel: bool = True
    ) -> np.ndarray | float | None:
        """Return an array of a value per cell as a cell field, unscaled; a number or None as it is.

        If `per_channel`, the array may also have the image's channel axis.
        """
        checked = self.checked
        if checked.ranks is not None:
            checked.require_alike(**{name: values})
        if values is None or not is_array(values):
            return cast(float | None, values)
        channel_axes = {tuple(checked.image.shape): checked.image_axis} if per_channel else {}
        channel_axes[checked.grid] = None
        with collective(checked.ranks):
            array = sliceable(values, name)
            shape = tuple(array.shape)
            if shape not in channel_axes:
                wanted = " or ".join(map(str, channel_axes))
                raise ValueError(f"{name} has shape {shape}, but must have {wanted}")
        field = read(self.domain, array, channel_axes[shape], scaled=False, name=name)
        return field.repeat(2, axis=0) if self.paired and len(field) > 1 else field

    def _missing(self) -> np.ndarray:
        """Return the values that `inpaint` fills in."""
        given = self.request.missing
        field = self._field(given, "missing")
        if isinstance(field, np.ndarray) and field.ndim:
            missing = field != 0
        elif field is None:
            missing = np.isnan(self.f)
            if self.paired:
                missing = (missing[::2] | missing[1::2]).repeat(2, axis=0)
        else:
            raise TypeError(f"missing must be an array with a value per pixel, not {given!r}")
        return missing if self.masked is None else missing | self.masked

    def _weights(
        self, weight: Weight, regulariser: Regulariser
    ) -> tuple[np.ndarray | float | None, np.ndarray | None]:
        """Return a problem's `weight` and its `group_weights`."""
        domain = self.domain
        faces = weight if isinstance(weight, Faces) else None
        if faces is None:
            faces = Faces.of(weight, domain.shape, range(len(domain.shape)), None)
        require_same(self.checked.ranks, {"kind of weight": faces is None})
        if faces is None:
            if isinstance(weight, tuple) and all(getattr(part, "shape", ()) for part in weight):
                raise ValueError(
                    f"a weight per face is an array for each axis of {domain.shape}, one longer "
                    f"along that axis; these have the shapes {[np.shape(part) for part in weight]}"
                )
            return self._field(cast(Values | None, weight), "weight", per_channel=False), None
        if regulariser.joins_axes:
            raise ValueError('a weight per face needs tv="anisotropic"')
        bound = np.array([self._field(part, "weight", per_channel=False) for part in faces], float)
        domain.space.close(bound)
        require_weights(domain.layout, bound, "weight")
        inner = domain.space.face_means(np.ones(domain.space.shape)).sum(axis=0)
        means = bound.sum(axis=0) / np.maximum(inner, 1)
        domain.exchange(means)
        return means, bound[:, 0]

    def _previous(self) -> Solution | None:
        """Return the earlier result that the solve is to start from, if it has a dual field."""
        earlier = self.checked.earlier
        domain = self.domain
        if earlier is None or domain.layout.max(earlier.p is None):
            return None
        assert earlier.p is not None and self.initial is not None
        axis = self.checked.axis
        p = np.array([read(domain, part, axis, False, pairs=self.paired) for part in earlier.p])
        domain.space.close(p)
        # The ranks decide by the energy how to solve, so they must have the same.
        energy = domain.layout.max(earlier.energy)
        return Solution.start(self.initial, p, earlier.weight, energy, earlier.dual)

    # The solve.

    def choice(self) -> Choice:
        """Return the weight that `solve` would choose, for a request that has none."""
        if self.request.task == "segment":
            return Choice(checked_weight(self._segmentation().problem.weight))
        return choose_weight(self.problem(), self.request.sigma, self.data.left_out)

    def solve(self) -> Result:
        """Solve the request."""
        return self._segment() if self.request.task == "segment" else self._restore()

    def _restore(self) -> Result:
        problem = self.problem()
        previous = self._previous()
        solution = restore(
            self.solver,
            problem,
            start=self.initial if previous is None else None,
            previous=previous,
            sigma=self.request.sigma,
            masked=self.data.left_out,
        )
        masked = self.left_out
        if masked is None:
            return self.finish(solution)
        hidden = self._hidden(solution.u, masked)
        solution.u = np.where(masked, self.f, solution.u)
        result = self.finish(solution)
        result._hidden = hidden
        return result

    def _hidden(self, u: np.ndarray, masked: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the mask and the values of u under it, if a later solve needs those as its start.

        A cell without any value takes no part, unless an operator fills it in.
        """
        partly = self.domain.layout.max((masked != masked[0]).any())
        if self.request.operator is None and not partly:
            return None
        if self.paired:
            masked = masked[::2]
            u = as_complex(u)
        mask = self._array(masked, self.checked.axis)
        return mask, self._array(u, self.checked.axis)[mask]

    def _segmentation(self) -> Segmentation:
        return Segmentation(replace(self.problem(), missing=self.masked))

    def _segment(self) -> Result:
        segmentation = self._segmentation()
        previous = self._previous()
        p = None if previous is None else previous.p()
        has_channels = self.checked.image_axis is not None
        means = self.request.means
        solution = segmentation.solve(self.solver, means, self.initial, has_channels, p)
        if self.masked is not None:
            solution.u = np.where(self.masked.all(axis=0), 0, solution.u)
        result = self.finish(solution)
        result.mask = self._array(solution.u > 0.5)
        return result

    # From fields to arrays.

    def _array(self, field: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Return a cell field as an array: the rank's block with `out`, and otherwise the whole."""
        if self.checked.ranks is None:
            part = shaped(field, axis)
            if axis is None or self.request.out is not None:
                return part
            return np.ascontiguousarray(part)
        part = shaped(field[:, *self.domain.owned], axis)
        if self.request.out is not None:
            return part
        box = with_channels(self.domain.box, axis, slice(None))
        shape = with_channels(self.domain.shape, axis, len(field))
        return gather(self.domain, part, box, shape)

    def _fluxes(self, field: Callable[[], np.ndarray]) -> Fluxes:
        """Return a function that makes the caller's arrays of a face field."""
        if self.paired:
            field = partial(complex_field, field)
        axis = self.checked.axis
        own = partial(fluxes, field, self.domain.owned, axis)
        if self.checked.ranks is None or self.request.out is not None:
            return own
        # Left for later, the gather would hang a script that reads p on one rank.
        return constant(gather_fluxes(self.domain, own(), axis))

    def finish(self, solution: Solution) -> Result:
        """Return a solution in the caller's arrays."""
        axis = self.checked.axis
        out = self.request.out
        self.solution = solution
        u = self._array(as_complex(solution.u) if self.paired else solution.u, axis)
        masked = self.left_out
        if masked is not None:
            if axis is None:
                masked = np.asarray(masked.all(0, keepdims=True))
            elif self.paired:
                masked = masked[::2]
            u = np.ma.array(u, mask=self._array(masked, axis))
        box = with_channels(self.domain.box, axis, slice(None))
        if out is not None:
            with collective(self.checked.ranks):
                out[box] = u
        p = self._fluxes(solution.p)
        multipliers = None if solution.multipliers is None else self._fluxes(solution.multipliers)
        result = solution.result(u if out is None else out, p, multipliers, box=box)
        if solution.strength is not None:
            result.strength = self._array(solution.strength)
        if is_array(self.request.weight):
            result.weight = self.request.weight
        return result


def require_complex_model(
    fidelity: type[Fidelity], bounds: GivenBounds, operator: bool = False
) -> None:
    """Refuse what has no meaning for a complex u."""
    if not (fidelity is L2 or (operator and fidelity is L1)):
        allowed = "L2 or L1" if operator else "L2"
        raise ValueError(f"complex values take the fidelity {allowed}, not {fidelity.__name__}")
    if checked_bounds(bounds) != UNBOUNDED:
        raise ValueError("complex values have no order, and so take no bounds")
