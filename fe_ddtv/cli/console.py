"""Everything that the command prints."""

import json
import math
import re
import shutil
import sys
import time
from datetime import timedelta
from pathlib import Path
from typing import Any, TextIO

from ..result import Record

COMPILING = "fe-ddtv: compiling the solver for this kind of problem; later runs start at once"
# The library's messages name its keywords; here they are flags and commands.
_SHELL_WORDS = [
    (r"\bfe_ddtv\.(denoise|inpaint|deblur|segment)\b", r"fe-ddtv \1"),
    (r"(?<![\w/.-])(channel|data)_(axis|weight)(?![\w/]|\.\w)", r"--\1-\2"),
    (r"(?<![\w-])ddtv_(memory|scratch)\b", r"--\1"),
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
        self.prints = prints
        self._as_json = as_json
        self._warnings: list[str] = []
        self._drawn = 0.0  # when the bar was last drawn, or 0 if it is not on the screen

    def draw(self, done: float, text: str) -> None:
        """Draw a progress bar, on a terminal and not too often."""
        if self.prints and sys.stderr.isatty() and time.monotonic() - self._drawn >= 0.1:
            line = f"[{'#' * round(20 * done):<20}] {done:4.0%}  {text}"
            width = shutil.get_terminal_size().columns - 1
            print(f"\r{line[:width]}\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = time.monotonic()

    def compiling(self) -> None:
        """Explain the wait of a first run."""
        if not self._as_json:
            self._print(COMPILING, sys.stderr)

    def show_warning(self, message: Warning | str, *where: object, **more: object) -> None:
        """Stand in for `warnings.showwarning`."""
        if (text := _one_line(str(message))) not in self._warnings:
            self._warnings.append(text)
            self._print(f"fe-ddtv: warning: {text}", sys.stderr)

    def error(self, message: str, status: int, source: Path | None = None) -> None:
        """Report a failure."""
        message = _one_line(message)
        self._print(f"fe-ddtv: error: {message}", sys.stderr)
        if self._as_json:
            name = None if source is None else str(source)
            self._print_json({"input": name, "error": message, "status": status})
        self._warnings = []

    def summary(self, facts: dict[str, Any]) -> None:
        """Report a finished job."""
        if self._as_json:
            self._print_json(facts | {"warnings": self._warnings})
        else:
            self._print(_summary_line(facts), sys.stdout)
        self._warnings = []

    def _print_json(self, facts: dict[str, object]) -> None:
        self._print(json.dumps(_finite(facts)), sys.stdout)

    def _print(self, line: str, stream: TextIO) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = 0
        if self.prints:
            encoding = stream.encoding or "utf-8"  # a file name need not fit it
            line = line.encode(encoding, "backslashreplace").decode(encoding)
            print(line, file=stream, flush=True)


class Bar:
    """The monitor that draws the progress of one solve, towards a gap of `target`."""

    def __init__(self, console: Console, name: str, target: float) -> None:
        self.console = console
        self.name = name
        self.target = max(target, 1e-16)
        self._first_gap = math.inf
        self._gap = math.inf
        # When the present sweep began, if the solve goes by blocks.
        self._began: float | None = None

    def __call__(self, record: Record) -> None:
        """Show how much of the way the gap has gone, in digits."""
        gap = record.gap
        self._gap = gap
        if record.iteration == 0 or not 0 < self._first_gap < math.inf:
            self._first_gap = gap
        done = 1.0 if gap <= self.target else 0.0
        if self.target < gap < self._first_gap < math.inf:
            done = math.log(self._first_gap / gap) / math.log(self._first_gap / self.target)
        if self._began is None:
            self.console.draw(done, f"gap {gap:.1e}  iteration {record.iteration}  {self.name}")

    def blocks(self, sweep: int, done: int, total: int) -> None:
        """Show how far a sweep of a solve by blocks has got."""
        if not done or self._began is None:
            self._began = time.monotonic()
        parts = [f"sweep {sweep}", f"block {done + 1}/{total}"]
        if done:
            left = round((time.monotonic() - self._began) * (total / done - 1))
            parts.append(f"{timedelta(seconds=left)} left")
        if sweep > 1:
            parts.append(f"gap {self._gap:.1e}")
        self.console.draw(done / total, "  ".join([*parts, self.name]))


def _finite(value: object) -> object:
    """Replace infinity and NaN, which JSON lacks, by None at any depth."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _summary_line(facts: dict[str, Any]) -> str:
    """Return the facts of a finished job in words."""
    weight = facts["weight"]
    parts = [
        f"weight {weight:.4g}" if isinstance(weight, float) else f"weight {weight}",
        f"gap {facts['gap']:.1e}",
        f"{facts['iterations']} iterations",
        f"{facts['time']:.2f} s",
    ]
    if "rounded_gap" in facts:
        parts.append(f"gap {facts['rounded_gap']:.1e} after rounding to {facts['dtype']}")
    if len(facts.get("trials", ())) > 1:
        parts.append(f"{len(facts['trials'])} weights tried")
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
    return f"{facts['output']}: {', '.join(parts)}"


def _noise(sigma: list[float], correlated: bool, varying: bool) -> str:
    if not any(sigma):
        return "no noise found"
    levels = "/".join(f"{level:.2g}" for level in sigma[:4])
    if len(sigma) > 4:
        levels += "/..."
    kind = "correlated" if correlated else "white"
    text = f"{kind} noise of {levels}"
    return f"{text} that varies with brightness" if varying else text


def _one_line(message: str) -> str:
    for pattern, replacement in _SHELL_WORDS:
        message = re.sub(pattern, replacement, message)
    return re.sub(r"\s*\n\s*", " ", message).strip()
