"""Which axes of a caller's arrays count the members of a batch, and which are a member's own."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from ...parallel.threads import even_parts

#: Some members: a slice of each axis that counts them.
Box = tuple[slice, ...]
#: For each axis of an array, the axis of the image that it stands for.
Labels = tuple[int, ...]


class Layout:
    """The axes of a batch.

    In our own order, an array has one axis of members, then the differenced axes, and then any
    channels. The members are numbered in C order.

    Parameters
    ----------
    shape
        That of the image.
    axes, channel_axis
        The differenced axes, and that of the channels or None.
    channels_apart
        Whether each channel is a member of its own.

    Attributes
    ----------
    others, counts, count
        The axes that count the members, their lengths, and the number of members.
    grid
        The shape of a member, without channels.
    channel
        The axis of a member's channels, or None.
    """

    def __init__(
        self,
        shape: Sequence[int],
        axes: Sequence[int],
        channel_axis: int | None,
        channels_apart: bool = False,
    ) -> None:
        self.shape = tuple(shape)
        self.axes = tuple(sorted(axes))
        self.channel_axis = channel_axis
        self.channel = None if channels_apart else channel_axis
        self.others = tuple(a for a in range(len(shape)) if a not in (*axes, self.channel))
        self.counts = self.shape_of(self.others)
        self.count = math.prod(self.counts)
        self.grid = self.shape_of(self.axes)
        self.whole = tuple(slice(0, n) for n in self.counts)

    def every_axis(self, channels: bool) -> Labels:
        """Return the labels of an array of all members, with or without their channels."""
        return tuple(a for a in range(len(self.shape)) if channels or a != self.channel)

    def shape_of(self, labels: Labels, longer: int | None = None) -> tuple[int, ...]:
        """Return the shape of an array of cells, or of the faces across the axis `longer`."""
        return tuple(self.shape[a] + (a == longer) for a in labels)

    def labels(self, shape: Sequence[int], longer: int | None = None) -> Labels | None:
        """Return what the axes of an argument stand for, or None if its shape does not fit.

        It has the axes of the image or those of one member, with or without the channels. In the
        first case, an axis may have length 1.
        """
        every = tuple(range(len(self.shape)))
        plain = tuple(a for a in every if a != self.channel_axis)
        member = tuple(a for a in every if a in (*self.axes, self.channel_axis))
        for labels in (self.axes, every, plain, member):
            if tuple(shape) == self.shape_of(labels, longer):
                return labels
        for labels in (every, plain):
            if len(shape) == len(labels):
                sides = zip(labels, shape, self.shape_of(labels, longer), strict=True)
                if all(n == full or (n == 1 and a != longer) for a, n, full in sides):
                    return labels
        return None

    def member_labels(self, shape: Sequence[int]) -> Labels | None:
        """Return the same for an array with a number for each member.

        It may also have just the axes that count them.
        """
        labels = self.labels(shape)
        if labels is not None:
            numbers = all(n == 1 or a in self.others for a, n in zip(labels, shape, strict=True))
            if numbers and labels != self.axes:
                return labels
        labels = tuple(a for a in self.others if a != self.channel_axis)
        return labels if tuple(shape) == self.shape_of(labels) else None

    def index(self, box: Box, labels: Labels) -> tuple[slice, ...]:
        """Return the index of some members in an array of the caller's."""
        sides = dict(zip(self.others, box, strict=True))
        return tuple(sides.get(a, slice(None)) for a in labels)

    def order(self, labels: Labels) -> list[int]:
        """Return the permutation that puts an array's axes in our order."""
        return [labels.index(a) for a in (*self.others, *self.axes, self.channel) if a in labels]

    def numbers(self, box: Box) -> np.ndarray:
        """Return the numbers of some members."""
        numbers = np.zeros(1, np.intp)
        for side, n in zip(box, self.counts, strict=True):
            numbers = np.add.outer(n * numbers, np.arange(side.start, side.stop)).ravel()
        return numbers

    def chunks(self, box: Box, values: int) -> list[Box]:
        """Cut a box into those with about so many `values`, or with one member."""
        room = max(values * self.count // math.prod(self.shape), 1)
        pieces: list[list[slice]] = []
        for side in reversed(box):
            parts = -(-(side.stop - side.start) // room)
            pieces.insert(0, [slice(*ends) for ends in even_parts(side.start, side.stop, parts)])
            room = max(room // (side.stop - side.start), 1)
        return list(product(*pieces))

    def around(self, number: int, values: int) -> Box:
        """Return a box of that size with a member in its middle."""
        room = max(values * self.count // math.prod(self.shape), 1)
        box: list[slice] = []
        for n in reversed(self.counts):
            number, place = divmod(number, n)
            length = min(room, n)
            start = min(max(place - length // 2, 0), n - length)
            box.insert(0, slice(start, start + length))
            room //= length
        return tuple(box)
