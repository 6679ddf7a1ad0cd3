"""Threads that take turns and wait for each other within a kernel.

Waking a thread from Python takes as long as a hundred thousand cell updates. So all threads call
the kernel once, and share two counters: of the tasks that have been taken, and of those done.
"""

import os
from collections.abc import Callable, Iterator

import numpy as np

from .generator import call, fetch_add, leave_if, repeat

_YIELD = "SwitchToThread" if os.name == "nt" else "sched_yield"


def new_counters() -> np.ndarray:
    """Return the counters for one call of a kernel on all threads."""
    return np.zeros(2, np.int64)


def shared_tasks(
    counters: np.ndarray, count: int, predecessors: Callable[[int], int]
) -> Iterator[int]:
    """Loop over this thread's share of some tasks, each when its `predecessors` are done."""
    for _ in repeat():
        task = fetch_add(counters, 0, 1)
        leave_if(task >= count)
        needed = predecessors(task)
        for _ in repeat():
            leave_if(fetch_add(counters, 1, 0) >= needed)
            call(_YIELD)
        yield task
        fetch_add(counters, 1, 1)
