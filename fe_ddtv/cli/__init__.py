"""The ``fe-ddtv`` command."""

import atexit
import gc
import sys
from collections.abc import Sequence

from .signals import stop_cleanly


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``fe-ddtv`` with these arguments, or the program's, and return its exit status."""
    if argv is None:
        # Searching the freshly imported libraries for garbage would take a fifth of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    with stop_cleanly():
        # Imported here, so that Ctrl-C is quiet from the start.
        from .batch import run

        return run(sys.argv[1:] if argv is None else argv)
