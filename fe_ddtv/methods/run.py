"""The one loop in which a method runs, as the solver or as the denoiser within another."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from ..model import Model
from ..options import Options
from ..parallel.petsc import event
from .base import Method


def started(
    kind: type[Method],
    model: Model,
    options: Options,
    dtype: Any,
    u: np.ndarray,
    p: np.ndarray | None,
) -> Method:
    """Return a method at copies of `u` and of `p`, made feasible, or at p = 0."""
    space, team = model.domain.space, model.domain.team
    with event("SetUp"):
        method = kind(model, options, space.cells(dtype, u, team), space.faces(dtype, p, team))
        if p is not None:
            method.whole.project(method.p)
    return method


def run(method: Method, finished: Callable[[int], bool], batch: Callable[[], int]) -> int:
    """Take ``batch()`` steps at a time until `finished`, which gets their number; return that."""
    done = 0
    with closing(method):
        while not finished(done):
            if not done:
                with event("SetUp"):
                    method.setup()
            method.advance(steps := batch())
            done += steps
    return done
