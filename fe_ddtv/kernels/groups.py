"""The entries of a face field that one norm spans, as a regulariser sees them in a kernel."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce

import numpy as np

from .generator import Symbolic, Value, Variable, loop

#: Up to this many channels are unrolled, so that their entries stay in registers.
UNROLLED = 4


def channel_range(start: int, stop: int) -> Iterable[int]:
    """Loop over the channels of a group, whose number is known."""
    return range(start, stop) if stop <= UNROLLED else loop(start, stop)


class Group(Symbolic):
    """Acts as a NumPy array with the entries of a group along axis 0.

    Parameters
    ----------
    row
        Returns the value of each component in one channel. It is called only when the values are
        needed, so a group may have more channels than the processor has registers.
    channels
        The number of channels in a group.
    joins_axes
        Whether a group has all components. Otherwise each component is a group of its own, and a
        sum over the entries gives a `Group` of one channel.
    """

    def __init__(
        self, row: Callable[[int], Sequence[Value]], channels: int, joins_axes: bool
    ) -> None:
        self.channels = channels
        self.joins_axes = joins_axes
        self._row = cache(row)
        if channels == 1:
            # Emitted within another group's loop, the values could not be used after that loop.
            self._row(0)

    def row(self, channel: int) -> Sequence[Value]:
        """Return the value of each component in a channel. A single channel stands for all."""
        return self._row(0 if self.channels == 1 else channel)

    def __len__(self) -> int:
        return self.channels * (len(self.row(0)) if self.joins_axes else 1)

    def __getitem__(self, entry: int) -> Value | Group:
        component, channel = divmod(range(len(self))[entry], self.channels)
        row = self.row(channel)
        return row[component] if self.joins_axes else Group(lambda _: row, 1, False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Group, **_: object) -> Group:
        return _elementwise(ufunc, inputs) if method == "__call__" else NotImplemented

    def __array_function__(
        self,
        function: Callable[..., Value],
        _: object,
        inputs: Sequence[Group],
        keywords: dict[str, int],
    ) -> Value | Group:
        if function in (np.sum, np.max, np.min):
            return getattr(self, function.__name__)(*inputs[1:], **keywords)
        return _elementwise(function, inputs)

    def __bool__(self) -> bool:
        return bool(self.row(0)[0])

    def sum(self, axis: int) -> Value | Group:
        """Return the sum of the entries."""
        return self._reduced(np.add, axis)

    def max(self, axis: int) -> Value | Group:
        """Return the greatest entry."""
        return self._reduced(np.maximum, axis)

    def min(self, axis: int) -> Value | Group:
        """Return the least entry."""
        return self._reduced(np.minimum, axis)

    def _reduced(self, operation: np.ufunc, axis: int) -> Value | Group:
        if axis != 0:
            raise ValueError(f"the entries of a group lie along axis 0, and not {axis}")

        def parts(channel: int) -> Sequence[Value]:
            row = self.row(channel)
            if operation is np.add:  # a sum of truth values counts them
                row = [value + 0 if value.dtype == bool else value for value in row]
            return [reduce(operation, row)] if self.joins_axes else row

        totals = parts(0)
        if self.channels > 1:
            running = [Variable(total) for total in totals]
            for channel in channel_range(1, self.channels):
                for total, part in zip(running, parts(channel), strict=True):
                    total.set(operation(total, part))
            totals = [total.get() for total in running]
        return totals[0] if self.joins_axes else Group(lambda _: totals, 1, False)


def _elementwise(function: Callable[..., Value], inputs: Sequence[Group | Value]) -> Group:
    groups = [item for item in inputs if isinstance(item, Group)]

    def row(channel: int) -> list[Value]:
        components = len(groups[0].row(channel))
        columns = [x.row(channel) if isinstance(x, Group) else [x] * components for x in inputs]
        return [function(*operands) for operands in zip(*columns, strict=True)]

    return Group(row, max(group.channels for group in groups), groups[0].joins_axes)


def over_components(terms: Group | Value) -> Value:
    """Return the sum of one term for each group of a cell."""
    return reduce(np.add, terms.row(0)) if isinstance(terms, Group) else terms
