"""The loops and branches of a kernel. The Python code within one runs once, to emit its body."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from .machine import vector_bytes
from .memory import Lanes, Variable
from .values import BOOL, INT64, Value, builder, converted, trace


@contextmanager
def when(condition: bool | np.bool_) -> Iterator[None]:
    """Run the block only if `condition` holds."""
    with builder().if_then(converted(condition, BOOL).code):
        yield


def repeat() -> Iterator[None]:
    """Loop until `leave_if` ends it."""
    body = builder().append_basic_block()
    after = builder().append_basic_block()
    builder().branch(body)
    builder().position_at_end(body)
    trace.get().exits.append(after)
    yield
    trace.get().exits.pop()
    builder().branch(body)
    builder().position_at_end(after)


def leave_if(condition: bool | np.bool_) -> None:
    """Leave the innermost loop if `condition` holds."""
    onwards = builder().append_basic_block()
    builder().cbranch(converted(condition, BOOL).code, trace.get().exits[-1], onwards)
    builder().position_at_end(onwards)


def loop(start: int, stop: int, step: int = 1) -> Iterator[int]:
    """Loop as over ``range(start, stop, step)``. A step that is not a constant must be positive."""
    counter = Variable(converted(start, INT64))
    end = converted(stop, INT64)
    backwards = isinstance(step, int) and step < 0
    for _ in repeat():
        index = counter.get()
        leave_if(index <= end if backwards else index >= end)
        yield index
        counter.set(index + step)


def lanes(
    start: int, stop: int, dtype: DTypeLike, reserve: int = 0, vectors: int = 1
) -> Iterator[Lanes]:
    """Loop over a range, as many indices at a time as so many `vectors` hold values of `dtype`.

    The body is emitted twice: for whole vectors, and with a mask for the rest. With a `reserve`
    of 1, the last index is always part of the rest.
    """
    width = vectors * vector_bytes() // np.dtype(dtype).itemsize
    end = start + np.maximum(converted(stop - start - reserve, INT64), 0) // width * width
    for first in loop(start, end, width):
        yield Lanes(first, width)
    with when(end < stop):
        rest = Lanes(end, width)
        trace.get().mask = mask = rest.below(stop)
        yield rest.only(mask)
        trace.get().mask = None


def active_lanes() -> Value | None:
    """Return the mask of the `lanes` that are being looped over, or None if all are active."""
    return trace.get().mask
