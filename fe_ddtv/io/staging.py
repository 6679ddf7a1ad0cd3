"""Write beside the destination and rename, so that it is either complete or untouched."""

import os
import shutil
import tempfile
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from .formats import is_zarr
from .picture import FileError

# Unfinished folders, which `abandon` removes, and a lock that makes it wait for a rename.
_unfinished: set[Path] = set()
_lock = threading.Lock()


def check_destination(
    path: Path, overwrite: bool, folder: Collection[str] | None = None, nbytes: int = 0
) -> None:
    """Raise now what would otherwise be raised after the solve.

    Parameters
    ----------
    path, overwrite
        The destination, and whether it may be replaced.
    folder
        If a folder is to be written, the names it will hold; none for a Zarr store.
    nbytes
        The space that it is sure to need.
    """
    try:
        real = Path(os.path.realpath(path))
        taken = _is_taken(path, real, folder)
        if taken and not overwrite:
            raise FileError(f"{path} exists; give --overwrite to replace it")
        if taken and not os.access(real, os.W_OK):
            raise FileError(f"cannot write {path}: it is read-only")
        if not real.parent.exists():
            raise FileError(f"cannot write {path}: the folder {path.parent} does not exist")
        with scratch(real) as trial:
            trial.touch()
        free = shutil.disk_usage(real.parent).free
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from error
    if nbytes > free:
        raise FileError(f"cannot write {path}: it needs {nbytes} bytes, and {free} are free")


def _is_taken(path: Path, real: Path, folder: Collection[str] | None) -> bool:
    """Tell whether writing would replace something. Raise if that must never be replaced."""
    if real.is_dir():
        entries = set(os.listdir(real))
        if folder is not None:
            if entries <= set(folder):
                return bool(entries)
            if not folder and is_zarr(real):
                return True
        raise FileError(f"{path} is a folder with other content, and is never replaced")
    if not real.exists():
        return False
    if folder is not None:
        raise FileError(f"{path} exists and is not a folder")
    if not real.is_file():
        raise FileError(f"{path} exists and is not a regular file")
    return True


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Yield a path with the same name in a hidden folder beside `path`, and remove that after."""
    with _lock:
        beside = os.path.dirname(os.path.realpath(path))
        folder = Path(tempfile.mkdtemp(prefix=".fe-ddtv-", suffix=".partial", dir=beside))
        _unfinished.add(folder)
    try:
        yield folder / path.name
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _unfinished.discard(folder)


def commit(written: Path, path: Path, overwrite: bool) -> None:
    """Move a finished file or folder to its destination."""
    real = Path(os.path.realpath(path))
    # A full disk may show only now.
    for file in filter(Path.is_file, [written, *written.rglob("*")]):
        with file.open("r+b") as handle:
            os.fsync(handle.fileno())
    with _lock:
        if real.is_file() or (real.is_dir() and any(real.iterdir())):
            if not overwrite:
                raise FileError(f"{path} appeared during the solve; give --overwrite to replace it")
            shutil.copymode(real, written)
        if not real.is_dir():
            written.replace(real)
            return
        # A folder cannot be renamed over another, so the old one is renamed first.
        old = written.with_name(written.name + ".old")
        real.rename(old)
        try:
            written.rename(real)
        except OSError:
            old.rename(real)
            raise


def abandon() -> None:
    """Remove all unfinished output and allow no more. The process must exit next."""
    _lock.acquire()
    for folder in list(_unfinished):
        for _ in range(10):  # a writer may still be adding files
            shutil.rmtree(folder, ignore_errors=True)
