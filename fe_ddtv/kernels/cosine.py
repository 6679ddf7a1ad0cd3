"""The cosine transform along one axis, on a vector of lines at a time.

Two vectors of real lines are the two parts of a vector of complex lines. Makhoul's reordering turns
their cosine transform into a Fourier transform of the same length, which runs in place in a work
space that stays in cache.

References
----------
Makhoul (1980), A fast cosine transform in one and two dimensions. doi:10.1109/TASSP.1980.1163351
"""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from .generator import Kernel, Lanes, Value, Variable, converted, fma, lanes, loop, shuffled, when
from .generator.machine import vector_bytes

#: The lengths of the transforms that are unrolled. A line's length must be a product of these.
RADICES = (8, 4, 2, 3, 5, 7)


class Tables(NamedTuple):
    """What the transforms of one length need.

    Attributes
    ----------
    length, passes, radices
        The length, and the number and the list of its factors.
    roots, shifts
        exp(-2 pi i k / length) and exp(-pi i k / (2 length)), as pairs of real numbers.
    indices
        Four rows of places in the work space: of a frequency before the inverse transform, of a
        cell before the forward one, of a frequency after that, and of a cell after the inverse.
    """

    length: int
    passes: int
    radices: np.ndarray
    roots: np.ndarray
    shifts: np.ndarray
    indices: np.ndarray


@lru_cache(16)
def tables_of(length: int, dtype: np.dtype) -> Tables | None:
    """Return the tables for a length, or None if it is no product of the `RADICES`."""
    radices = []
    rest = length
    for radix in RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1:
        return None
    k = np.arange(length)
    reordered = np.where(k % 2, length - 1 - k // 2, k // 2)
    digits_reversed = k.reshape(radices).transpose().ravel()
    pairs = np.result_type(dtype, np.complex64)
    return Tables(
        length=length,
        passes=len(radices),
        radices=np.array(radices, np.int64),
        roots=np.exp(-2j * np.pi / length * k).astype(pairs).view(dtype),
        shifts=np.exp(-0.5j * np.pi / length * k).astype(pairs).view(dtype),
        indices=np.array([k, reordered, digits_reversed, digits_reversed[reordered]]),
    )


def lines_at_once(dtype: np.dtype) -> int:
    """Return the number of lines in a batch. The work space has as many."""
    return 2 * vector_bytes() // dtype.itemsize


@dataclass
class _Complex:
    """A complex number or vector of a kernel."""

    real: Value
    imag: Value

    def __add__(self, other: _Complex) -> _Complex:
        return _Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: _Complex) -> _Complex:
        return _Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: _Complex | complex) -> _Complex:
        real = fma(self.real, other.real, -(self.imag * other.imag))
        return _Complex(real, fma(self.real, other.imag, self.imag * other.real))

    def turned(self, k: int, n: int) -> _Complex:
        """Return it times exp(-2 pi i k / n)."""
        if k % n == 0:
            return self
        if 4 * k == n:
            return _Complex(self.imag, -self.real)
        return self * cmath.exp(-2j * cmath.pi * k / n)

    def scaled(self, factor: Value | float) -> _Complex:
        return _Complex(self.real * factor, self.imag * factor)

    def conjugate(self) -> _Complex:
        return _Complex(self.real, -self.imag)


