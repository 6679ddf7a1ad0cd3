"""The direct solve of ROF in one dimension."""

from typing import Any, cast

import numpy as np

from ..domain import GridDomain
from ..kernels.signal import Signal, backward, forward, scan
from ..local import LocalProblem
from ..model import Model
from ..parallel import Ranks
from ..parallel.threads import even_parts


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

    def solve(first: int, end: int) -> None:
        while (k := first if domain.layout.comm else scan(rows, first, end, n, h, *fields)) < end:
            cells = (own.stop - own.start, domain.shape[axis] - 1 - domain.box[axis].start, h)
            places = (k * n + own.start, k % rows * n + own.start)
            _in_a_pipeline(Signal(*cells, *places, *fields), domain.layout)
            first = k + 1

    threads = 1 if domain.layout.comm else domain.team.size
    domain.team.map(lambda part: solve(*part), even_parts(0, len(problem.g) * rows, threads))


def _in_a_pipeline(signal: Signal, layout: Ranks) -> None:
    """Solve by dynamic programming: the knots pass from rank to rank, and the values back."""
    comm, rank, n, later = layout.comm, layout.rank, signal.n, layout.rank + 1 < layout.size
    before, given = comm.recv(source=rank - 1) if rank else (0.0, ())
    ends, knots = np.empty(2 * n), np.empty(4 * n + len(given))
    knots[2 * n : -2 * n] = given
    left, right = forward(*signal, before, ends, knots, 2 * n, 2 * n + len(given))
    if later:
        bound = signal.bound.flat[signal.first + n - 1] if np.ndim(signal.bound) else signal.bound
        comm.send((float(bound), knots[left:right]), rank + 1)
    passed = backward(*signal, ends, *(comm.recv(source=rank + 1) if later else (ends[-2], 0.0)))
    if rank:
        comm.send(passed, rank - 1)
