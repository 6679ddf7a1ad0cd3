"""Tell from an image's header whether its solve would fit in memory."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..arrays.memory import in_bytes
from ..parallel.control_groups import entry, folders
from .field import Field
from .picture import Whole, size

# In each version of control groups: the limit, the use, and the prefix of the cache's entries.
_MEMORY_FILES = (("max", "current", ""), ("limit_in_bytes", "usage_in_bytes", "total_"))


def estimate(field: Field, ranks: int = 1, factor: float = 1) -> float:
    """Return the bytes that one rank needs. `factor` is the solve's need over plain denoising."""
    picture = field.picture
    solve = factor * (36 if field.dtype == np.float32 else 60)
    stored = picture.encoding.dtype.itemsize
    # The block handed to the solver and the block that waits to be written.
    share = math.prod(field.shape) * (solve + field.dtype.itemsize + stored) / ranks
    read_whole = isinstance(picture.load, Whole)
    return share + read_whole * stored * math.prod(picture.shape)


def shortage(field: Field, ranks: int = 1, neighbours: int = 1, factor: float = 1) -> str | None:
    """Say why the solve does not fit, if so. `neighbours` of the `ranks` share this machine."""
    needed = estimate(field, ranks, factor)
    for need, free in ((needed * neighbours, machine_memory()), (needed, _address_space())):
        if need > free:
            return (
                f"{field.picture.path} ({size(field.picture.shape)}) needs about {in_bytes(need)} "
                f"of memory here, and {in_bytes(free)} is available"
            )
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
