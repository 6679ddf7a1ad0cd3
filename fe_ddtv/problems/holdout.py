"""Choose the weight of an inverse problem: the one that best predicts data that it has not seen.

A tenth of the data is held out, and the problem is solved on the rest for some weights. The score
of a weight is the mean of the fidelity on the held-out data. It needs no estimate of the noise.
"""

import math
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np

from ..domain import GridDomain
from ..methods.auto import Auto
from ..methods.inverse.loops import around
from ..methods.inverse.splitting import Splitting
from ..model import Problem
from ..model.checks import is_field
from ..model.data import cell_weights
from ..model.inverse.blur import Blur
from ..model.inverse.model import InverseModel, checked_term
from ..model.units import rounded
from ..options import Options
from ..result import Trial
from .frame import Frame
from .sampling import picked, tiles
from .weight import Choice

_SHARE = 0.1
# The fewest held-out cells that can tell one weight from another.
_FEWEST_HELD = 8
# The trials of a large image run on an eighth of it, within these limits.
_FEWEST_CELLS = 2**18
_MOST_CELLS = 2**21
# The first weight lets div p be this share of the fidelity's slope across the spread of u.
_FIRST = 0.04
# The most factors of 2 by which the search moves from there, down and up.
_REACH = (-7, 10)
# A trial takes steps in batches, until the last batch makes up this share of its move or less.
_BATCH = 6
_SETTLED = 0.2
_MOST_BATCHES = 20


def weight_by_holdout(problem: Problem) -> Choice | None:
    """Return the weight of a problem with an operator, or None if it has too little data."""
    checked_term(problem)
    if frame := Frame.of(problem):
        problem = frame.problem(problem)
    problem = _sample(problem)
    cells = cast(GridDomain, problem.data_domain or problem.domain)
    c = cell_weights(cells, problem.f, problem.missing, problem.data_weight)
    known = np.True_ if c is None else c > 0
    held = np.broadcast_to(_chosen_cells(cells) & known, problem.f.shape)
    shares = cells.means(held)
    if (
        shares.sum() * cells.size < _FEWEST_HELD * len(held)
        or (cells.means(known & ~held) == 0).any()
    ):
        return None

    # Any weight serves to make the model, from which the first one to try then follows.
    model = InverseModel(replace(problem, weight=1e-100, missing=held | ~known))
    own = (slice(None), *cells.owned)
    weights = 1.0 if c is None else c[own][held[own]]
    trials = _Trials(model, held[own], problem.f[own][held[own]], weights)
    try:
        return _search(trials)
    finally:
        model.domain.team.close()


class _Trials:
    """Solves a model for one weight after another, each from the answer of the nearest before.

    Parameters
    ----------
    model
        The model without the held-out data.
    held
        Which of this rank's own values are held out.
    values, weights
        Those values in the caller's units, and their data weights.

    Attributes
    ----------
    scores
        The score of each trial, by the number of factors of 2 from the first weight.
    """

    def __init__(
        self, model: InverseModel, held: np.ndarray, values: np.ndarray, weights: np.ndarray | float
    ) -> None:
        self.model = model
        self.scores: dict[int, float] = {}
        self._held = held
        self._values = values.astype(np.float64)
        self._weights = np.broadcast_to(weights, values.shape)
        slope = model.estimates.curvature * model.estimates.gain**2 * model.estimates.spread
        self._first = (
            rounded(_FIRST * slope / math.sqrt(model.domain.space.norm2)) * model.units.dual
        )
        first = self._model_for(0)
        self._dtype = np.float32 if first.suits_single_precision() else np.float64
        self._options = Options(prefix=None)
        self._last: tuple[float, np.ndarray, np.ndarray, np.ndarray] | None = None

    def weight(self, k: float) -> float:
        """Return the weight that is so many factors of 2 above the first."""
        return float(self._first * 2.0**k)

    def _model_for(self, k: int) -> InverseModel:
        return self.model.scaled(self.weight(k) / self.model.given_weight)

    def run(self, k: int) -> None:
        """Try a weight."""
        model = self._model_for(k)
        space = model.domain.space
        if self._last is None:
            u = space.cells(self._dtype, model.default_start())
            p = space.faces(self._dtype)
        else:
            before, u, p, q = self._last
            # Faces at the old bound are likely to be at the new one.
            p *= self.weight(k) / before
            model.dual = model.zero._replace(q=q)
        loop = cast(Splitting, around(Auto, model, self._options)(model, self._options, u, p))
        loop.setup()
        _settle(loop)
        self._last = (self.weight(k), loop.u, loop.denoise.p, loop.multiplier())
        self.scores[k] = self._score(loop.u)

    def _score(self, u: np.ndarray) -> float:
        """Return the mean of the fidelity on the held-out values, in the caller's units."""
        model = self.model
        cells = model.data.domain
        z = model.A(model.units.outward(u, np.float64))[:, *cells.owned][self._held]
        f = self._values
        if model.data.traits.nonnegative:
            # One count where none is predicted must not outweigh all others.
            usual = model.data.typical_weight / model.estimates.curvature * model.units.scale
            z = np.maximum(z, 0) + usual / 100
            f = f + usual / 100
        errors, _ = model.term(np.float64).term.measure(z, 0.0, f, 1.0, None)
        total, count = cells.layout.sum([np.sum(self._weights * errors), len(errors)])
        return float(total / count)


