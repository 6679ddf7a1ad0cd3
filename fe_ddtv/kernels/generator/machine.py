"""From LLVM's intermediate code to a function in this process."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import llvmlite
from llvmlite import binding, ir

from . import disk

#: A function put here is called once, when a kernel is not found on disk.
before_compiling: list[Callable[[], None]] = []


@cache
def processor() -> tuple[str, str]:
    """Return the name and the features of this machine's processor."""
    # Older versions of llvmlite need this call, and newer ones refuse it.
    with suppress(RuntimeError):
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return binding.get_host_cpu_name(), features


def vector_bytes() -> int:
    """Return the size of the kernels' vectors."""
    return 64 if "+avx512f" in processor()[1] else 32


def _target_machine(vectors: bool = True) -> binding.TargetMachine:
    name, features = processor()
    if not vectors and "+avx512f" in features:
        # A choice between two numbers would be a masked move, which waits for its destination.
        features += ",-avx512f"
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=2, jit=True)


@cache
def _engine() -> binding.ExecutionEngine:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())


def _compiled(text: str, name: str, symbol: str, vectors: bool) -> bytes:
    """Return the object code of a module, with its function `name` renamed to `symbol`."""
    with suppress(IndexError):
        before_compiling.pop()()
    machine = _target_machine(vectors)
    module = binding.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.get_function(name).name = symbol
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = False
    tuning.loop_vectorization = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _has_vectors(function: ir.Function) -> bool:
    instructions = (instruction for block in function.blocks for instruction in block.instructions)
    return any(isinstance(instruction.type, ir.VectorType) for instruction in instructions)


def address_of(function: ir.Function) -> int:
    """Compile a function, or load it from disk.

    It is known there by a digest of its code, so no edit can leave a stale kernel in use.
    """
    text = str(function.module)
    vectors = _has_vectors(function)
    digest = hashlib.sha256(repr((text, vectors, processor(), llvmlite.__version__)).encode())
    symbol = f"{function.name}_{digest.hexdigest()[:32]}"
    engine = _engine()
    if not engine.get_function_address(symbol):
        code = disk.load(symbol)
        if code is None:
            code = _compiled(text, function.name, symbol, vectors)
            disk.save(symbol, code)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
    return engine.get_function_address(symbol)
