"""Where ``ddtv_monitor`` and ``ddtv_view`` print.

The value of such an option is its target: True for standard output, or PETSc's
``ascii:name:format:mode``.
"""

import sys
from pathlib import Path

from ..options import Options
from ..parallel import Ranks, collective

# As in PETSc, a program's first solve empties a file, and later solves add to the file.
_begun: set[Path] = set()


def file_of(target: bool | str) -> Path | None:
    """Return the file that a target names, or None if it is not a file."""
    if not isinstance(target, str):
        return None
    name = target.split(":")[1]
    return None if name == "stderr" else Path(name).absolute()


def show(target: bool | str, *lines: str) -> None:
    """Print lines to a target."""
    path = file_of(target)
    if path is None:
        stream = sys.stdout if target is True else sys.stderr
        print(*lines, sep="\n", file=stream, flush=True)
        return
    appends = path in _begun or str(target).split(":")[3:] == ["append"]
    with path.open("a" if appends else "w", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in lines)
    _begun.add(path)


def require_writable(options: Options, layout: Ranks) -> None:
    """Begin the files, or raise on all ranks before any work is done."""
    # Every rank enters the block, since ranks may differ in whether they monitor.
    with collective(layout.comm):
        if layout.rank == 0:
            _begin("monitor", options["monitor"])
            _begin("view", options["view"])


def _begin(option: str, target: bool | str) -> None:
    path = file_of(target)
    if path is None:
        return
    try:
        show(target)
    except OSError as error:
        raise OSError(f"ddtv_{option} cannot write {path}: {error.strerror}") from None