class _Work:
    """The work space: a complex vector for each index along the lines."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.width = lines_at_once(values.dtype) // 2

    def part(self, index: int, part: int) -> Lanes:
        """Return the lanes of the real part, 0, or of the imaginary part, 1."""
        return Lanes((2 * index + part) * self.width, self.width)

    def __getitem__(self, index: int) -> _Complex:
        return _Complex(*(self.values[self.part(index, part)] for part in range(2)))

    def __setitem__(self, index: int, z: _Complex) -> None:
        self.values[self.part(index, 0)] = z.real
        self.values[self.part(index, 1)] = z.imag


def _unrolled(z: Sequence[_Complex]) -> list[_Complex]:
    """Return the Fourier transform of a few values."""
    n = len(z)
    if n % 2:
        return [reduce(add, (z[j].turned(j * k, n) for j in range(n))) for k in range(n)]
    even = _unrolled(z[::2])
    odd = [value.turned(k, n) for k, value in enumerate(_unrolled(z[1::2]))]
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _entry(table: np.ndarray, k: int) -> _Complex:
    return _Complex(table[2 * k], table[2 * k + 1])


def _fourier(work: _Work, tables: Tables) -> None:
    """Transform in place, by decimation in frequency."""
    blocks = Variable(1)
    for k in loop(0, tables.passes):
        count = blocks.get()
        span = tables.length // count
        for radix in RADICES:
            with when(tables.radices[k] == radix):
                stride = span // radix
                for first in loop(0, tables.length, span):
                    for j in loop(0, stride):
                        places = [first + j + m * stride for m in range(radix)]
                        for m, z in enumerate(_unrolled([work[place] for place in places])):
                            work[places[m]] = z * _entry(tables.roots, m * j * count) if m else z
        blocks.set(count * tables.radices[k])


def _transposed(rows: list[Value]) -> list[Value]:
    """Return the columns of a square matrix."""
    width = len(rows)
    halves = [[k // 2 + half + width * (k % 2) for k in range(width)] for half in (0, width // 2)]
    for _ in range(width.bit_length() - 1):
        pairs = zip(rows[: width // 2], rows[width // 2 :], strict=True)
        rows = [shuffled(a, b, order) for a, b in pairs for order in halves]
    return rows


class Lines(NamedTuple):
    """The lines of an array along one axis.

    Attributes
    ----------
    outer, inner
        The number of values in the axes before and after. `inner` is None for the last axis.
    """

    outer: int
    inner: int | None

    def batches(self, dtype: np.dtype) -> int:
        """Return the number of batches."""
        size = lines_at_once(dtype)
        return -(-self.outer // size) if self.inner is None else self.outer * -(-self.inner // size)


def _copy(
    x: np.ndarray, lines: Lines, batch: int, length: int, work: _Work, to: np.ndarray, inward: bool
) -> None:
    """Copy a batch of lines into the work space or back. Index k belongs `to` an index there."""
    width = work.width
    if lines.inner is not None:
        across = (lines.inner + 2 * width - 1) // (2 * width)
        first = batch % across * 2 * width
        start = x + batch // across * length * lines.inner
        halves = [Lanes(first + part * width, width) for part in range(2)]
        halves = [half.only(half.below(lines.inner)) for half in halves]
        for k in loop(0, length):
            for part, half in enumerate(halves):
                if inward:
                    work.values[work.part(to[k], part)] = start[half + k * lines.inner]
                else:
                    start[half + k * lines.inner] = work.values[work.part(to[k], part)]
        return
    for part in loop(0, 2):
        # Beyond the last line, that line is repeated.
        first = (2 * batch + part) * width
        starts = [np.minimum(first + k, lines.outer - 1) * length for k in range(width)]
        for columns in lanes(0, length, x.dtype):
            places = [to[np.minimum(columns.first + k, length - 1)] for k in range(width)]
            if inward:
                values = _transposed([x[columns + start] for start in starts])
                # The last index is written last by its own column.
                for place, value in reversed(list(zip(places, values, strict=True))):
                    work.values[work.part(place, part)] = value
            else:
                values = _transposed([work.values[work.part(place, part)] for place in places])
                for start, value in zip(starts, values, strict=True):
                    x[columns + start] = value


def _combine(work: _Work, tables: Tables, inverse: bool) -> None:
    """Turn a Fourier transform into the cosine transform, or that into the reversed transform."""
    n = tables.length
    for k in loop(0, n // 2 + 1):
        pair = (k, np.where(k > 0, n - k, 0))
        places = pair if inverse else [tables.indices[2 * n + index] for index in pair]
        z = [work[place] for place in places]
        for side, index in enumerate(pair):
            shift = _entry(tables.shifts, index)
            own = z[side]
            other = z[1 - side]
            if inverse:
                other = other.scaled(converted(k > 0, shift.real.dtype))
                factor = shift.conjugate().scaled(1 / n)
                work[places[1 - side]] = (own + other.turned(1, 4)) * factor
            else:
                half = shift.scaled(0.5)
                work[places[side]] = own * half + other * half.conjugate()


@Kernel
def cosine_transform(
    x: np.ndarray,
    lines: Lines,
    tables: Tables,
    inverse: int,
    space: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Replace each line of some batches by its sums against cosines, or undo that.

    That is the transform of type II, without any factor. `space` is the work space.
    """
    work = _Work(space)
    n = tables.length
    before = tables.indices + np.where(inverse, 0, n)
    after = tables.indices + np.where(inverse, 3 * n, 2 * n)
    for batch in loop(start, stop):
        _copy(x, lines, batch, n, work, before, inward=True)
        with when(inverse):
            _combine(work, tables, inverse=True)
        _fourier(work, tables)
        with when(inverse == 0):
            _combine(work, tables, inverse=False)
        _copy(x, lines, batch, n, work, after, inward=False)
