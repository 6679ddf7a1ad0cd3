"""A method that is set up once, and then takes new data."""

import numpy as np
from numpy.typing import DTypeLike

from ..model import Model
from ..options import Options
from ..parallel.petsc import event
from ..regularisers import Bound
from .base import Method


class MethodRun:
    """Keeps a method from one problem to the next.

    Resumed solves, proximal maps and the denoising steps of an inverse problem all go through this
    class. A method that cannot take the next problem is closed, and set up anew.

    Attributes
    ----------
    method
        The method on the problem that was last posed.
    """

    method: Method

    def __init__(self, kind: type[Method], options: Options) -> None:
        self.kind = kind
        self.options = options
        self._open = False
        self._set_up = False
        self._has_new_data = False

    def pose(self, model: Model, dtype: DTypeLike, u: np.ndarray, p: np.ndarray | None) -> None:
        """Start on `model`, from copies of `u` and of `p`, made feasible, or from p = 0."""
        resumes = p is not None and self._can_take(model, dtype)
        if not resumes:
            self.close()
        space = model.domain.space
        team = model.domain.team
        with event("SetUp"):
            # The old fields may have become a caller's answer, so they are never overwritten.
            first_u = space.cells(dtype, u, team)
            first_p = space.faces(dtype, p, team)
            if resumes:
                self._move(model, first_u, first_p)
            else:
                self.method = self.kind(model, self.options, first_u, first_p)
                self._open = True
            if p is not None:
                self.method.whole.project(first_p)

    def take(self, g: np.ndarray, bound: Bound) -> None:
        """Go on from the present iterate with other data and another bound."""
        whole = self.method.whole
        whole.g = g
        whole.bound = bound
        self._has_new_data = True

    def prepare(self) -> None:
        """Make the method ready to step. This is put off, since the start may be the answer."""
        if not self._set_up:
            with event("SetUp"):
                self.method.setup()
            self._set_up = True
        elif self._has_new_data:
            self.method.take_data()
        self._has_new_data = False

    def advance(self, steps: int) -> None:
        """Take `steps` steps."""
        self.prepare()
        self.method.advance(steps)

    def pause(self) -> None:
        """Close the method, unless a later solve can use it and it has nothing to release."""
        if not (self._is_reusable() and self.method.holds_only_arrays):
            self.close()

    def close(self) -> None:
        """Release the method."""
        if self._open:
            self._open = False
            self._set_up = False
            self.method.close()
            del self.method

    def _is_reusable(self) -> bool:
        # An inherited `take_data` would miss whatever a subclass derives from the data.
        return self._set_up and "take_data" in vars(self.kind) and self.method.model.plain

    def _can_take(self, model: Model, dtype: DTypeLike) -> bool:
        """Tell whether `model` differs from the method's in nothing but its data and weight."""
        if not (self._is_reusable() and model.plain and self.method.u.dtype == dtype):
            return False
        old = self.method.model
        if model.domain is not old.domain or model.regulariser != old.regulariser:
            return False
        # A local solver may have left out the faces whose bound is zero.
        same_faces = np.array_equal(model.bound(dtype) > 0, old.bound(dtype) > 0)
        return not model.domain.layout.max(not same_faces)

    def _move(self, model: Model, u: np.ndarray, p: np.ndarray) -> None:
        method = self.method
        method.model = model
        method.u = method.whole.u = u
        method.p = method.whole.p = p
        method.cold = False
        method.jump = None
        method.local_iterations = None
        objective = model.objective(u.dtype)
        self.take(objective.g, objective.bound)
