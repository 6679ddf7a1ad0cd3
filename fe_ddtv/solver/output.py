"""Where ``ddtv_monitor`` and ``ddtv_view`` print."""

import sys
from pathlib import Path

from ..options import Options
from ..parallel import Ranks, collective

# As in PETSc, a program's first solve empties a file and later ones add to it.
_begun: set[Path] = set()


def file_of(target: bool | str) -> Path | None:
    """Return the file that the value of such an option names, if it names one."""
    name = target.split(":")[1] if isinstance(target, str) else "stderr"
    return None if name == "stderr" else Path(name).absolute()


def show(target: bool | str, *lines: str) -> None:
    """Print lines where the value of such an option says."""
    if (path := file_of(target)) is None:
        print(*lines, sep="\n", file=sys.stdout if target is True else sys.stderr, flush=True)
        return
    appends = path in _begun or str(target).split(":")[3:] == ["append"]
    with path.open("a" if appends else "w", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in lines)
    _begun.add(path)


def require_writable(options: Options, layout: Ranks) -> None:
    """Begin the files, or raise on all ranks before any work is done."""
    # Ranks may differ in whether they monitor.
    with collective(layout.comm):
        for name in ("monitor", "view"):
            if layout.rank == 0 and (path := file_of(options[name])):
                try:
                    show(options[name])
                except OSError as error:
                    raise OSError(f"ddtv_{name} cannot write {path}: {error.strerror}") from None
