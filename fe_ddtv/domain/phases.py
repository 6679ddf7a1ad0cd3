"""Share out to threads an iteration that updates all faces and then all cells."""

from collections.abc import Callable
from functools import partial
from itertools import product

from ..kernels.graph import Span
from ..parallel import ThreadPool
from ..parallel.threads import even_parts

#: Threads synchronise twice per iteration, which pays only on pieces of this many cells.
CELLS_PER_THREAD = 100_000
# Cell updates after which a kernel returns to Python, which can then see Ctrl-C.
_WORK_PER_CALL = 100_000_000


def in_phases(
    run: Callable[[int, int, Span], None], whole: Span, steps: int, work: int, team: ThreadPool
) -> None:
    """Take `steps` steps of about `work` cell updates each, by ``run(first, end, span)``."""
    threads = min(team.size, work // CELLS_PER_THREAD)
    if threads < 2:
        batch = _WORK_PER_CALL // (work + 1) + 1
        for first in range(0, steps, batch):
            run(first, min(first + batch, steps), whole)
        return
    pieces = split(whole, threads)
    faces = [piece._replace(end_cell=0) for piece in pieces]
    cells = [piece._replace(end_face=0) for piece in pieces]
    for t, spans in product(range(steps), (faces, cells)):
        team.map(partial(run, t, t + 1), spans)


def split(span: Span, count: int) -> list[Span]:
    """Cut the faces and the cells of a span into `count` spans."""
    faces, cells = even_parts(*span[:2], count), even_parts(*span[2:], count)
    return [Span(*a, *b) for a, b in zip(faces, cells, strict=True)]
