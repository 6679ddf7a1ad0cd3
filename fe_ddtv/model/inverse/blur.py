"""The operators that convolve with a kernel."""

from __future__ import annotations

import math
import warnings

import numpy as np

from ...domain import GridDomain
from ...parallel.links import links_to_owners
from ..operator import Gram, Operator
from .convolution import Convolution


class Blur(Operator):
    """``scipy.ndimage.convolve`` with a kernel, on each channel.

    A rank convolves its block as if it were the whole image, which is wrong only in the halo.
    """

    def __init__(self, kernel: np.ndarray, reflect: bool) -> None:
        self.kernel = kernel
        self.reflect = reflect
        self.halo = max(1, *(m // 2 for m in kernel.shape))
        self._convolutions: dict[np.dtype, Convolution] = {}

    def on(
        self, domain: GridDomain, data_domain: GridDomain, paired: tuple[bool, bool]
    ) -> Operator:
        """Check the kernel's axes, and that all ranks see far enough."""
        shape = self.kernel.shape
        flattened = {domain.size, domain.size * domain.space.channels}
        like_a_matrix = len(shape) == 2 and min(shape) > 1 and not flattened.isdisjoint(shape)
        advice = "; if it is an operator on the flattened image, pass scipy.sparse.csr_array of it"
        if len(shape) != len(domain.shape):
            raise ValueError(
                f"the kernel has {len(shape)} axes, but the image has {len(domain.shape)}, "
                f"not counting channels{advice if like_a_matrix else ''}"
            )
        # No error, since a point spread function on a tiny image can have this shape too.
        if like_a_matrix:
            warnings.warn(
                f"the kernel of shape {shape} is taken for a point spread function{advice}, and "
                "otherwise pad it with zeros to confirm that it is not",
                stacklevel=2,
            )
        if domain.layout.comm is not None and self.halo > domain.halo:
            raise ValueError("the kernel is wider than when this solver was made")
        return super().on(domain, data_domain, paired)

    def memory(self, shape: tuple[int, ...], cells: float, dtypes: set[np.dtype]) -> float:
        """Count three padded arrays for each type: an input, and an output or two spectra."""
        growth = math.prod(1 + (m - 1) / n for m, n in zip(self.kernel.shape, shape, strict=False))
        return 3 * growth * cells * sum(dtype.itemsize for dtype in dtypes)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Convolve each channel."""
        self.domain.exchange(u)
        return self._each_channel(u, adjoint=False)

    def adjoint(self, q: np.ndarray) -> np.ndarray:
        """Apply the adjoint of that to each channel."""
        self.domain.exchange(q)
        return self._each_channel(q, adjoint=True)

    def _each_channel(self, field: np.ndarray, adjoint: bool) -> np.ndarray:
        if (convolution := self._convolutions.get(field.dtype)) is None:
            convolution = Convolution(self.kernel, self.reflect, field.shape[1:], field.dtype)
            self._convolutions[field.dtype] = convolution
        out = np.empty_like(field)
        apply = convolution.adjoint if adjoint else convolution.apply
        for source, target in zip(field, out, strict=True):
            apply(source, target, self.domain.team)
        return out

    def gram(self) -> Gram:
        """Return Gershgorin's bound, which is larger near a mirror: that counts cells twice."""
        size = self if self.kernel.min() >= 0 else Blur(np.abs(self.kernel), self.reflect)
        size.domain = self.domain
        bound = size(size.adjoint(self.domain.space.cells(values=1.0)))
        self.domain.exchange(bound)
        return np.maximum(bound, size.kernel.sum() ** 2)


class PeriodicBlur(Blur):
    """The same on an image that repeats. A rank extends its cells by margins of their own."""

    def __init__(self, kernel: np.ndarray) -> None:
        super().__init__(kernel, reflect=False)
        self.halo = 1

    def on(
        self, domain: GridDomain, data_domain: GridDomain, paired: tuple[bool, bool]
    ) -> Operator:
        """Find the cells that the margins repeat, here or on other ranks."""
        super().on(domain, data_domain, paired)
        margins = [m // 2 for m in self.kernel.shape]
        sides = list(zip(domain.box, margins, domain.shape, strict=True))
        cells = np.ix_(*(np.arange(s.start - m, s.stop + m) % n for s, m, n in sides))
        self._inside = (slice(None), *(slice(m, m + s.stop - s.start) for s, m, _ in sides))
        names = np.ravel_multi_index(cells, domain.shape)
        self._shape = names.shape
        owners = domain.owners(cells).ravel()

        def find(names: np.ndarray) -> np.ndarray:
            places = zip(np.unravel_index(names, domain.shape), sides, strict=True)
            return np.ravel_multi_index([i - s.start + m for i, (s, m, _) in places], self._shape)

        self._links = links_to_owners(domain.layout, owners, find, names.ravel())
        margin = np.ones(self._shape, bool)
        margin[self._inside[1:]] = False
        self._copies = np.flatnonzero(margin.ravel() & (owners == domain.layout.rank))
        self._sources = find(names.ravel()[self._copies])
        return self

    def _each_channel(self, field: np.ndarray, adjoint: bool) -> np.ndarray:
        owned = (slice(None), *self.domain.owned)
        extended = np.empty((len(field), *self._shape), field.dtype)
        extended[self._inside] = field[owned]
        flat = extended.reshape(len(field), -1)
        flat[:, self._copies] = flat[:, self._sources]
        self._links.exchange(flat)
        out = np.zeros_like(field)
        out[owned] = super()._each_channel(extended, adjoint)[self._inside]
        return out

    def gram(self) -> Gram:
        """Return the square of the kernel's absolute sum."""
        return np.abs(self.kernel).sum() ** 2
