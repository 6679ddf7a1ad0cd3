"""Machine code on disk. Whatever goes wrong with a file costs a compilation, and no more."""

import hashlib
import os
import uuid
from contextlib import suppress
from pathlib import Path


def _paths(symbol: str) -> list[Path]:
    """Return where a kernel may be kept, in the order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders = [Path(chosen, "fe_ddtv")]
    else:
        caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        folders = [Path(__file__).parent / "__pycache__", Path(caches, "fe_ddtv", "kernels")]
    return [folder / f"{symbol}.kernel" for folder in folders]


def _checksum(symbol: str, code: bytes) -> bytes:
    return hashlib.sha256(symbol.encode() + code).digest()


def load(symbol: str) -> bytes | None:
    """Return the code that was saved under this name, if it is there and undamaged."""
    for path in _paths(symbol):
        with suppress(OSError):
            content = path.read_bytes()
            if content[:32] == _checksum(symbol, content[32:]):
                return content[32:]
    return None


def save(symbol: str, code: bytes) -> None:
    """Keep code in the first folder that takes it. Other processes see all of it or nothing."""
    for path in _paths(symbol):
        unfinished = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(_checksum(symbol, code) + code)
            unfinished.replace(path)
        except OSError:
            with suppress(OSError):
                unfinished.unlink()
        else:
            return
