"""The threads of a solve."""

import itertools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from .control_groups import cpu_quota

_cpu_quota = cache(cpu_quota)


def available_cores() -> int:
    """Return the number of cores that this process may keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Rounded down, because all threads wait for a thread that has used up the quota.
    allowed = int(min(cores or 1, _cpu_quota()))
    return max(allowed, 1)


def default_threads() -> int:
    """Return the number of usable cores, or ``OMP_NUM_THREADS`` if that is valid and smaller."""
    # A list gives a count for each level of nesting, and ours is the outermost.
    count = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip().removeprefix("+")
    cores = available_cores()
    if count.isdecimal() and int(count) > 0:
        return min(int(count), cores)
    return cores


def even_parts(first: int, end: int, count: int) -> list[tuple[int, int]]:
    """Cut the range from `first` to `end` into `count` ranges."""
    return list(itertools.pairwise(first + (end - first) * k // count for k in range(count + 1)))


class ThreadPool:
    """The threads of one solver.

    They live from their first task until `close`, so that a fork after a solve is safe.

    Parameters
    ----------
    size
        The number of threads, the calling one included.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._busy = False
        self._pool: ThreadPoolExecutor | None = None

    def map[Item, Value](self, task: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Return ``[task(item) for item in items]``, computed by all threads."""
        work = list(items)
        # A task that has tasks of its own would wait for the thread that it runs on.
        if self.size < 2 or len(work) < 2 or self._busy:
            return [task(item) for item in work]
        return self._share(task, work)

    def together(self, task: Callable[[], object], threads: int) -> None:
        """Call `task` once for each of so many threads."""
        self.map(lambda _: task(), range(threads))

    def _share[Item, Value](self, task: Callable[[Item], Value], work: list[Item]) -> list[Value]:
        """Let this thread and its helpers each take the next item, until none is left."""
        helpers = min(self.size, len(work)) - 1
        results: dict[int, Value] = {}
        turns = itertools.count()
        stop = threading.Event()

        def take_turns() -> None:
            try:
                while (k := next(turns)) < len(work) and not stop.is_set():
                    results[k] = task(work[k])
            except BaseException:
                stop.set()
                raise

        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.size - 1, "fe_ddtv")
        self._busy = True
        try:
            others = [self._pool.submit(take_turns) for _ in range(helpers)]
            take_turns()
            for other in others:
                # A helper that has yet to wake is not worth waiting for.
                if not other.cancel():
                    other.result()
        finally:
            self._busy = False
        return [results[k] for k in range(len(work))]

    def close(self) -> None:
        """End the threads; the next `map` starts new ones."""
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
