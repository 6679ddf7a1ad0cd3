"""A function that is generated anew for each structure of its arguments."""

from __future__ import annotations

import ctypes
import struct
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import update_wrapper
from itertools import count
from types import FunctionType
from typing import NamedTuple, ParamSpec

import numpy as np
from llvmlite import ir

from .machine import address_of
from .memory import Pointer
from .values import FLOAT64, INT64, TYPES, Symbolic, Trace, Value, builder, converted, trace

P = ParamSpec("P")
# ctypes releases the GIL during the call.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
_generating = threading.RLock()


class Fixed(int):
    """A whole number that is known while a kernel is generated, such as the number of axes."""


class Prepared(Symbolic):
    """Tuples of numbers and arrays that many calls take, taken apart once for all of them."""

    def __init__(self, value: object) -> None:
        flat = _Flattened()
        flat.add((value,))
        self.value = value
        self.numbers = flat.numbers
        self.arrays = flat.arrays
        # A string keeps its hash, which a tuple computes at each call.
        self.structure = sys.intern(repr(flat.structure))


class _Variant(NamedTuple):
    """The machine code, how its arguments are packed, and which of the arrays it writes to."""

    function: Callable[[bytes], int]
    layout: struct.Struct
    written: frozenset[int]


class Kernel[**P]:
    """Decorates a function of arrays and numbers that returns an integer or nothing.

    The function gets a `Pointer` for each array and a `Value` for each int or float. Tuples and
    plain objects are taken apart, and put together again from such stand-ins. Anything else is
    passed as it is and selects the variant: None, truth values, `Fixed` numbers, classes and
    functions, and the ints that are attributes of objects.
    """

    def __init__(self, function: Callable[P, int | None]) -> None:
        self._function = function
        self._variants: dict[tuple[Hashable, ...], _Variant] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: P.args, **_: P.kwargs) -> int:
        """Run the kernel, without the GIL."""
        return self.bound(*arguments, **_)()

    def bound(self, *arguments: P.args, **_: P.kwargs) -> Callable[[], int]:
        """Return a function that runs the kernel on these arguments, as often as it is called."""
        flat = _Flattened()
        flat.add(arguments)
        key = tuple(flat.structure)
        variant = self._variants.get(key) or self._generate(key, arguments)
        for number in variant.written:
            if not flat.arrays[number].flags.writeable:
                raise ValueError(f"the kernel {self._function.__name__} got a read-only array")
        packed = variant.layout.pack(*flat.numbers)
        # The default keeps the arrays alive for as long as their addresses may be used.
        return lambda arrays=flat.arrays: variant.function(packed)

    def _generate(self, key: tuple[Hashable, ...], arguments: tuple[object, ...]) -> _Variant:
        with _generating:
            if key in self._variants:
                return self._variants[key]
            signature = ir.FunctionType(TYPES[INT64], [TYPES[INT64].as_pointer()])
            function = ir.Function(ir.Module(), signature, self._function.__name__)
            state = Trace(ir.IRBuilder(function.append_basic_block()))
            token = trace.set(state)
            try:
                unpacked = _Unpacked(Pointer(function.args[0], INT64))
                result = self._function(*map(unpacked.stand_in, arguments))  # type: ignore[call-arg]
                builder().ret(converted(0 if result is None else result, INT64).code)
            finally:
                trace.reset(token)
            layout = struct.Struct("=" + "".join(unpacked.formats))
            variant = _Variant(_PROTOTYPE(address_of(function)), layout, frozenset(state.written))
            return self._variants.setdefault(key, variant)


def _attributes(value: object) -> dict[str, object] | None:
    """Return the attributes of a plain object, or None if it is to be passed as it is."""
    if isinstance(value, int | type | FunctionType) or not hasattr(value, "__dict__"):
        return None
    return {name: Fixed(v) if type(v) is int else v for name, v in vars(value).items()}


def _address(array: np.ndarray) -> int:
    """Return where the values of an array begin."""
    flags = array.flags
    if not flags.c_contiguous:
        raise ValueError("a kernel needs C-contiguous arrays")
    if flags.writeable and array.size:
        # This is several times faster than `ndarray.ctypes`, which a small call would feel.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


class _Flattened:
    """Arguments as the numbers that the machine code gets, and the structure that selects it."""

    def __init__(self) -> None:
        self.structure: list[Hashable] = []
        self.numbers: list[object] = []
        self.arrays: list[np.ndarray] = []

    def add(self, values: tuple[Symbolic, ...]) -> None:
        structure = self.structure
        numbers = self.numbers
        structure.append(len(values))
        for value in values:
            kind = type(value)
            if kind is int or kind is float:
                structure.append(kind)
                numbers.append(value)
            elif value is None or kind is Fixed or kind is bool:
                structure.append(value)
            elif kind is Prepared:
                structure.append(value.structure)
                numbers.extend(value.numbers)
                self.arrays.extend(value.arrays)
            elif isinstance(value, np.ndarray):
                structure.append(value.dtype)
                numbers.append(_address(value))
                self.arrays.append(value)
            elif isinstance(value, tuple):
                structure.append(kind)
                self.add(value)
            elif isinstance(value, np.generic):
                self.add((value.item(),))
            elif (attributes := _attributes(value)) is None:
                structure.append(value)
            elif attributes:
                structure.extend((kind, *attributes))
                self.add(tuple(attributes.values()))
            else:
                structure.append(kind)


class _Unpacked:
    """Makes the stand-ins for the arguments, in the order of `_Flattened`."""

    def __init__(self, numbers: Pointer) -> None:
        self.formats: list[str] = []
        self._numbers = numbers
        self._arrays: Iterator[int] = count()

    def _next(self, code: str) -> ir.Value:
        self.formats.append(code)
        return self._numbers[len(self.formats) - 1].code

    def stand_in(self, value: object) -> object:
        if isinstance(value, Prepared):
            return self.stand_in(value.value)
        value = value.item() if isinstance(value, np.generic) else value
        if type(value) is int:
            return Value(self._next("q"), INT64, weak=True)
        if type(value) is float:
            return Value(builder().bitcast(self._next("d"), TYPES[FLOAT64]), FLOAT64, weak=True)
        if isinstance(value, np.ndarray):
            if value.dtype.itemsize < 4 or value.dtype not in TYPES:
                raise TypeError(f"a kernel cannot take an array of {value.dtype}")
            address = builder().inttoptr(self._next("Q"), TYPES[value.dtype].as_pointer())
            return Pointer(address, value.dtype, next(self._arrays))
        if isinstance(value, tuple):
            return tuple.__new__(type(value), [self.stand_in(item) for item in value])
        if (attributes := _attributes(value)) is not None:
            copy = object.__new__(type(value))
            vars(copy).update({name: self.stand_in(item) for name, item in attributes.items()})
            return copy
        return int(value) if type(value) is Fixed else value
