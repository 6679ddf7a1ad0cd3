"""A first guess of u and the scales of an inverse problem, from which its steps follow."""

import math
from functools import cached_property

import numpy as np

from ..checks import extremes
from ..data import DataTerm
from ..operator import Gram
from ..outliers import without_dots
from ..units import rounded
from .constants import Constants


class Estimates:
    """What the data and the operator tell about u before any solve. All is in the data's `units`.

    Parameters
    ----------
    data, target
        The fidelity, and what A u is compared with.
    constants, gram
        What the operator makes of the constants, and a diagonal bound on A A*.

    Attributes
    ----------
    blurred
        The data without its isolated outliers, which no blur makes.
    like_data
        Whether A u is an image like u.
    gain
        About how much larger A u is than u.
    """

    def __init__(
        self, data: DataTerm, target: np.ndarray, constants: Constants, gram: Gram
    ) -> None:
        self._A = A = constants.A
        self._data = data
        self._target = target
        self._constants = constants
        cells = A.data_domain
        self.blurred = without_dots(cells, data.f, data.usual) if data.outliers else data.f
        self.like_data = cells is A.domain and not (constants.some_weak or A.mixes)
        ones = np.broadcast_to(constants.ones, cells.space.cell_shape)
        self._mean_one = cells.means(ones).mean().item()
        self._mean_square = cells.means(ones**2).mean().item()
        size = self._mean_square if self.like_data else cells.means(gram + 0 * ones).mean()
        self.gain = rounded(math.sqrt(size))

    def start(self) -> np.ndarray:
        """Return the data divided by the gain if it is an image, and otherwise a rough fit."""
        data = self._data
        if self.like_data:
            u = self._filled_in(self._detail())
            u *= self._mean_one / (self._mean_square or 1.0)
            u += self._constants.field(self.level)
            u = u.astype(data.f.dtype, copy=False)
        else:
            u = self._fit
        if not data.traits.nonnegative:
            return u
        return np.maximum(u, data.domain.means(data.f).mean() / (self._mean_one or 1.0) / 10)

    @cached_property
    def level(self) -> np.ndarray:
        """The constant that fits the data best."""
        return self._constants.fit(self._undotted())

    @cached_property
    def spread(self) -> float:
        """About how far u lies from its mean."""
        data = self._data
        if self.like_data:
            return rounded(data.spread(self._detail()) or data.width or 1.0) / self.gain
        means = self._A.domain.means
        return rounded(means(np.abs(self._fit - means(self._fit))).mean()) or 1 / self.gain

    @cached_property
    def curvature(self) -> float:
        """About the second derivative of the fidelity in A u, or what takes its place for L1."""
        data = self._data
        if data.traits.polyhedral:
            return data.typical_weight / (0.1 * self.spread * self.gain)
        if data.quadratic:
            return data.typical_weight
        known = np.ones_like(data.f) if data.c is None else np.sign(data.c)

        def mean(values: np.ndarray) -> float:
            return data.domain.means(values * known).mean() / data.domain.means(known).mean()

        # The Poisson fidelity is like half the square over the counts. Their geometric mean lets
        # dark cells count for more.
        floor = (mean(self.blurred) or 1.0) / 30
        return data.typical_weight / rounded(math.exp(mean(np.log(self.blurred + floor))))

    def _undotted(self) -> np.ndarray:
        f = self._data.f
        return self._target if self.blurred is f else self._target + (self.blurred - f)

    def _detail(self) -> np.ndarray:
        """Return what `level` leaves of the data. No offset of u has any part in that."""
        data = self._data
        detail = self._undotted() - self._constants.image(self.level)
        data.domain.exchange(detail)
        if data.c is not None:
            detail *= data.c > 0
        return detail

    def _filled_in(self, detail: np.ndarray) -> np.ndarray:
        """Give each cell without data the mean of the data that it is seen in."""
        A = self._A
        c = self._data.c
        if c is None or self._data.least_weight > 0:
            return detail
        seen = A.adjoint(np.asarray(c > 0, detail.dtype))
        sums = A.adjoint(detail)
        A.domain.exchange(seen, sums)
        enough = np.abs(seen) > 1e-6 * self.gain
        means = np.divide(sums, seen, out=np.zeros_like(sums), where=enough)
        return np.where(c > 0, detail, np.clip(means, *extremes(A.domain, detail)))

    @cached_property
    def _fit(self) -> np.ndarray:
        """The result of some conjugate gradient steps on the normal equations."""
        A = self._A
        c = self._constants.c
        dot = A.domain.dot
        u = self._constants.field(self.level)
        residual = direction = A.adjoint(c * self._detail())
        first = size = dot(residual, residual)
        for _ in range(6):
            if size <= 1e-12 * first:
                break
            image = A.adjoint(c * A(direction))
            step = size / dot(direction, image)
            u += step * direction
            residual = residual - step * image
            before = size
            size = dot(residual, residual)
            direction = residual + size / before * direction
        return u
