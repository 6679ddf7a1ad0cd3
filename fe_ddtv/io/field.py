"""A picture as the solver sees it: which axes are space, and what the samples stand for."""

import math
import re
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ..arrays.checks import checked_axes
from .picture import (
    FRAMES,
    Encoding,
    FileError,
    Index,
    Key,
    Picture,
    block_shape,
    full_index,
    reading,
    size,
)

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
    couples
        Whether the solve couples its channels. Volumes over time are then channels.
    axes
        The file's axes that are space, or None to go by the file. The others have frames.

    Attributes
    ----------
    kept
        For each axis of the field, the axis of the picture.
    frames, at
        The picture's axes whose entries are solved one by one, and this field's index along them.
    space, grid
        The picture's axes that are space, and their lengths.
    channel_axis, spacing
        As the library takes them. The finest spacing is 1.
    """

    def __init__(
        self,
        picture: Picture,
        channel_axis: int | str | None = None,
        spacing: Sequence[float] | None = None,
        couples: bool = False,
        axes: Sequence[float] | None = None,
    ) -> None:
        self.picture = picture
        lengths = list(picture.shape)
        if picture.alpha:
            lengths[picture.axes.index("S")] -= 1
        self._lengths = lengths
        self.kept = _kept_axes(lengths, picture.axes)
        self.frames, channel = self._frames_and_channel(channel_axis, couples, axes)
        self.kept = [axis for axis in self.kept if axis not in self.frames]
        self.at = dict.fromkeys(self.frames, 0)
        self.shape = tuple(lengths[axis] for axis in self.kept)
        self.ndim = len(self.shape)
        self.chunks = tuple(picture.chunks[axis] for axis in self.kept) if picture.chunks else None
        if channel is None and channel_axis is None and axes is None:
            channel = self._declared_channels()
        self.channel_axis = self.kept.index(channel) if channel in self.kept else None
        self.space = [axis for axis in self.kept if axis != channel]
        self.grid = tuple(lengths[axis] for axis in self.space)
        if len(self.space) > 3 and axes is None:
            raise self._ambiguous("has more than three spatial axes")
        self.spacing = self._spacing(spacing)
        self.dtype = _value_dtype(picture.encoding, math.prod(self.shape))

    def each_frame(self) -> list[Field]:
        """Return the field of each frame."""
        fields = []
        for index in np.ndindex(*(self._lengths[axis] for axis in self.frames)):
            frame = copy(self)
            frame.at = dict(zip(self.frames, index, strict=True))
            fields.append(frame)
        return fields

    def __getitem__(self, key: Key) -> np.ndarray:
        picture = self.picture
        encoding = picture.encoding
        samples = self.samples(key)
        if encoding.is_usual and self.dtype == encoding.dtype:
            values = samples
        else:
            values = encoding.decode(samples, self.dtype)
        if not picture.nodata and picture.valid is None:
            return values
        mask = picture.is_nodata(samples)
        if picture.valid is not None:
            with reading(picture.path):
                valid = picture.valid(self._stored(full_index(key, self.shape)))
            mask |= ~valid.reshape(mask.shape)
        return np.ma.array(values, mask=mask)

    def samples(self, key: Key) -> np.ndarray:
        """Return a block as it is stored."""
        index = full_index(key, self.shape)
        return self.picture.read(self._stored(index)).reshape(block_shape(index, self.shape))

    def cells(self, key: Key, holes: bool = False) -> np.ndarray:
        """Return a block of the grid, channels last; with `holes`, NaN for no data."""
        index = list(full_index(key, self.grid))
        channel = self.channel_axis
        if channel is not None:
            index.insert(channel, slice(None))
        samples = self.samples(tuple(index))
        values = self.picture.encoding.decode(samples)
        if holes:
            values[self.picture.is_nodata(samples)] = np.nan
        return values[..., None] if channel is None else np.moveaxis(values, channel, -1)

    def _stored(self, index: Index) -> Index:
        """Return the picture's block for a block of this field."""
        given = dict(zip(self.kept, index, strict=True))
        given |= {axis: slice(k, k + 1) for axis, k in self.at.items()}
        return tuple(given.get(axis, slice(0, 1)) for axis in range(len(self._lengths)))

    def _frames_and_channel(
        self, channel_axis: int | str | None, couples: bool, axes: Sequence[float] | None
    ) -> tuple[list[int], int | None]:
        """Return the picture's axes of frames, and its channel axis if the arguments fix it."""
        told = channel_axis is not None
        channel = None if channel_axis is None else self._given_channels(channel_axis)
        if axes is not None:
            return self._beside_space([int(axis) for axis in axes], channel, told)
        frames = self._frame_axes(channel, told)
        letters = "".join(self.picture.axes[axis] for axis in self.kept)
        volumes_over_time = len(letters) == 4 and re.sub("[ZYX?]", "", letters) == "T"
        if couples and not told and volumes_over_time:
            channel = frames.pop()
        return frames, channel

    def _beside_space(
        self, axes: list[int], channel: int | None, told: bool
    ) -> tuple[list[int], int | None]:
        """Return the axes of frames and the channel axis, where the user has named the space."""
        space = checked_axes(axes, channel, len(self._lengths))
        if not told:
            declared = [axis for axis in self.kept if self.picture.axes[axis] in "SC"]
            if declared and declared[-1] not in space:
                channel = declared[-1]
        if not any(axis in space for axis in self.kept):
            raise self._ambiguous("needs a spatial axis longer than 1")
        frames = [axis for axis in self.kept if axis not in space and axis != channel]
        return frames, channel

    def _frame_axes(self, channel: int | None, told: bool) -> list[int]:
        """Return the axes of `FRAMES`. If the user has `told` the channels, time may be space."""
        letters = self.picture.axes
        others = [axis for axis in self.kept if axis != channel]
        frames = [axis for axis in others if letters[axis] in FRAMES]
        positions = [axis for axis in frames if letters[axis] != "T"]
        time_fits_in_space = told and len(others) - len(positions) <= 3
        no_space_left = frames == others
        return positions if time_fits_in_space or no_space_left else frames

    def _declared_channels(self) -> int | None:
        """Return the channel axis according to the file, or refuse to guess."""
        letters = {axis: self.picture.axes[axis] for axis in self.kept}
        channels = [axis for axis, letter in letters.items() if letter in "SC"]
        if len(channels) > 1:
            raise self._ambiguous("has two kinds of channels", *channels)
        if not channels and self.ndim == 3 and "?" in letters.values():
            first = self.kept[0]
            last = self.kept[-1]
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
        """Return an error that advises a flag. The `candidates` are axes that may hold channels."""
        picture = self.picture
        axes = f", axes {picture.axes}" if picture.axes.strip("?") else ""
        declared = [axis for axis in self.kept if picture.axes[axis] in "SC"]
        likely = declared or list(candidates)
        number = likely[-1] if likely else "N"
        advice = f"give --channel-axis {number} if that axis holds channels"
        if len(self.kept) <= 3:
            advice += ", or --channel-axis none if all axes are space"
        else:
            advice += ", or --axes with up to four that are space"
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


