"""A patch of pixels with a stripe around it, whose fluxes are frozen."""

from dataclasses import replace
from types import EllipsisType
from typing import cast

import numpy as np

from ...domain import Grid
from ...domain.objective import Box
from ..problem import LocalProblem


class Stripe:
    """A local problem, posed again on a patch that is one cell wider on every side.

    The fluxes into the new cells have the bound zero: what flows there is already in g.

    Attributes
    ----------
    problem
        The wider problem.
    """

    def __init__(self, narrow: LocalProblem) -> None:
        grid = narrow.space
        assert isinstance(grid, Grid)
        space = Grid(tuple(n + 2 for n in grid.shape), grid.spacing, grid.channels)
        self._narrow = narrow
        self._inner: tuple[EllipsisType | slice, ...] = (..., *(slice(1, -1) for _ in grid.shape))
        sides = cast(Box, narrow.free or grid.whole)
        free = tuple(slice(side.start + 1, side.stop + 1) for side in sides)
        g = space.cells()
        u = space.cells()
        p = space.faces()
        self._centre = space.faces()
        self._bound = np.zeros(p[:, 0].shape)
        self.problem = replace(narrow, space=space, g=g, u=u, p=p, free=free, bound=self._bound)

    def load(self) -> None:
        """Take the data and the starting point from the narrow problem."""
        narrow = self._narrow
        wide = self.problem
        inner = self._inner
        wide.g[inner] = narrow.g
        wide.p[inner] = narrow.p
        self._bound[inner] = narrow.bound
        narrow.space.close(self._bound[:, np.newaxis][inner])
        if narrow.centre is not None:
            wide.mu = narrow.mu
            wide.centre = self._centre
            self._centre[inner] = narrow.centre

    def store(self) -> None:
        """Give the answer to the narrow problem."""
        self._narrow.u[...] = self.problem.u[self._inner]
        self._narrow.p[...] = self.problem.p[self._inner]
