"""What an operator makes of the images that are constant in each channel.

These have no total variation, so only the data can fix them. A dual point must be orthogonal to
each that the operator does not remove, however much the operator weakens it.
"""

import numpy as np

from ..operator import Operator

# The share of the operator's norm below which a constant is hard to find by iterating.
_WEAK = 1e-3


class Constants:
    """A basis of the constants that A does not remove, with orthonormal images under A.

    A constant is a vector with a value for each channel.

    Parameters
    ----------
    A, ones, c
        The operator, A 1, and the weights of the data's inner product.
    norm
        About the norm of A.

    Attributes
    ----------
    some_removed, some_weak
        Whether A removes a constant, and whether it removes one or nearly so.
    """

    def __init__(self, A: Operator, ones: np.ndarray, c: np.ndarray, norm: float) -> None:
        self.A = A
        self.ones = ones
        self.c = c
        self.norm = norm
        self.some_removed = False
        self.some_weak = False
        channels = A.domain.space.channels
        self._basis = np.zeros((0, channels))
        if not A.mixes:
            self._add_all_channels()
            return
        for constant in np.eye(channels):
            self._add(constant)

    def field(self, constant: np.ndarray) -> np.ndarray:
        """Return a constant as a cell field."""
        space = self.A.domain.space
        return space.cells(values=constant.reshape(-1, *[1] * len(space.shape)))

    def image(self, constant: np.ndarray) -> np.ndarray:
        """Return A times a constant, in a shape that broadcasts against the data."""
        if self.A.mixes:
            return self.A(self.field(constant))
        return constant.reshape(-1, *[1] * (self.ones.ndim - 1)) * self.ones

    def adjoint_means(self, q: np.ndarray) -> np.ndarray:
        """Return the mean of A* q in each channel."""
        if self.A.mixes:
            return self.A.domain.means(self.A.adjoint(q)).ravel()
        return self._sums(q * self.ones)

    def with_means(self, means: np.ndarray) -> np.ndarray:
        """Return the constant x for which A* c A x has these means."""
        return self._basis.T @ (self._basis @ means)

    def fit(self, data: np.ndarray) -> np.ndarray:
        """Return the constant whose image under A is nearest to `data`."""
        return self.with_means(self.adjoint_means(self.c * data))

    def _add_all_channels(self) -> None:
        """Scale each channel's constant, for an operator that keeps the channels apart."""
        ones = np.ones(self.A.domain.space.channels)
        image = np.broadcast_to(self.ones, self.A.data_domain.space.cell_shape)
        seen = self._seen(ones, image)
        self.some_removed = not seen.all()
        self._basis = np.eye(len(ones))[seen] / np.sqrt(self._squares(image)[seen, np.newaxis])

    def _add(self, constant: np.ndarray) -> None:
        """Take a step of Gram and Schmidt's process. Repeating it removes its own rounding."""
        for _ in range(3 if len(self._basis) else 0):
            constant = constant - self.fit(self.image(constant))
        image = self.image(constant)
        if self._seen(constant, image).all():
            self._basis = np.vstack([self._basis, constant / np.sqrt(self._squares(image).sum())])
        else:
            self.some_removed = True

    def _squares(self, image: np.ndarray) -> np.ndarray:
        """Return each channel's squared norm, per cell of u."""
        return self._sums(self.c * image**2)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Return each channel's sum over the data, per cell of u."""
        cells = self.A.data_domain
        return cells.means(values).ravel() * cells.size / self.A.domain.size

    def _greatest(self, values: np.ndarray) -> np.ndarray:
        """Return the greatest value that counts: in each channel, or in all if A mixes them."""
        cells = self.A.data_domain
        counted = np.where(self.c > 0, values, -np.inf)[:, *cells.owned]
        rows = counted.reshape(1 if self.A.mixes else len(counted), -1)
        return cells.layout.max(rows.max(axis=1))

    def _seen(self, constant: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Tell whether the `image` of a constant is more than what rounding leaves of zero."""
        A = self.A
        strong = self._greatest(np.abs(image)) > _WEAK * self.norm * np.abs(constant).max()
        if strong.all():
            return strong
        self.some_weak = True
        # With random factors nothing cancels, which shows the size of the terms of each sum.
        field = self.field(constant)
        rng = np.random.default_rng(0)
        terms = np.zeros_like(image)
        for _ in range(4):
            np.maximum(terms, np.abs(A(field * rng.normal(size=field.shape))), out=terms)
        # A fast transform spreads the rounding of the largest sum over all of them.
        spread = max(1e-14, 6 * A.rounding) * self._greatest(terms)
        rounding = 100 * A.resolution * terms + spread.reshape(-1, *[1] * (image.ndim - 1))
        return self._greatest(np.abs(image) - rounding) > 0
