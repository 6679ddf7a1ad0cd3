"""numba's disk cache, made to fail only by compiling again."""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


def _checksum(code: bytes, codegen: Any) -> bytes:
    # A write that fails after the index's leaves it pointing to code for another target.
    target = repr((numba.__version__, codegen.magic_tuple()))
    return hashlib.sha256(code + target.encode()).digest()


class _Checksummed(CompileResultCacheImpl):
    """Damaged machine code may still unpickle, and would crash or give wrong numbers."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        code = dumps(super().reduce(compiled))
        return code, _checksum(code, compiled.codegen)

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        code, checksum = stored
        if checksum != _checksum(code, context.codegen()):
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(code))


class _Cache(FunctionCache):
    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling garbage can raise anything
            # Saving reads the index first, so a damaged one has to go.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any) -> None:
    """Give a function of ``numba.njit`` a cache, if there is a writable folder for one."""
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(dispatcher.py_func)
