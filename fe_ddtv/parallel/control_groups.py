"""The limits that Linux's control groups put on this process, as in a container or a batch job."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")


def folders(controller: str, root: Path = ROOT) -> Iterator[Path]:
    """Yield the folder of this process's group for a controller, and that of each group above."""
    for line in text_of(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers:  # version 2, which has one tree for all controllers
            mount = root / "sys/fs/cgroup"
        elif controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / controller
        else:
            continue
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            yield mount / level


def cpu_quota(root: Path = ROOT) -> float:
    """Return how many cores' worth of time the groups allow, which may be infinite."""
    least = math.inf
    for folder in folders("cpu", root):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = " ".join(text_of(folder / name) for name in names).split()
        # No limit is written as "max" in version 2, and as -1 in version 1.
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            quota, period = map(int, words)
            least = min(least, quota / period)
    return least


def text_of(path: Path) -> str:
    """Return the text of one of the kernel's files, or nothing if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def entry(path: Path, key: str = "") -> int:
    """Return the number after `key` in one of the kernel's files, or 0."""
    found = re.search(rf"^{key}\s*(\d+)", text_of(path), re.MULTILINE)
    return int(found[1]) if found else 0
