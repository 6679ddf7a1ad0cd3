"""The direct solve of ROF in one dimension."""

from typing import Any, cast

import numpy as np

from ..domain import GridDomain
from ..kernels.signal import Signal, backward, forward, scan, scan_part
from ..local import LocalProblem
from ..model import Model
from ..parallel import Ranks, ThreadPool
from ..parallel.threads import even_parts

# The cells of a long signal that one thread scans at a time.
_PIECE = 2**17


def signal_axis(model: Model) -> int | None:
    """Return the only axis along which cells interact, if the model is plain ROF on signals."""
    domain = model.domain
    apart = model.regulariser.separable or (len(model.f) == 1 and not np.ndim(model.weight))
    if not (isinstance(domain, GridDomain) and model.plain and apart) or model.smoothing:
        return None
    axes = [a for a, n in enumerate(domain.shape) if n > 1 and (a or domain.space.period != 1)]
    return axes[0] if len(axes) == 1 and domain.space.period < 2 else None


def solve_signals(domain: Any, problem: LocalProblem, axis: int) -> None:
    """Overwrite the problem's u and p with the exact answer."""
    space, own = domain.space, cast(slice, domain.owned[axis])
    n, h = space.shape[axis], float(space.spacing[axis])
    rows, bound = problem.g[0].size // n, problem.bound
    fields = (problem.g, bound[axis] if np.ndim(bound) else bound, problem.u, problem.p[axis])

    def signal(k: int) -> Signal:
        cells = (own.stop - own.start, domain.shape[axis] - 1 - domain.box[axis].start, h)
        return Signal(*cells, k * n + own.start, k % rows * n + own.start, *fields)

    def solve(ends: tuple[int, int]) -> None:
        k, end = ends
        while (k := scan(rows, k, end, n, h, *fields)) < end:
            _in_a_pipeline(signal(k), domain.layout)
            k += 1

    count = len(problem.g) * rows
    if domain.layout.comm is None and n < 2 * _PIECE:
        domain.team.map(solve, even_parts(0, count, domain.team.size))
        return
    for each in map(signal, range(count)):
        if domain.layout.comm is not None or not _in_pieces(each, domain.team):
            _in_a_pipeline(each, domain.layout)


def _in_pieces(signal: Signal, team: ThreadPool) -> bool:
    """Scan pieces at once as if they had no inflow, then mend each; tell whether that was quick."""
    n, pieces, first = signal.n, even_parts(0, signal.n, signal.n // _PIECE), 0
    stops = team.map(lambda ends: scan_part(*signal, ends[0], 0.0, n, ends[1], ends[1]), pieces)
    if min(stops) < 0:
        return False
    for (start, _), stop in zip(pieces, stops, strict=True):
        flux = float(signal.p.flat[signal.start + first - 1]) if first else 0.0
        if (first := scan_part(*signal, first, flux, start, stop, n)) < 0:
            return False
    return True


def _in_a_pipeline(signal: Signal, layout: Ranks) -> None:
    """Solve by dynamic programming: the knots pass from rank to rank, and the values back."""
    comm, rank, n, later = layout.comm, layout.rank, signal.n, layout.rank + 1 < layout.size
    before, given = comm.recv(source=rank - 1) if comm and rank else (0.0, ())
    ends, knots = np.empty(2 * n), np.empty(4 * n + len(given))
    knots[2 * n : -2 * n] = given
    left, right = forward(*signal, before, ends, knots, 2 * n, 2 * n + len(given))
    if comm and later:
        bound = signal.bound.flat[signal.first + n - 1] if np.ndim(signal.bound) else signal.bound
        comm.send((float(bound), knots[left:right]), rank + 1)
    from_later = comm.recv(source=rank + 1) if comm and later else (ends[-2], 0.0)
    passed = backward(*signal, ends, *from_later)
    if comm and rank:
        comm.send(passed, rank - 1)