def _settle(loop: Splitting) -> None:
    """Take steps until u has made most of its move from the start."""
    dot = loop.domain.dot
    start = loop.u.copy()
    loop.iterate(_BATCH)
    for _ in range(_MOST_BATCHES):
        move = loop.u.copy()
        loop.iterate(_BATCH)
        move -= loop.u
        latest = dot(move, move)
        np.subtract(loop.u, start, out=move)
        if not latest > _SETTLED**2 * dot(move, move):
            return


def _search(trials: _Trials) -> Choice:
    """Walk downhill by factors of 2, and interpolate a parabola through the best three scores."""
    scores = trials.scores
    lowest, highest = _REACH
    trials.run(0)
    trials.run(-1)
    while True:
        # Of equal scores the greatest weight wins. A trial that has diverged loses.
        best = min(sorted(scores, reverse=True), key=lambda k: np.nan_to_num(scores[k], nan=np.inf))
        if best == min(scores) > lowest:
            trials.run(best - 1)
        elif best == max(scores) < highest and scores[best] != scores[best - 1]:
            trials.run(best + 1)
        else:
            break
    place = float(best)
    if min(scores) < best < max(scores):
        below, above = (scores[best + side] - scores[best] for side in (-1, 1))
        if math.isfinite(below + above):
            # Rounding keeps the last bits of a sum over ranks from changing the weight.
            place += round(16 * (below - above) / (2 * (below + above))) / 16
    tried = [Trial(trials.weight(k), scores[k]) for k in sorted(scores)]
    return Choice(trials.weight(place), None, tried)


def _chosen_cells(cells: GridDomain) -> np.ndarray:
    """Return a mask of about a tenth of the cells, which is the same on any number of ranks."""
    indices = np.ix_(*(np.arange(side.start, side.stop) for side in cells.block))
    bits = np.ravel_multi_index(indices, cells.shape).astype(np.uint64)
    # Multiplying by large odd numbers and folding the high bits down leaves no pattern.
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits += np.uint64(1)
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(31)
    return (bits < np.uint64(_SHARE * 2**64))[np.newaxis]


def _sampled_cells(shape: tuple[int, ...]) -> float:
    """Return about on how many cells the trials of a blur run."""
    size = math.prod(shape)
    budget = min(max(size / 8, _FEWEST_CELLS), _MOST_CELLS)
    return budget if 2 * budget < size else size


def _sample(problem: Problem) -> Problem:
    """Return a large deblurring on a mosaic of tiles, without the data that sees across a seam."""
    domain = cast(GridDomain, problem.domain)
    blur = problem.operator
    budget = _sampled_cells(domain.shape)
    if not isinstance(blur, Blur) or budget == domain.size:
        return problem
    reach = blur.extent(len(domain.shape))
    picks, inner = tiles(domain.shape, budget, max(12 * reach, 32), reach)
    if 2 * inner.size > domain.size:
        return problem

    def part(field: np.ndarray) -> np.ndarray:
        return picked(domain, field, picks)

    f = part(problem.f).astype(problem.f.dtype)
    missing = ~inner[np.newaxis]
    if problem.missing is not None:
        missing = missing | (part(problem.missing) != 0)
    data_weight = problem.data_weight
    mosaic = GridDomain(inner.shape, None, domain.space.spacing, len(f))
    mosaic.team = domain.team
    return replace(
        problem,
        domain=mosaic,
        f=f,
        operator=copy(blur),
        missing=missing,
        data_weight=part(data_weight) if is_field(data_weight) else data_weight,
    )
