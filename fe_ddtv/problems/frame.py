"""A picture as a frame of a larger scene, for a blur with a free boundary."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, cast

import numpy as np

from ..domain import GridDomain
from ..domain.objective import trailing
from ..model import Problem
from ..model.checks import is_field
from ..model.operator import Margins
from ..result import constant
from ..solver.solution import Solution


class Frame:
    """Moves fields between the cells of a `picture` and those of the `scene`, which has `margins`.

    The ranks at the picture's border own the margins.
    """

    def __init__(self, picture: GridDomain, margins: Margins) -> None:
        self.picture = picture
        cut = replace(picture.decomposition, margins=margins)
        self.scene = picture.resized(cut, picture.space.spacing)
        sides = zip(picture.box, picture.shape, margins, strict=True)
        self._own_margins = [
            (before if side.start == 0 else 0, after if side.stop == n else 0)
            for side, n, (before, after) in sides
        ]
        self._inside = tuple(
            slice(side.start + before, side.stop - after)
            for side, (before, after) in zip(self.scene.owned, self._own_margins, strict=True)
        )

    @classmethod
    def of(cls, problem: Problem) -> Frame | None:
        """Return the frame of a problem whose u needs margins that its domain does not have."""
        domain = problem.domain
        if problem.operator is None or not isinstance(domain, GridDomain):
            return None
        margins = problem.operator.margins(len(domain.shape))
        return cls(domain, margins) if margins and domain.decomposition.margins is None else None

    def widened(self, field: np.ndarray, mode: Literal["edge", "constant"] = "edge") -> np.ndarray:
        """Return a field of the picture in the scene: with its border repeated, or with zeros."""
        leading = field.shape[: -len(self._inside)]
        wide = np.zeros((*leading, *self.scene.space.shape), field.dtype)
        widths = [(0, 0)] * len(leading) + self._own_margins
        wide[trailing(self.scene.owned)] = np.pad(field[trailing(self.picture.owned)], widths, mode)
        self.scene.exchange(wide)
        return wide

    def cropped(self, field: np.ndarray) -> np.ndarray:
        """Return a field of the scene in the picture."""
        leading = field.shape[: -len(self._inside)]
        part = np.zeros((*leading, *self.picture.space.shape), field.dtype)
        part[trailing(self.picture.owned)] = field[trailing(self._inside)]
        self.picture.exchange(part)
        return part

    def problem(self, problem: Problem) -> Problem:
        """Return the problem in the scene, with no data in the margins."""
        known = self.picture.space.cells(np.float32, 1)
        if problem.missing is not None:
            known *= problem.missing == 0
        wide = replace(
            problem,
            domain=self.scene,
            f=self.widened(problem.f),
            weight=self._coefficient(problem.weight),
            data_weight=self._coefficient(problem.data_weight),
            missing=self.widened(known, "constant") == 0,
        )
        if problem.group_weights is None:
            return wide
        # The faces that the picture lacks take the mean weight.
        space = self.picture.space
        given = self.widened(space.face_means(np.ones(space.shape)), "constant") > 0
        mean = self.picture.means(cast(np.ndarray, problem.weight)).item()
        others = self.scene.space.face_means(np.full(self.scene.space.shape, mean))
        group_weights = np.where(given, self.widened(problem.group_weights), others)
        return replace(wide, group_weights=group_weights)

    def _coefficient[T](self, values: T) -> T:
        return cast(T, self.widened(values)) if is_field(values) else values

    def start(self, earlier: Solution) -> Solution:
        """Return a solution in the picture as a start in the scene."""
        p = self.widened(earlier.p(), "constant")
        return replace(earlier, u=self.widened(earlier.u), p=constant(p))

    def answer(self, solution: Solution) -> Solution:
        """Return the part of a solution that lies in the picture. Its energy is the scene's."""
        p = self.cropped(solution.p())
        self.picture.space.close(p)
        return replace(solution, u=self.cropped(solution.u), p=constant(p))
