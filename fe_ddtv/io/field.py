"""A picture as the solver sees it: which axes are space, and what the samples stand for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .picture import FileError, Index, Picture, block_shape, full_index, size

# From this many samples on, 8- and 16-bit files are solved in float32, to halve the memory.
_LARGE = 2**26


class Field:
    """A sliceable array of a picture's values, without alpha and without axes of length 1.

    Parameters
    ----------
    picture
        The file.
    channel_axis
        The file's axis that holds channels, "none", or None to go by the file.
    spacing
        The cell size along each spatial axis, or None to go by the file.

    Attributes
    ----------
    kept
        For each axis of the field, the axis of the picture.
    channel_axis, spacing
        As the library takes them. The finest spacing is 1.
    """

    def __init__(
        self,
        picture: Picture,
        channel_axis: int | str | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        self.picture = picture
        lengths = list(picture.shape)
        if picture.alpha:
            lengths[picture.axes.index("S")] -= 1
        self._lengths = lengths
        self.kept = _kept_axes(lengths, picture.axes)
        self.shape = tuple(lengths[axis] for axis in self.kept)
        self.ndim = len(self.shape)

        channel = (
            self._declared_channels()
            if channel_axis is None
            else self._given_channels(channel_axis)
        )
        self.channel_axis = self.kept.index(channel) if channel in self.kept else None
        self.space = [axis for axis in self.kept if axis != channel]
        self.grid = tuple(lengths[axis] for axis in self.space)
        if len(self.space) > 3:
            raise self._ambiguous("has more than three spatial axes")
        self.spacing = self._spacing(spacing)

        stored = picture.encoding.dtype
        if stored.kind != "f" and stored.itemsize <= 2 and math.prod(self.shape) >= _LARGE:
            self.dtype: np.dtype = np.dtype(np.float32)
        else:
            self.dtype = stored if picture.encoding.is_usual else np.dtype(np.float64)

    def __getitem__(self, key: Any) -> np.ndarray:
        samples, encoding = self.samples(key), self.picture.encoding
        if encoding.is_usual and self.dtype == encoding.dtype:
            return samples
        return encoding.decode(samples, self.dtype)

    def samples(self, key: Any) -> np.ndarray:
        """Return a block as it is stored."""
        index = full_index(key, self.shape)
        return self.picture.read(self._stored(index)).reshape(block_shape(index, self.shape))

    def cells(self, key: Any) -> np.ndarray:
        """Return the values in a block of the grid, with the channels on a last axis."""
        index, channel = list(full_index(key, self.grid)), self.channel_axis
        if channel is not None:
            index.insert(channel, slice(None))
        values = self.picture.encoding.decode(self.samples(tuple(index)))
        return values[..., None] if channel is None else np.moveaxis(values, channel, -1)

    def _stored(self, index: Index) -> Index:
        given = dict(zip(self.kept, index, strict=True))
        return tuple(given.get(axis, slice(0, 1)) for axis in range(len(self._lengths)))

    def _declared_channels(self) -> int | None:
        """Return the channel axis according to the file, or refuse to guess."""
        letters = {axis: self.picture.axes[axis] for axis in self.kept}
        channels = [axis for axis, letter in letters.items() if letter in "SC"]
        times = [axis for axis, letter in letters.items() if letter == "T"]
        if times and not channels and self.ndim == 4:
            return times[0]  # three axes are space already
        if times:
            raise self._ambiguous(
                "has a time axis, which may count as depth or as channels", *times
            )
        if len(channels) > 1:
            raise self._ambiguous("has two kinds of channels", *channels)
        if not channels and self.ndim == 3 and "?" in letters.values():
            first, last = self.kept[0], self.kept[-1]
            if letters[last] == "?" and 2 <= self.shape[-1] <= 4:
                raise self._ambiguous("may be a volume or a colour image", last)
            if letters[first] == "?" and self.shape[0] == 3:
                raise self._ambiguous("may be a volume or a colour image", first)
        return channels[0] if channels else None

    def _given_channels(self, axis: int | str) -> int | None:
        if isinstance(axis, str):
            return None
        ndim = len(self._lengths)
        if not -ndim <= axis < ndim:
            raise self._ambiguous(f"has no axis {axis}")
        if self.kept == [axis % ndim]:
            raise self._ambiguous("needs a spatial axis")
        return axis % ndim

    def _ambiguous(self, problem: str, *candidates: int) -> FileError:
        picture = self.picture
        axes = f", axes {picture.axes}" if picture.axes.strip("?") else ""
        declared = [axis for axis in self.kept if picture.axes[axis] in "SC"]
        number = (declared or candidates)[-1] if declared or candidates else "N"
        advice = f"give --channel-axis {number} if that axis holds channels"
        if self.ndim <= 3:
            advice += ", or --channel-axis none if all axes are space"
        elif self.ndim > 4:
            advice = "split it, for --channel-axis can add only one axis to three of space"
        return FileError(f"{picture.path} ({size(picture.shape)}{axes}) {problem}: {advice}")

    def _spacing(self, given: Sequence[float] | None) -> tuple[float, ...]:
        picture = self.picture
        if given is None:
            steps = [picture.spacing[axis] if picture.spacing else None for axis in self.space]
            known = [step for step in steps if step is not None]
            given = [min(known, default=1) if step is None else step for step in steps]
            if not all(0 < step < math.inf for step in given):
                raise FileError(f"{picture.path} declares the spacing {given}: give --spacing")
        if len(given) != len(self.space):
            raise FileError(
                f"--spacing has {len(given)} values, but {picture.path} has "
                f"{len(self.space)} spatial axes ({size(self.grid)})"
            )
        # Headers hold float32 or rationals: equal steps must come out as exactly 1.
        return tuple(round(step / min(given), 6) for step in given)


def _kept_axes(lengths: Sequence[int], letters: str) -> list[int]:
    """Return all axes but those of length 1; a plane stays a plane even if it is one row."""
    kept = list(range(len(lengths)))
    for axis, letter in enumerate(letters):
        if lengths[axis] == 1 and letter not in "YX" and (letter != "?" or len(kept) > 2):
            kept.remove(axis)
    return kept or [0]


class Companion:
    """A mask or a weight for each cell of an image, read block by block like the image itself."""

    def __init__(self, picture: Picture, image: Field, flag: str, mask: bool = False) -> None:
        self._field, self._mask = plain_field(picture), mask
        self.shape, self.ndim = image.grid, len(image.grid)
        self.dtype = np.dtype(bool if mask else np.float64)
        if self._field.grid != image.grid:
            raise FileError(
                f"{flag} {picture.path} is {size(self._field.grid)}, "
                f"but {image.picture.path} is {size(image.grid)}"
            )

    def __getitem__(self, key: Any) -> np.ndarray:
        if not self._mask:
            return grey_values(self._field, key)
        values = self._field.cells(key)
        # JPEG leaves faint ringing in black areas.
        marked = values > 0.5 if self._field.picture.format == "jpeg" else values != 0
        return np.asarray(marked.any(axis=-1))


def plain_field(picture: Picture) -> Field:
    """Return the field of a mask, weight or kernel: all but a pixel's samples is space."""
    return Field(
        replace(picture, spacing=None), picture.axes.find("S") if "S" in picture.axes else "none"
    )


def grey_values(field: Field, key: Any = ...) -> np.ndarray:
    """Return one value for each cell of a block. Programs often save grey as equal colours."""
    values = field.cells(key)
    if values.shape[-1] > 1 and np.ptp(values, axis=-1).any():
        raise FileError(f"{field.picture.path} is in colour; a weight or a kernel must be grey")
    return values[..., 0]