def _value_dtype(encoding: Encoding, count: int) -> np.dtype:
    """Return the type in which the solver gets a field of `count` samples."""
    stored = encoding.dtype
    if stored.kind != "f" and stored.itemsize <= 2 and count >= _LARGE:
        return np.dtype(np.float32)
    return stored if encoding.is_usual else np.dtype(np.float64)


def _kept_axes(lengths: Sequence[int], letters: str) -> list[int]:
    """Return all axes but those of length 1; a plane stays a plane even if it is one row."""
    kept = list(range(len(lengths)))
    for axis, letter in enumerate(letters):
        if lengths[axis] == 1 and letter not in "YX" and (letter != "?" or len(kept) > 2):
            kept.remove(axis)
    return kept or [0]


class Companion:
    """A mask or a weight for each cell of an image, read block by block like the image itself.

    The file has a single frame that serves all frames of the image, or a frame for each.
    """

    def __init__(self, picture: Picture, image: Field, flag: str, mask: bool = False) -> None:
        self._field = plain_field(like_frames(picture, image), image)
        self._mask = mask
        self.shape = image.grid
        self.ndim = len(image.grid)
        self.dtype = np.dtype(bool if mask else np.float64)
        if self._field.grid != image.grid:
            raise FileError(
                f"{flag} {picture.path} is {size(self._field.grid)}, "
                f"but {image.picture.path} is {size(image.grid)}"
            )

    def __getitem__(self, key: Key) -> np.ndarray:
        if not self._mask:
            return grey_values(self._field, key)
        values = self._field.cells(key)
        # JPEG leaves faint ringing in black areas.
        marked = values > 0.5 if self._field.picture.format == "jpeg" else values != 0
        return np.asarray(marked.any(axis=-1))


def like_frames(picture: Picture, image: Field) -> Picture:
    """Return a picture with frames where the image has them, if it is of the image's shape."""
    whole = image.picture
    for axes in (range(len(whole.shape)), sorted(image.frames + image.space)):
        if image.frames and picture.shape == tuple(whole.shape[axis] for axis in axes):
            letters = ("R" if axis in image.frames else whole.axes[axis] for axis in axes)
            return replace(picture, axes="".join(letters))
    return picture


def matching_frame(field: Field, image: Field) -> Field:
    """Return the frame of `field` that goes with the image's."""
    if field.frames:
        counts = [field.picture.shape[axis] for axis in field.frames]
        if counts != [image.picture.shape[axis] for axis in image.frames]:
            raise FileError(f"{field.picture.path} has other frames than {image.picture.path}")
        field.at = dict(zip(field.frames, image.at.values(), strict=True))
    return field


def plain_field(picture: Picture, image: Field | None = None) -> Field:
    """Return the field of a mask or a weight: all but a pixel's samples is space."""
    samples = picture.axes.find("S") if "S" in picture.axes else "none"
    field = Field(replace(picture, spacing=None), samples)
    return field if image is None else matching_frame(field, image)


def grey_values(field: Field, key: Key = ...) -> np.ndarray:
    """Return one value for each cell of a block. Programs often save grey as equal colours."""
    values = field.cells(key)
    if values.shape[-1] > 1 and np.ptp(values, axis=-1).any():
        raise FileError(f"{field.picture.path} is in colour; a weight must be grey")
    return values[..., 0]
