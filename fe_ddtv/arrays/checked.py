"""A call on arrays whose arguments have been checked, before anything is read."""

from __future__ import annotations

import warnings

import numpy as np

from ..model.bounds import checked_bounds
from ..model.storage import EXACT, Storage
from ..parallel import collective
from ..parallel.communicator import Ranks
from ..parallel.errors import require_same
from ..problems.restoration import common_solver
from ..result import Result
from ..solver.solver import callers_level
from .checks import check_output, checked_axis, checked_spacing, sliceable
from .request import Earlier, Request
from .types import Sliceable, has_shape, is_array


class CheckedCall:
    """The shapes and the options of a `request` for one problem, which all ranks agree on.

    Attributes
    ----------
    solver, ranks
        The solver, and the communicator, which is None for one process.
    image, image_axis
        The image, and its channel axis or None.
    shape, axis
        The shape of u, and its channel axis or None.
    grid, spacing
        The number of cells along each axis, and their size.
    paired
        Whether the image is complex. Its two parts are then neighbouring channels of the fields.
    channels
        The number of channels of u as a field.
    initial, earlier
        The first guess, and the earlier result that it is part of. Either may be None.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.ranks = None if request.comm is None else Ranks(request.comm).comm
        with collective(self.ranks):
            self._take_image()
            self._take_initial()
        self.solver = common_solver(
            self.ranks, request.solver_parameters, request.options_prefix, request.rtol
        )
        if self.ranks is not None:
            self._require_agreement()

    def _take_image(self) -> None:
        request = self.request
        self.image = sliceable(request.image, pairs=not request.scalar)
        self.paired = self.image.dtype.kind == "c"
        shape = tuple(self.image.shape)
        self.image_axis = checked_axis(request.channel_axis, shape)
        self.grid = shape
        if self.image_axis is not None:
            self.grid = shape[: self.image_axis] + shape[self.image_axis + 1 :]
        if request.operator is not None:
            request.operator.channel_axis = self.image_axis
        self.axis = None if request.scalar else self.image_axis
        self.shape = self.grid if request.scalar else shape
        self.channels = 1 if self.axis is None else shape[self.axis]
        if self.paired:
            self.channels *= 2
        is_volume = self.image_axis is None and len(shape) == 3 and not request.period
        if is_volume and shape[-1] in (3, 4) and not is_array(request.spacing):
            warnings.warn(
                f"an array of shape {shape} is treated as a volume; pass channel_axis=-1 if it "
                "is a colour image, or a spacing per axis to confirm that it is a volume",
                stacklevel=callers_level(),
            )
        self.spacing = checked_spacing(request.spacing, len(self.grid))
        if request.out is not None:
            check_output(request.out, self.shape, self.paired)

    def _take_initial(self) -> None:
        given = self.request.initial
        self.earlier: Earlier | None = None
        self.initial: Sliceable | None = None
        if isinstance(given, Result):
            axes = [axis for axis in range(len(self.shape)) if axis != self.axis]
            given = Earlier.of(given, axes, self.axis)
        if isinstance(given, Earlier):
            self.earlier = given
            given = given.u
        if given is not None:
            self.initial = sliceable(given, "initial", self.paired)
            if tuple(self.initial.shape) != self.shape:
                raise ValueError(f"initial has shape {self.initial.shape}, but u has {self.shape}")

    def _require_agreement(self) -> None:
        request = self.request
        require_same(self.ranks, {"channel_axis": self.image_axis, "spacing": self.spacing})
        self.require_alike(image=self.image, initial=self.initial, out=request.out)
        names = ("tv", "fidelity", "bounds", "sigma", "smoothing", "means")
        require_same(self.ranks, {name: getattr(request, name) for name in names})

    def require_alike(self, **named: object) -> None:
        """Refuse arguments that differ between ranks. Of an array only the shape and type count."""
        if self.ranks is not None:
            with collective(self.ranks):
                descriptions = {name: _described(value) for name, value in named.items()}
            require_same(self.ranks, descriptions)

    def storage(self) -> Storage:
        """Return how the answer is kept."""
        request = self.request
        if request.answer_dtype is None and request.out is None and request.bounds is None:
            return EXACT
        dtype = request.answer_dtype
        if dtype is None:
            dtype = getattr(request.out, "dtype", np.float64)
        real = np.zeros((), dtype).real.dtype.newbyteorder("=")
        quantiser = getattr(request.out, "quantiser", None)
        return Storage(real, quantiser, checked_bounds(request.bounds))


def _described(values: object) -> object:
    """Return the shape and the type of an array in words, and anything else as it is."""
    if not is_array(values):
        return values
    array = values if has_shape(values) else np.asarray(values)
    return f"an array of shape {tuple(array.shape)} and type {getattr(array, 'dtype', float)}"
