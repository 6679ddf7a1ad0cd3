"""The direct solve of ROF in one dimension."""

import numpy as np

from ..domain import GridDomain
from ..kernels.signal import Signal, Stretches, backward, forward, scan, scan_part
from ..local import LocalProblem
from ..model import Model
from ..parallel import Ranks, ThreadPool
from ..parallel.threads import even_parts
from ..regularisers import Anisotropic, Isotropic

# The cells of a long signal that one thread scans at a time.
_PIECE = 2**17


def signal_axis(model: Model) -> int | None:
    """Return the only axis along which cells interact, if the model is plain ROF on signals."""
    domain = model.domain
    if not (isinstance(domain, GridDomain) and model.plain):
        return None
    period = domain.space.period
    axes = [a for a, n in enumerate(domain.shape) if n > 1 and (a > 0 or period != 1)]
    if len(axes) != 1 or period > 1:
        return None
    # Isotropic TV of one channel is the same, unless its weight belongs to the cells.
    alike = model.regulariser == Isotropic() and len(model.f) == 1 and not np.ndim(model.weight)
    return axes[0] if alike or model.regulariser == Anisotropic() else None


def solve_signals(domain: GridDomain, problem: LocalProblem, axis: int) -> None:
    """Overwrite the problem's u and p with the exact answer."""
    own = domain.owned[axis]
    n = domain.space.shape[axis]
    rows = problem.g[0].size // n
    bound = problem.bound_as(problem.p.dtype)

    def signal(k: int) -> Signal:
        return Signal(
            n=own.stop - own.start,
            last=domain.shape[axis] - 1 - domain.box[axis].start,
            h=float(domain.space.spacing[axis]),
            start=k * n + own.start,
            first_bound=k % rows * n + own.start,
            f=problem.g,
            bound=bound[axis] if isinstance(bound, np.ndarray) else bound,
            u=problem.u,
            p=problem.p[axis],
        )

    def solve(ends: tuple[int, int]) -> None:
        k, end = ends
        while (k := scan(signal(0), rows, k, end)) < end:
            _in_a_pipeline(signal(k), domain.layout)
            k += 1

    count = len(problem.g) * rows
    if domain.layout.comm is None and n < 2 * _PIECE:
        domain.team.map(solve, even_parts(0, count, min(domain.team.size, count)))
        return
    for each in map(signal, range(count)):
        if domain.layout.comm is not None or not _in_pieces(each, domain.team):
            _in_a_pipeline(each, domain.layout)


def _in_pieces(signal: Signal, team: ThreadPool) -> bool:
    """Scan pieces at once as if they had no inflow, then mend each; tell whether that was quick."""
    n = signal.n
    pieces = even_parts(0, n, n // _PIECE)
    guesses = [Stretches(start, 0.0, guessed=n, stop=end, horizon=end) for start, end in pieces]
    stops = team.map(lambda guess: scan_part(signal, guess), guesses)
    if min(stops) < 0:
        return False
    first = 0
    for (start, _), stop in zip(pieces, stops, strict=True):
        flux = float(signal.p.flat[signal.start + first - 1]) if first else 0.0
        first = scan_part(signal, Stretches(first, flux, guessed=start, stop=stop, horizon=n))
        if first < 0:
            return False
    return True


def _in_a_pipeline(signal: Signal, layout: Ranks) -> None:
    """Solve by dynamic programming: the knots pass from rank to rank, and the values back."""
    n = signal.n
    earlier = layout.comm if layout.rank > 0 else None
    later = layout.comm if layout.rank + 1 < layout.size else None
    before, given = earlier.recv(source=layout.rank - 1) if earlier else (0.0, ())
    ends = np.empty(2 * n)
    knots = np.empty(4 * n + len(given))
    knots[2 * n : -2 * n] = given
    used = np.array([2 * n, 2 * n + len(given)])
    forward(signal, before, ends, knots, used)
    if later:
        bound = signal.bound
        if isinstance(bound, np.ndarray):
            bound = bound.flat[signal.first_bound + n - 1]
        later.send((float(bound), knots[used[0] : used[1]]), layout.rank + 1)
    passed = later.recv(source=layout.rank + 1) if later else np.array([ends[-2], 0.0])
    backward(signal, ends, passed)
    if earlier:
        earlier.send(passed, layout.rank - 1)
