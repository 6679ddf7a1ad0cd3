"""How much memory this machine, its control groups and the process's limits leave."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from ..arrays.memory import budget_for, in_bytes
from ..parallel.control_groups import entry, folders

# In each version of control groups: a limit, the use, and the prefix of the cache's entries.
# Beyond "high" a process is not killed, but it is slowed down to a crawl.
_MEMORY_FILES = (
    ("max", "current", ""),
    ("high", "current", ""),
    ("limit_in_bytes", "usage_in_bytes", "total_"),
)


def shortage(arrays: float, neighbours: int = 1, once: float = 0) -> str | None:
    """Say what is lacking, if anything, for `neighbours` ranks with so many bytes of arrays.

    One of the ranks holds a further `once` bytes.
    """
    largest = budget_for(arrays + once)
    together = largest + (neighbours - 1) * budget_for(arrays)
    for need, free in ((together, machine_memory()), (largest, _address_space())):
        if need > free:
            return f"needs about {in_bytes(need)} of memory here, and {in_bytes(free)} is available"
    return None


def default_budget(neighbours: int = 1) -> float:
    """Return the memory for a solve by blocks. Larger blocks gain little, and others need some."""
    return min(machine_memory() / neighbours / 2, _address_space() / 2, 2**33)


def machine_memory(root: Path = Path("/")) -> float:
    """Return the bytes that can still be had without swapping, within all control groups."""
    free = entry(root / "proc/meminfo", "MemAvailable:") * 1024
    if not free:  # not Linux
        known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {})
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else math.inf
    return min([free, *_control_groups(root)])


def _control_groups(root: Path) -> Iterator[float]:
    """Yield the room left in this process's memory cgroup and in each one above it."""
    for folder in folders("memory", root):
        for limit, used, cache in _MEMORY_FILES:
            if most := entry(folder / f"memory.{limit}"):
                # Cached files count as used, but can be evicted.
                stat = folder / "memory.stat"
                cached = sum(entry(stat, f"{cache}{age}_file") for age in ("active", "inactive"))
                yield most - entry(folder / f"memory.{used}") + cached


def _address_space() -> float:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave to this process."""
    if os.name != "posix":
        return math.inf
    import resource

    room = math.inf
    for kind, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - 1024 * entry(Path("/proc/self/status"), key))
    return room
