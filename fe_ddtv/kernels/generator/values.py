"""Symbolic numbers and vectors, on which NumPy's functions emit LLVM instructions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    # A symbolic object stands in for a number, an index or an array, which mypy cannot follow.
    Symbolic = Any
else:
    from numpy.lib.mixins import NDArrayOperatorsMixin as Symbolic

BOOL = np.dtype(bool)
INT32 = np.dtype(np.int32)
INT64 = np.dtype(np.int64)
FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)
#: In the order of promotion.
TYPES = {
    BOOL: ir.IntType(1),
    INT32: ir.IntType(32),
    INT64: ir.IntType(64),
    FLOAT32: ir.FloatType(),
    FLOAT64: ir.DoubleType(),
}
_RANKS = {dtype: rank for rank, dtype in enumerate(TYPES)}


@dataclass
class Trace:
    """The function that is being generated.

    Attributes
    ----------
    exits
        The block after each loop that is open.
    written
        The numbers of the array arguments that have been stored to.
    mask
        That of the loop over lanes that is open, or None.
    """

    builder: ir.IRBuilder
    exits: list[ir.Block] = field(default_factory=list)
    written: set[int] = field(default_factory=set)
    mask: Value | None = None


trace: ContextVar[Trace] = ContextVar("trace")


def builder() -> ir.IRBuilder:
    """Return what appends instructions to the function that is being generated."""
    return trace.get().builder


def llvm_type(dtype: np.dtype, width: int = 0) -> ir.Type:
    """Return the type of a number, or of a vector of `width` numbers."""
    return ir.VectorType(TYPES[dtype], width) if width else TYPES[dtype]


class Value(Symbolic):
    """A number, or a vector of `width` numbers, that is known only when the kernel runs.

    A `weak` value takes the precision of the other operand, as a Python number does in NumPy.
    """

    __hash__ = object.__hash__

    def __init__(self, code: ir.Value, dtype: np.dtype, width: int = 0, weak: bool = False) -> None:
        self._code = code
        self.dtype = dtype
        self.width = width
        self.weak = weak

    @property
    def code(self) -> ir.Value:
        """The instruction that computes it."""
        return self._code

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "a value of a kernel is not known while the kernel is generated: use np.where, "
            "np.maximum or np.minimum in place of if, max or min"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **_: object) -> Value:
        return _applied(ufunc, inputs) if method == "__call__" else NotImplemented

    def __array_function__(
        self, function: Callable[..., object], _: object, inputs: Sequence[Value], __: object
    ) -> Value:
        return _applied(function, inputs)

    def lane(self, k: int) -> Value:
        """Return one number of a vector."""
        return Value(builder().extract_element(self.code, TYPES[INT32](k)), self.dtype)

    def total(self) -> Value:
        """Return the sum of a vector's numbers, added in pairs."""
        terms = [self.lane(k) for k in range(self.width)]
        while len(terms) > 1:
            terms = [a + b for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]


def value_of(number: Value | float) -> Value:
    """Return a Python number as a weak constant, and a `Value` as it is."""
    if isinstance(number, Value):
        return number
    plain = number.item() if isinstance(number, np.generic) else number
    dtype = {bool: BOOL, int: INT64, float: FLOAT64}[type(plain)]
    return Value(TYPES[dtype](plain), dtype, weak=True)


def converted(number: Value | float, dtype: DTypeLike, width: int = 0) -> Value:
    """Return a number or a vector in another type. With a `width`, a number fills a vector."""
    value = value_of(number)
    source = value.dtype
    target = np.dtype(dtype)
    code = value.code
    if source != target:
        if target == BOOL:
            return converted(value != 0, BOOL, width)
        if target.kind == "f":
            widen = {"b": "uitofp", "i": "sitofp", "f": "fpext"}[source.kind]
            narrow = "fptrunc"
        else:
            widen = "zext" if source == BOOL else "sext"
            narrow = "fptosi" if source.kind == "f" else "trunc"
        cast = getattr(builder(), widen if _RANKS[source] < _RANKS[target] else narrow)
        code = cast(code, llvm_type(target, value.width))
    if value.width or not width:
        return Value(code, target, value.width)
    first = builder().insert_element(llvm_type(target, 1)(None), code, TYPES[INT32](0))
    return Value(
        builder().shuffle_vector(first, first, llvm_type(INT32, width)(None)), target, width
    )


def shuffled(a: Value, b: Value, order: Sequence[int]) -> Value:
    """Return the vector of the numbers at these places of `a` followed by `b`."""
    places = llvm_type(INT32, len(order))(list(order))
    return Value(builder().shuffle_vector(a.code, b.code, places), a.dtype, len(order))


def vector_of(numbers: Sequence[Value]) -> Value:
    """Return numbers of one type as a vector."""
    code = llvm_type(numbers[0].dtype, len(numbers))(None)
    for k, number in enumerate(numbers):
        code = builder().insert_element(code, number.code, TYPES[INT32](k))
    return Value(code, numbers[0].dtype, len(numbers))


def intrinsic(name: str, result: ir.Type, arguments: Sequence[ir.Value]) -> ir.Value:
    """Call a function of LLVM or of the C library."""
    module = builder().module
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(result, [a.type for a in arguments]), name)
    return builder().call(module.globals[name], arguments)


def mangled(dtype: np.dtype, width: int) -> str:
    """Return how the name of an intrinsic spells a type."""
    number = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return f"v{width}{number}" if width else number


