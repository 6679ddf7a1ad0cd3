"""Compile one kernel per variant, keep it on disk, and give kernels a few primitives.

Kernels index raw pointers: an array index may be negative, and the test for that stops LLVM from
vectorising. They use no fast-math on iterates, so that a cell gets the same bits whether it falls
in a vector lane or a scalar tail, and hence on any number of threads and ranks.
"""

import hashlib
import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite.binding import parse_assembly
from numba import types
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from .cache import keep_on_disk

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
#: A function put here is called once, when a kernel is not found on disk.
before_compiling: list[Callable[[], None]] = []


class _Inlined(Compiler):
    """Leaves optimising and machine code to the kernel, which saves them at each level of calls."""

    def new_library(self, name: str) -> Any:
        library = self.state.targetctx.codegen().create_library(name)

        def in_place_of_optimising() -> None:
            with suppress(AttributeError):  # these are numba's private names
                library._shared_module = module = library._final_module
                for part in module.functions:
                    if not part.is_declaration:
                        part.linkage = "linkonce_odr"
                # Of what is loaded, numba needs only the variables for its environments.
                variables = (str(v) for v in module.global_variables if "NumbaEnv" in v.name)
                library._final_module = parse_assembly("\n".join(variables))

        library._optimize_final_module = in_place_of_optimising
        return library

    def compile_extra(self, function: Any) -> Any:
        with suppress(IndexError):
            before_compiling.pop()()
        self.state.library = self.new_library(function.__qualname__)
        return super().compile_extra(function)


class _Independent(_Inlined):
    """Marks every loop as free of dependences, as ``#pragma ivdep`` does in C."""

    def new_library(self, name: str) -> Any:
        library = super().new_library(name)

        def add_marked(module: Any) -> None:
            text = re.sub(r"(?m)^  br .*", r"\g<0>, !llvm.loop !9001", str(module))
            access = r"(?m)^  (%.* = )?(load|store|call) .*"
            text = re.sub(access, r"\g<0>, !llvm.access.group !9000", text)
            text += "\n!9000 = distinct !{}\n!9001 = distinct !{!9001, !9002}"
            text += '\n!9002 = !{!"llvm.loop.parallel_accesses", !9000}'
            library.add_llvm_module(parse_assembly(text))

        library.add_ir_module = add_marked
        return library


def inline(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` as a part of the kernels that call it."""
    usual = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": _Inlined}
    return numba.njit(**_OPTIONS, **usual | options)(function)


def independent(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `inline`, for innermost loops in which no turn touches what another writes.

    Otherwise LLVM tests at run time whether the fields overlap. That is slow for short rows, and
    with many fields so coarse that it chooses the scalar loop.
    """
    return inline(function, pipeline_class=_Independent)


def summing(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `inline`, for a loop whose sums may be reordered into vector lanes."""
    return inline(function, fastmath={"reassoc", "nsz"})


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def _entry(*arguments: Any) -> Any:
    return body(*_pointers(arguments))  # type: ignore[name-defined]  # noqa: F821


class Kernel:
    """A function that is compiled on first use and runs without the GIL.

    numba's own disk cache cannot tell closures apart, misses edits to the functions that they call,
    and can mix up signatures that two processes compile at once. So each variant and signature is
    cached under a name of its own, which includes a digest of all kernel sources.

    Parameters
    ----------
    name
        Tells this variant from every other.
    body
        An `inline` function. It receives a pointer in place of each array.
    on_disk
        False if the body calls a user's code, whose changes the digest would miss.
    """

    def __init__(self, name: str, body: Callable[..., Any], on_disk: bool = True) -> None:
        self._name, self._body, self._on_disk = name, body, on_disk
        self._compiled: dict[tuple[Any, ...], Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        """Run the kernel on C-contiguous arrays, scalars, tuples of scalars and None."""
        flat, signature = [], []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                if not argument.flags.c_contiguous:
                    raise ValueError(f"kernel {self._name} needs C-contiguous arrays")
                signature.append(argument.dtype.char + "rw"[argument.flags.writeable])
                flat.append(argument.ravel())
            else:
                signature.append(type(argument).__name__)
                flat.append(argument)
        return (self._compiled.get(tuple(signature)) or self._compile(tuple(signature)))(*flat)

    def _compile(self, signature: tuple[str, ...]) -> Any:
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "fe_ddtv's kernels work on pointers and cannot run uncompiled: unset "
                "NUMBA_DISABLE_JIT"
            )
        entry = FunctionType(_entry.__code__, globals() | {"body": self._body})
        digest = hashlib.sha256(_sources() + repr(signature).encode()).hexdigest()[:16]
        entry.__qualname__ = f"{self._name}_{digest}"
        compiled = numba.njit(nogil=True, **_OPTIONS)(entry)
        if self._on_disk:
            keep_on_disk(compiled)
        with self._lock:
            return self._compiled.setdefault(signature, compiled)


@intrinsic
def _pointers(_: Any, values: Any) -> Any:
    """Return a tuple with each array replaced by the address of its data."""
    arrays = [isinstance(kind, types.Array) for kind in values]
    kinds = [types.CPointer(k.dtype) if a else k for k, a in zip(values, arrays, strict=True)]
    result = types.BaseTuple.from_types(kinds)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        items = [builder.extract_value(arguments[0], k) for k in range(len(kinds))]
        for k in np.flatnonzero(arrays).tolist():
            items[k] = context.make_array(values[k])(context, builder, items[k]).data
        return context.make_tuple(builder, result, items)

    return result(values), generate


@intrinsic
def shifted(_: Any, field: Any, offset: Any) -> Any:
    """Return a pointer moved on by `offset` elements."""
    return field(field, types.intp), lambda c, builder, s, values: builder.gep(
        values[0], values[1:]
    )


@intrinsic
def at(_: Any, field: Any, index: Any, default: Any) -> Any:
    """Return ``field[index]`` of a pointer, a scalar itself, or `default` for None."""
    if isinstance(field, types.CPointer):
        return field.dtype(field, index, default), lambda c, builder, s, values: builder.load(
            builder.gep(values[0], [values[1]])
        )
    if isinstance(field, types.NoneType):
        return default(field, index, default), lambda c, b, s, values: values[2]
    return field(field, index, default), lambda c, b, s, values: values[0]


@intrinsic
def like(_: Any, value: Any, model: Any) -> Any:
    """Return `value` in the precision of `model`: a bare literal would widen float32."""
    return model(value, model), lambda context, builder, s, values: context.cast(
        builder, values[0], value, model
    )


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        prototype = type(builder.function.function_type)(kind, [kind] * 3)
        return builder.call(
            builder.module.declare_intrinsic("llvm.fmuladd", [kind], prototype), values
        )

    return c(c, c, c), generate


@intrinsic
def fetch_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to ``counters[index]`` atomically, and return its former value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", builder.gep(values[0], values[1:2]), values[2], "seq_cst")

    return types.int64(counters, types.intp, types.int64), generate


#: Lets another thread have this core, if one is waiting for it.
give_way = types.ExternalFunction(
    "SwitchToThread" if os.name == "nt" else "sched_yield", types.intc()
)


@inline
def larger(a: float, b: float) -> float:
    """Return the maximum, without the NaN handling that keeps ``max`` out of vector code."""
    return a if a > b else b


@inline
def clamp(value: float, low: float, high: float) -> float:
    """Return the point of [low, high] nearest to `value`."""
    value = larger(value, low)
    return value if value < high else high


@inline
def wide(value: float) -> float:
    """Return `value` in float64."""
    return np.float64(value)
