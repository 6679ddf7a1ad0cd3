"""Everything that the command prints."""

import json
import math
import re
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from ..result import Record

# The library's messages name its keywords; here they are flags and commands.
_SHELL_WORDS = [
    (r"\bfe_ddtv\.(denoise|inpaint|deblur|segment)\b", r"fe-ddtv \1"),
    (r"(?<![\w/.-])(channel|data)_(axis|weight)(?![\w/]|\.\w)", r"--\1-\2"),
]


class Console:
    """Summaries on standard output; progress, warnings and errors on standard error.

    Parameters
    ----------
    prints
        False on all ranks but the first.
    as_json
        Whether summaries are lines of JSON.
    """

    def __init__(self, prints: bool, as_json: bool = False) -> None:
        self.prints, self._as_json = prints, as_json
        self._warnings: list[str] = []
        self._first_gap = 0.0
        self._drawn = 0.0  # when the bar was last drawn, or 0 if it is not on the screen

    def progress(self, record: Record, name: str, target: float) -> None:
        """Draw, on a terminal, how much of the way to `target` the gap has gone in digits."""
        if not (self.prints and sys.stderr.isatty()):
            return
        if record.iteration == 0 or not 0 < self._first_gap < math.inf:
            self._first_gap = record.gap
        if time.monotonic() - self._drawn < 0.1:
            return
        first, target = self._first_gap, max(target, 1e-16)
        done = float(record.gap <= target)
        if target < record.gap < first < math.inf:
            done = math.log(first / record.gap) / math.log(first / target)
        line = (
            f"[{'#' * round(20 * done):<20}] {done:4.0%}  gap {record.gap:.1e}  "
            f"iteration {record.iteration}  {name}"
        )
        width = shutil.get_terminal_size().columns - 1
        print(f"\r{line[:width]}\x1b[K", end="", file=sys.stderr, flush=True)
        self._drawn = time.monotonic()

    def show_warning(self, message: Warning | str, *where: Any, **more: Any) -> None:
        """Stand in for `warnings.showwarning`."""
        if (text := _one_line(str(message))) not in self._warnings:
            self._warnings.append(text)
            self._print(f"fe-ddtv: warning: {text}", sys.stderr)

    def error(self, message: str, status: int, source: Path | None = None) -> None:
        """Report a failure."""
        message = _one_line(message)
        self._print(f"fe-ddtv: error: {message}", sys.stderr)
        if self._as_json:
            self._print_json({"input": source and str(source), "error": message, "status": status})
        self._warnings = []

    def summary(self, facts: dict[str, Any]) -> None:
        """Report a finished job."""
        if self._as_json:
            self._print_json(facts | {"warnings": self._warnings})
        else:
            weight = facts["weight"]
            parts = [
                f"weight {weight:.4g}" if isinstance(weight, float) else f"weight {weight}",
                f"gap {facts['gap']:.1e}",
                f"{facts['iterations']} iterations",
                f"{facts['time']:.2f} s",
            ]
            if "noise" in facts:
                parts.append(_noise(**facts["noise"]))
            if facts["frames"] > 1:
                parts.append(f"{facts['frames']} frames")
            if len(facts["spacing"]) == 3:  # a folder of photographs would pass unnoticed
                parts.append("as a volume")
            if set(facts["spacing"]) != {1}:
                parts.append("spacing " + ":".join(f"{step:.4g}" for step in facts["spacing"]))
            if "means" in facts:
                colours = [c if isinstance(c, list) else [c] for c in facts["means"]]
                means = ("/".join(f"{value:.4g}" for value in colour) for colour in colours)
                parts.append("means " + " and ".join(means))
            if not facts["converged"]:
                parts.append(f"not converged ({facts['reason']})")
            self._print(f"{facts['output']}: {', '.join(parts)}", sys.stdout)
        self._warnings = []

    def _print_json(self, facts: dict[str, Any]) -> None:
        # JSON has no infinity.
        unbounded = [k for k, v in facts.items() if isinstance(v, float) and not math.isfinite(v)]
        self._print(json.dumps(facts | dict.fromkeys(unbounded)), sys.stdout)

    def _print(self, line: str, stream: Any) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = 0
        if self.prints:
            encoding = stream.encoding or "utf-8"  # a file name need not fit it
            line = line.encode(encoding, "backslashreplace").decode(encoding)
            print(line, file=stream, flush=True)


def _noise(sigma: list[float], correlated: bool, varying: bool) -> str:
    if not any(sigma):
        return "no noise found"
    levels = "/".join(f"{level:.2g}" for level in sigma[:4]) + "/..." * (len(sigma) > 4)
    kind = "correlated" if correlated else "white"
    return f"{kind} noise of {levels}" + " that varies with brightness" * varying


def _one_line(message: str) -> str:
    for pattern, replacement in _SHELL_WORDS:
        message = re.sub(pattern, replacement, message)
    return re.sub(r"\s*\n\s*", " ", message).strip()