def fma[T](a: T, b: T | float, c: T | float) -> T:
    """Return ``a * b + c``. In a kernel that is one instruction, where the processor has it."""
    operands = (a, b, c)
    for operand in operands:
        if hasattr(operand, "__array_function__") and not isinstance(operand, np.ndarray):
            result = operand.__array_function__(fma, (), operands, {})
            if result is not NotImplemented:
                return result
    return a * b + c  # type: ignore[operator]


def _promoted(numbers: Sequence[Value | float], floating: bool = False) -> list[Value]:
    """Return operands in one type and width."""
    values = [value_of(number) for number in numbers]
    floating = floating or any(value.dtype.kind == "f" for value in values)
    kinds = "f" if floating else "i" if any(value.dtype != BOOL for value in values) else "b"
    strong = [value.dtype for value in values if not value.weak and value.dtype.kind == kinds]
    dtype = max(
        strong, key=_RANKS.__getitem__, default={"f": FLOAT64, "i": INT64, "b": BOOL}[kinds]
    )
    width = max(value.width for value in values)
    results = [converted(value, dtype, width) for value in values]
    for result in results:
        result.weak = not strong and not width
    return results


def _like(model: Value, code: ir.Value) -> Value:
    return Value(code, model.dtype, model.width, model.weak)


def _arithmetic(of_floats: str, of_integers: str | None, *numbers: Value) -> Value:
    values = _promoted(numbers, floating=of_integers is None)
    name = of_integers if of_integers and values[0].dtype.kind != "f" else of_floats
    return _like(values[0], getattr(builder(), name)(*(value.code for value in values)))


def _function(name: str, *numbers: Value) -> Value:
    values = _promoted(numbers, floating=True)
    first = values[0]
    name = f"llvm.{name}.{mangled(first.dtype, first.width)}"
    return _like(first, intrinsic(name, first.code.type, [value.code for value in values]))


def _comparison(symbol: str, *numbers: Value) -> Value:
    a, b = _promoted(numbers)
    if a.dtype.kind != "f":
        compare = builder().icmp_signed
    else:
        compare = builder().fcmp_unordered if symbol == "!=" else builder().fcmp_ordered
    return Value(compare(symbol, a.code, b.code), BOOL, a.width)


def _where(condition: Value | bool, *numbers: Value | float) -> Value:
    test = converted(condition, BOOL)
    a, b = _promoted(numbers)
    if test.width > a.width:
        a, b = (converted(value, a.dtype, test.width) for value in (a, b))
    return _like(a, builder().select(test.code, a.code, b.code))


def _extreme(symbol: str, *numbers: Value) -> Value:
    """Return the second operand if either is NaN, which is what one instruction does."""
    a, b = _promoted(numbers)
    return _where(_comparison(symbol, a, b), a, b)


def _power(base: Value, exponent: Value | float) -> Value:
    if isinstance(exponent, Value) or exponent != 2:
        return _function("pow", base, value_of(exponent))
    return base * base


_OPERATIONS: dict[Callable[..., object], Callable[..., Value]] = {
    np.add: partial(_arithmetic, "fadd", "add"),
    np.subtract: partial(_arithmetic, "fsub", "sub"),
    np.multiply: partial(_arithmetic, "fmul", "mul"),
    np.true_divide: partial(_arithmetic, "fdiv", None),
    # These two are for integers that are not negative.
    np.floor_divide: partial(_arithmetic, "udiv", "udiv"),
    np.remainder: partial(_arithmetic, "urem", "urem"),
    np.left_shift: partial(_arithmetic, "shl", "shl"),
    np.right_shift: partial(_arithmetic, "ashr", "ashr"),
    np.bitwise_and: partial(_arithmetic, "and_", "and_"),
    np.bitwise_or: partial(_arithmetic, "or_", "or_"),
    np.invert: lambda a: _like(a, builder().not_(a.code)),
    np.negative: lambda a: _like(a, builder().fneg(a.code)) if a.dtype.kind == "f" else 0 - a,
    np.less: partial(_comparison, "<"),
    np.less_equal: partial(_comparison, "<="),
    np.greater: partial(_comparison, ">"),
    np.greater_equal: partial(_comparison, ">="),
    np.equal: partial(_comparison, "=="),
    np.not_equal: partial(_comparison, "!="),
    np.maximum: partial(_extreme, ">"),
    np.minimum: partial(_extreme, "<"),
    np.clip: lambda a, low, high: _extreme("<", _extreme(">", a, low), high),
    np.where: _where,
    np.absolute: partial(_function, "fabs"),
    np.copysign: partial(_function, "copysign"),
    np.sign: lambda a: _where(a == 0, a, _function("copysign", value_of(1.0), a)),
    np.square: lambda a: a * a,
    np.power: _power,
    np.sqrt: partial(_function, "sqrt"),
    np.exp: partial(_function, "exp"),
    np.log: partial(_function, "log"),
    fma: partial(_function, "fmuladd"),
}


def _applied(function: Callable[..., object], inputs: Sequence[Value]) -> Value:
    if not all(isinstance(number, Value | int | float | np.generic) for number in inputs):
        return NotImplemented
    if function not in _OPERATIONS:
        names = ", ".join(sorted(known.__name__ for known in _OPERATIONS))
        raise TypeError(f"a kernel cannot call np.{function.__name__}, but only {names}")
    return _OPERATIONS[function](*inputs)
