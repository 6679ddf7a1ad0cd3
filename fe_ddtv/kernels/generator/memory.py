"""Arrays and variables of a kernel."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from .values import (
    INT32,
    INT64,
    TYPES,
    Symbolic,
    Value,
    builder,
    converted,
    intrinsic,
    llvm_type,
    mangled,
    trace,
    value_of,
    vector_of,
)


@dataclass(frozen=True, eq=False)
class Lanes(Symbolic):
    """`width` consecutive indices from `first` on. Indexing an array with them gives a vector.

    A lane outside the `mask` is neither read nor written, and loads as zero.
    """

    first: int
    width: int
    mask: Value | None = None

    # NumPy must leave ``offset + lanes`` to this class.
    __array_ufunc__ = None

    def __add__(self, offset: int) -> Lanes:
        return replace(self, first=self.first + offset)

    __radd__ = __add__

    def __sub__(self, offset: int) -> Lanes:
        return replace(self, first=self.first - offset)

    def each(self, table: np.ndarray) -> list[int]:
        """Return an array's entry for each lane, whatever the mask, as a list of numbers."""
        start = table + self.first
        return [start[k] for k in range(self.width)]

    def places(self) -> Value:
        """Return the vector 0, 1, 2, ..."""
        return Value(llvm_type(INT32, self.width)(list(range(self.width))), INT32, self.width)

    def below(self, index: int) -> Value:
        """Tell for each lane whether its index is below `index`."""
        return self.places() < converted(np.minimum(index - self.first, self.width), INT32)

    def only(self, mask: Value) -> Lanes:
        """Return these lanes without those outside another mask."""
        return replace(self, mask=mask if self.mask is None else self.mask & mask)

    def masked(self, values: Value) -> Value:
        """Return a vector that is zero outside the mask."""
        return values if self.mask is None else np.where(self.mask, values, 0)


class Pointer:
    """An array argument as a kernel sees it: flat, and without a length.

    An index is a number or `Lanes`. A list of numbers reads a vector too. Adding an offset gives
    the array from there on.
    """

    def __init__(self, code: ir.Value, dtype: np.dtype, number: int | None = None) -> None:
        self.code = code
        self.dtype = dtype
        self._number = number

    def __add__(self, offset: int) -> Pointer:
        code = builder().gep(self.code, [converted(offset, INT64).code])
        return Pointer(code, self.dtype, self._number)

    def __getitem__(self, index: int | Lanes | list[int]) -> Value:
        if isinstance(index, Lanes):
            return self._load(index)
        if isinstance(index, list):
            # On most processors single loads are faster than the instruction that gathers.
            return vector_of([self[k] for k in index])
        return Value(builder().load((self + index).code), self.dtype)

    def __setitem__(self, index: int | Lanes, number: Value | float) -> None:
        if self._number is not None:
            trace.get().written.add(self._number)
        if not isinstance(index, Lanes):
            builder().store(converted(number, self.dtype).code, (self + index).code)
            return
        vector = converted(number, self.dtype, index.width).code
        address = self._address(index)
        if index.mask is None:
            builder().store(vector, address, align=self.dtype.itemsize)
        else:
            arguments = [vector, address, TYPES[INT32](self.dtype.itemsize), index.mask.code]
            intrinsic(self._masked("store", index), ir.VoidType(), arguments)

    def _load(self, lanes: Lanes) -> Value:
        address = self._address(lanes)
        if lanes.mask is None:
            code = builder().load(address, align=self.dtype.itemsize)
        else:
            kind = llvm_type(self.dtype, lanes.width)
            arguments = [address, TYPES[INT32](self.dtype.itemsize), lanes.mask.code, kind(None)]
            code = intrinsic(self._masked("load", lanes), kind, arguments)
        return Value(code, self.dtype, lanes.width)

    def _address(self, lanes: Lanes) -> ir.Value:
        kind = llvm_type(self.dtype, lanes.width).as_pointer()
        return builder().bitcast((self + lanes.first).code, kind)

    def _masked(self, access: str, lanes: Lanes) -> str:
        vector = mangled(self.dtype, lanes.width)
        return f"llvm.masked.{access}.{vector}.p0{vector}"


def _on_the_stack(kind: ir.Type, count: int | None = None) -> ir.Value:
    # LLVM keeps in registers only what is allocated in the entry block.
    with builder().goto_entry_block():
        return builder().alloca(kind, count)


def scratch(count: int, dtype: DTypeLike) -> np.ndarray:
    """Return a short array on the stack."""
    pointer: Symbolic = Pointer(_on_the_stack(TYPES[np.dtype(dtype)], count), np.dtype(dtype))
    return pointer


class Variable(Value):
    """A value that outlives a branch or the turn of a loop. `set` and ``+=`` change it."""

    def __init__(self, first: Value | float) -> None:
        value = value_of(first)
        super().__init__(
            _on_the_stack(llvm_type(value.dtype, value.width)), value.dtype, value.width
        )
        self.set(value)

    __hash__ = object.__hash__

    @property
    def code(self) -> ir.Value:
        """An instruction that reads it now."""
        return builder().load(self._code)

    def get(self) -> Value:
        """Return the value that it has now, which later changes do not affect."""
        return Value(self.code, self.dtype, self.width)

    def set(self, number: Value | float) -> None:
        """Give it another value."""
        builder().store(converted(number, self.dtype, self.width).code, self._code)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Value, **more: object
    ) -> Value:
        result = super().__array_ufunc__(ufunc, method, *inputs)
        outputs = more.get("out")
        if isinstance(outputs, tuple) and isinstance(outputs[0], Variable):
            outputs[0].set(result)
            return outputs[0]
        return result


def fetch_add(counters: Symbolic, index: int, amount: int) -> int:
    """Add to ``counters[index]`` atomically, and return its former value."""
    address = (counters + index).code
    return Value(builder().atomic_rmw("add", address, TYPES[INT64](amount), "seq_cst"), INT64)


def call(function: str | Value, *arrays: Symbolic) -> None:
    """Call a C function, given by its name or its address, and ignore what it returns."""
    arguments = [array.code for array in arrays]
    if isinstance(function, str):
        intrinsic(function, TYPES[INT32], arguments)
        return
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder().call(builder().inttoptr(function.code, kind.as_pointer()), arguments)
