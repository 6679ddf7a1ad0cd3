"""The arguments of a batch, each of which serves all members or has a value for each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ...domain.grid.decomposition import extent
from ...result import Result
from ..checks import checked_spacing, sliceable
from ..request import Earlier, Faces, Request
from ..types import Sliceable, is_array
from .layout import Box, Labels, Layout
from .members import Members

# The arguments, besides `spacing` and `initial`, that may differ between members.
_VARYING = ("kernel", "weight", "sigma", "missing", "means", "data_weight", "bounds", "smoothing")


class Source(NamedTuple):
    """An array with a value per cell, or per face across the axis `longer`, that is not yet read.

    With `channels`, one value serves all channels of a cell if there are no more.
    """

    values: Sliceable
    labels: Labels
    channels: bool
    longer: int | None = None

    def read(self, layout: Layout, box: Box) -> np.ndarray:
        """Return the values of some members in our order of axes; faces as in `Faces`."""
        index = list(layout.index(box, self.labels))
        for k, (axis, n) in enumerate(zip(self.labels, self.values.shape, strict=True)):
            if axis == self.longer:
                index[k] = slice(1, None)
            elif n == 1:
                index[k] = slice(None)
        part = _in_our_order(layout, np.asanyarray(self.values[tuple(index)]), self.labels)
        member = layout.grid
        if layout.channel is not None and (self.channels or part.shape[-1] > 1):
            member += (layout.shape[layout.channel],)
        elif layout.channel is not None:
            part = part[..., 0]
        shape = extent(box) + member
        if part.shape != shape:
            mask = np.ma.getmask(part)
            part = np.broadcast_to(part, shape)
            if mask.any():
                part = np.ma.array(part, mask=np.broadcast_to(mask, shape))
        return part.reshape(-1, *member)


class Arguments:
    """A call's arguments, sorted by how they vary.

    Parameters
    ----------
    layout, image
        The axes, and the data.
    request
        The call, with what all members are to be solved with.
    axes
        The differenced axes in the order of `spacing`.

    Attributes
    ----------
    shared, settings, sources
        As `shared`, `settings` and `cells` of `Members`, for all members, and the last unread.
    """

    def __init__(
        self, layout: Layout, image: Sliceable, request: Request, axes: Sequence[int]
    ) -> None:
        self.layout = layout
        self.shared = replace(request, initial=None)
        self.settings: dict[str, np.ndarray] = {}
        self.sources: dict[str, Source | list[Source]] = {}
        self._image = Source(image, layout.every_axis(True), True)
        for name in _VARYING:
            value = getattr(request, name)
            if name == "weight" and (faces := face_sources(layout, value, False)):
                self.sources[name] = faces
            elif is_array(value) and (setting := self._setting(name, value)) is not None:
                self.settings[name] = setting
            elif is_array(value) and name in ("weight", "data_weight", "missing"):
                self.sources[name] = self._source(name, value, False)
        self._take_spacing(request.spacing, axes)
        self._take_initial(request.initial, not request.scalar)

    def read(self, box: Box) -> Members:
        """Return some members."""
        layout = self.layout
        numbers = layout.numbers(box)
        cells: dict[str, np.ndarray | Faces] = {
            name: source.read(layout, box)
            if isinstance(source, Source)
            else Faces(part.read(layout, box) for part in source)
            for name, source in self.sources.items()
        }
        settings = {name: values[numbers] for name, values in self.settings.items()}
        return Members(numbers, self._image.read(layout, box), cells, settings, self.shared)

    def _setting(self, name: str, value: ArrayLike) -> np.ndarray | None:
        """Return an argument with a row for each member, or None if that is not what it is."""
        if name == "bounds":
            return self._bounds(cast(Sequence[ArrayLike | None], value))
        if name == "means":
            return self._means(value)
        if name == "kernel":
            return self._kernels(value)
        if name in ("sigma", "smoothing"):
            return self._numbers(name, value)
        if name == "missing":
            return None
        if name == "weight" and isinstance(value, tuple) and all(map(is_array, value)):
            raise ValueError(
                f"a weight per face is an array for each of the axes {self.layout.axes}, one "
                f"longer along that axis than the image, {self.layout.shape}, or than one problem; "
                f"these have the shapes {[np.shape(part) for part in value]}"
            )
        if self._has_numbers(sliceable(value, name).shape):
            return self._numbers(name, value)
        return None

    def _has_numbers(self, shape: tuple[int, ...]) -> bool:
        """Tell whether a weight has a number per member. If in doubt, it has one per cell."""
        layout = self.layout
        return tuple(shape) != layout.grid and layout.member_labels(shape) is not None

    def _source(self, name: str, value: object, channels: bool) -> Source:
        values = sliceable(value, name, pairs=name == "initial")
        labels = self.layout.labels(values.shape)
        if labels is None:
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but must have that of one problem, "
                f"{self.layout.grid}, or that of the image, {self.layout.shape}, with 1 along "
                "any axis on which it does not vary"
            )
        return Source(values, labels, channels)

    def _numbers(self, name: str, value: ArrayLike) -> np.ndarray:
        """Return each member's number, or for `sigma` its number or its `Noise`."""
        layout = self.layout
        values = np.asanyarray(value)
        if not (name == "sigma" and values.dtype == object):
            sliceable(values, name)
            values = values.astype(float)
        if np.ma.is_masked(values):
            raise ValueError(f"{name} has masked values")
        labels = layout.member_labels(values.shape)
        if labels is None:
            raise ValueError(
                f"{name} has shape {values.shape}, but must be one number, or have one for each "
                f"problem, in the shape {layout.counts}"
            )
        values = _in_our_order(layout, np.asarray(values), labels)
        return np.broadcast_to(
            values.reshape(values.shape[: len(layout.counts)]), layout.counts
        ).ravel()

    def _bounds(self, bounds: Sequence[ArrayLike | None]) -> np.ndarray | None:
        if len(bounds) != 2 or not any(map(is_array, bounds)):
            return None
        rows = np.tile([-np.inf, np.inf], (self.layout.count, 1))
        for column, side in zip(rows.T, bounds, strict=True):
            if side is not None:
                column[...] = self._numbers("a bound", side) if is_array(side) else side
        return rows

    def _means(self, means: ArrayLike) -> np.ndarray | None:
        """Take an array like `Result.means`, unless it is also a pair of colours."""
        layout = self.layout
        try:
            values = np.asarray(means, float)
        except TypeError, ValueError:  # as for a number and a colour
            return None
        colour = () if layout.channel is None else (layout.shape[layout.channel],)
        if values.shape in ((2,), (2, 1), (2, *colour)):
            return None
        if values.shape not in ((*layout.counts, 2), (*layout.counts, 2, *colour)):
            raise ValueError(
                f"means has shape {values.shape}, but must be one pair, or a pair for each "
                f"problem, in the shape {(*layout.counts, 2, *colour)}"
            )
        return values.reshape(layout.count, *values.shape[len(layout.counts) :])

    def _kernels(self, kernel: ArrayLike) -> np.ndarray | None:
        """Take an array with all axes of the image, with or without the channels."""
        from ...model.inverse.kernel import is_operator

        layout = self.layout
        if is_operator(kernel):
            return None
        axes = np.ndim(kernel)
        own_channels = layout.channel is not None and axes == len(layout.shape)
        labels = layout.every_axis(own_channels)
        if axes != len(labels) or not (layout.others or own_channels):
            return None
        kernels = np.asarray(kernel).transpose(layout.order(labels))
        member = [a for a in range(len(layout.shape)) if a not in layout.others]
        if layout.channel is not None and axes == len(member) and not own_channels:
            self._refuse_if_per_channel(np.shape(kernel), member.index(layout.channel))
        counts = kernels.shape[: len(layout.counts)]
        own = kernels.shape[len(layout.counts) :]
        if any(n not in (1, full) for n, full in zip(counts, layout.counts, strict=True)):
            raise ValueError(f"there are {counts} kernels for {layout.counts} problems")
        return np.broadcast_to(kernels, layout.counts + own).reshape(-1, *own)

    def _refuse_if_per_channel(self, shape: tuple[int, ...], place: int) -> None:
        """Refuse kernels that may be meant for the members or, at this `place`, the channels."""
        channel = self.layout.channel
        if channel is not None and shape[place] == self.layout.shape[channel]:
            raise ValueError(
                f"a kernel of shape {shape} may be meant for each problem or for each channel; "
                "give it all axes of the image, with length 1 where one kernel serves all"
            )

    def _take_spacing(self, spacing: ArrayLike | None, axes: Sequence[int]) -> None:
        order = np.argsort(axes)
        shape = np.array(spacing, object).shape
        if len(shape) < 2 or shape[:-1] != self.layout.counts:
            self.shared.spacing = np.take(checked_spacing(spacing, len(axes)), order)
        else:
            given = np.asarray(spacing).reshape(-1, shape[-1])
            rows = [checked_spacing(row, len(axes)) for row in given]
            self.settings["spacing"] = np.take(rows, order, axis=1)

    def _take_initial(self, initial: object, channels: bool) -> None:
        if not isinstance(initial, Result):
            if initial is not None:
                self.sources["initial"] = self._source("initial", initial, channels)
            return
        u = Earlier.of(initial, (), None).u
        self.sources["initial"] = self._source("initial", u, channels)
        # After a solve into `out` on several ranks, p covers only a block, and does not fit.
        if faces := face_sources(self.layout, initial.p, channels):
            self.sources["initial_p"] = faces
        weight = initial.weight
        common = Earlier()
        if isinstance(weight, float):
            common = common._replace(weight=weight)
        elif isinstance(weight, np.ndarray) and self._has_numbers(weight.shape):
            self.settings["initial_weight"] = self._numbers("weight", weight)
        if not isinstance(initial._dual, np.ndarray):
            common = common._replace(dual=initial._dual)
        elif len(initial._dual) == self.layout.count:
            self.settings["initial_dual"] = initial._dual
        self.shared.initial = common


def face_sources(layout: Layout, value: object, channels: bool) -> list[Source] | None:
    """Return arrays in the layout of `Result.p`, for all members or for one, or else None."""
    if not isinstance(value, list | tuple) or len(value) != len(layout.axes):
        return None
    sources = []
    for axis, part in zip(layout.axes, value, strict=True):
        labels = layout.labels(getattr(part, "shape", ()), axis)
        if labels is None:
            return None
        sources.append(Source(part, labels, channels, axis))
    return sources


def _in_our_order(layout: Layout, values: np.ndarray, labels: Labels) -> np.ndarray:
    """Return an array with all axes of the image in our order, of length 1 if it lacks them."""
    every = layout.every_axis(True)
    index = tuple(slice(None) if axis in labels else np.newaxis for axis in every)
    return values[index].transpose(layout.order(every))
