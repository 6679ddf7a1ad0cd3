"""The operators that convolve with a kernel."""

from __future__ import annotations

import math
import warnings
from copy import copy
from functools import cached_property, reduce
from itertools import cycle

import numpy as np

from ...domain import GridDomain
from ...domain.grid.sor import reach
from ...domain.storage import aligned_empty
from ...kernels.pointwise import Formula
from ..operator import Gram, Margins, Operator
from .convolution import Convolution, margins_of
from .cosines import eigenvalues, transform
from .wiener import FLOOR, filter_radii, wiener_filters


class Blur(Operator):
    """``scipy.ndimage.convolve`` with a kernel, on each channel.

    A rank convolves its block as if it were the whole image, which is wrong only in the halo.

    Attributes
    ----------
    kernel
        As the caller gave it. It has a `channel_axis` if the channels have kernels of their own.
    kernels
        One kernel for all channels of a field or one for each, along a first axis.
    """

    kernels: np.ndarray

    def __init__(self, kernel: np.ndarray, reflect: bool) -> None:
        self.kernel = kernel
        self.reflect = reflect
        self.is_nonnegative = bool(kernel.min() >= 0)
        self.halo = max(reach(min(kernel.ndim, 4)), *(m // 2 for m in kernel.shape))
        self.halo = max(self.halo, *filter_radii(kernel))

    def _stacked(self, axes: int) -> np.ndarray:
        """Return the kernels along a first axis, for a grid with so many axes."""
        if self.channel_axis is not None and self.kernel.ndim == axes + 1:
            return np.moveaxis(self.kernel, self.channel_axis, 0)
        return self.kernel[np.newaxis]

    def sharpness(self, axes: int) -> tuple[float, float]:
        """Return the share of white noise's variance that the kernel keeps, and its sum's size."""
        kernels = self._stacked(axes)
        sums = np.abs(self._sums(kernels))
        return float(np.mean(self._sums((kernels / sums) ** 2))), float(sums.min())

    def extent(self, axes: int) -> int:
        """Return how many cells from its centre nearly all of the kernel lies, along any axis."""
        return max(filter_radii(np.abs(self._stacked(axes)).sum(axis=0))) // 2

    def on(
        self, domain: GridDomain, data_domain: GridDomain, paired: tuple[bool, bool]
    ) -> Operator:
        """Check the kernel's axes and sums, and that all ranks see far enough."""
        kernels = self._stacked(len(domain.shape))
        self._check_axes(kernels.shape[1:], domain)
        channels = domain.space.channels // (2 if paired[0] else 1)
        if len(kernels) not in (1, channels):
            raise ValueError(f"the kernel has {len(kernels)} channels, and the image {channels}")
        for kernel in kernels:
            require_nonzero_sum(kernel)
        if domain.layout.comm is not None and self.halo > domain.halo:
            raise ValueError("the kernel is wider than when this solver was made")
        super().on(domain, data_domain, paired)
        self._take(kernels.repeat(2, axis=0) if paired[0] and len(kernels) > 1 else kernels)
        self.has_resolvent = self._is_diagonal and domain.layout.size == 1
        self.width = _deviation(np.abs(kernels).sum(axis=0))
        return self

    def _check_axes(self, shape: tuple[int, ...], domain: GridDomain) -> None:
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

    def memory(self, shape: tuple[int, ...], cells: float, dtypes: set[np.dtype]) -> float:
        """Count the padded arrays of one channel in float64, and with an FFT the spectra."""
        kernels = self._stacked(len(shape))
        sides = zip(kernels.shape[1:], shape, strict=False)
        padded = cells * math.prod(1 + (m - 1) / n for m, n in sides)
        return Convolution.memory(kernels, padded, dtypes)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Convolve each channel."""
        self.domain.exchange(u)
        return self._each_channel(u, adjoint=False)

    def adjoint(self, q: np.ndarray) -> np.ndarray:
        """Apply the adjoint of that to each channel."""
        self.domain.exchange(q)
        return self._each_channel(q, adjoint=True)

    def _each_channel(self, field: np.ndarray, adjoint: bool) -> np.ndarray:
        if field.dtype not in self._convolutions:
            self._convolutions[field.dtype] = [
                Convolution(kernel, self.reflect, field.shape[1:], field.dtype)
                for kernel in self.kernels
            ]
        apply = Convolution.adjoint if adjoint else Convolution.apply
        channels = zip(cycle(self._convolutions[field.dtype]), field, strict=False)
        results = (apply(each, values, self.domain.team) for each, values in channels)
        # The result is allocated only once the first channel's work space is free.
        first = next(results)
        out = aligned_empty(field.shape, field.dtype)
        out[0] = first
        del first
        for channel in out[1:]:
            channel[...] = next(results)
        return out

    def filtered(self, r: np.ndarray, gram: Gram) -> np.ndarray | None:
        """Apply Wiener's filter, which is exact with a `resolvent` and otherwise cut off."""
        if self.has_resolvent:
            return self._in_cosines(_wiener, r, FLOOR * float(np.max(gram)))
        if self._filter is None:
            return None
        # Where two boundaries meet, the filter can point uphill. So a plain step serves there.
        corners = r * self._corners
        r -= corners
        q = self(corners)
        del corners
        q /= gram
        q += self._filter(r)
        return q

    @cached_property
    def _corners(self) -> np.ndarray:
        """Whether the kernel reaches from a cell beyond the boundary along two axes or more."""
        domain = self.domain
        near = []
        for side, n, m in zip(domain.block, domain.shape, self.kernels.shape[1:], strict=True):
            cells = np.arange(side.start, side.stop)
            near.append((np.minimum(cells, n - 1 - cells) < m // 2).astype(np.int8))
        return reduce(np.add.outer, near) > 1

    @cached_property
    def _filter(self) -> Blur | None:
        radii = filter_radii(np.abs(self.kernels).sum(axis=0))
        filters = wiener_filters(self.kernels, radii, self.domain.size)
        return None if filters is None else self._with_kernels(filters)

    def _with_kernels(self, kernels: np.ndarray) -> Blur:
        """Return the blur with other `kernels` on the same cells, and with the same boundary."""
        other = copy(self)
        other._take(kernels)
        return other

    def _take(self, kernels: np.ndarray) -> None:
        """Set the `kernels`, and forget what has been derived from others."""
        self.kernels = kernels
        self._convolutions: dict[np.dtype, list[Convolution]] = {}
        self._eigenvalues: dict[np.dtype, np.ndarray] = {}
        vars(self).pop("_filter", None)

    def _sums(self, kernels: np.ndarray) -> np.ndarray:
        """Return the sum of each kernel, in a shape that broadcasts against a cell field."""
        return kernels.sum(axis=tuple(range(1, kernels.ndim)), keepdims=True)

    def of_one(self) -> np.ndarray:
        """Return the kernels' sums, unless zeros come in from beyond the boundary."""
        return self._sums(self.kernels) if self.reflect else super().of_one()

    def gram(self) -> Gram:
        """Return Gershgorin's bound, which is larger near a mirror: that counts cells twice."""
        sizes = np.abs(self.kernels)
        squares = self._sums(sizes) ** 2
        if self._is_diagonal or not self.reflect:
            even = np.ptp(squares) <= 1e-6 * squares.max()
            return float(squares.max()) if even else self.domain.space.cells(values=squares)
        size = self._with_kernels(sizes)
        bound = size(size.adjoint(self.domain.space.cells(values=1.0)))
        self.domain.exchange(bound)
        return np.maximum(bound, squares, out=bound)

    @property
    def _is_diagonal(self) -> bool:
        """Whether the cosines are its eigenvectors: for mirrors, and kernels that are even."""
        kernels = self.kernels
        tolerance = 1e-9 * np.abs(kernels).max()
        return self.reflect and all(
            kernels.shape[axis] % 2 and np.abs(kernels - np.flip(kernels, axis)).max() <= tolerance
            for axis in range(1, kernels.ndim)
        )

    def resolvent(self, r: np.ndarray, gamma: float) -> np.ndarray:
        """Divide each cosine by 1 + gamma times its squared eigenvalue."""
        return self._in_cosines(_damped, r, gamma)

    def _in_cosines(self, formula: Formula, r: np.ndarray, number: float) -> np.ndarray:
        """Overwrite each cosine of r with a formula of it, of its eigenvalue and of a number."""
        space = self.domain.space
        team = self.domain.team
        if r.dtype not in self._eigenvalues:
            values = eigenvalues(self.kernels, space.shape)
            self._eigenvalues[r.dtype] = space.cells(r.dtype, values)
        axes = [axis for axis, m in enumerate(self.kernels.shape) if axis and m > 1]
        transform(r, axes, False, team)
        space.pointwise(formula, (r,), (r, self._eigenvalues[r.dtype], number), team)
        transform(r, axes, True, team)
        return r


def _deviation(kernel: np.ndarray) -> float:
    """Return the standard deviation of a kernel without signs, in the mean over its axes."""
    variances = []
    for axis, m in enumerate(kernel.shape):
        shares = kernel.swapaxes(0, axis).reshape(m, -1).sum(axis=1) / kernel.sum()
        places = np.arange(m)
        variances.append(shares @ (places - shares @ places) ** 2)
    return math.sqrt(np.mean(variances))


def _damped(coefficient: float, eigenvalue: float, gamma: float) -> tuple[float]:
    return (coefficient / (1 + gamma * eigenvalue * eigenvalue),)


def _wiener(coefficient: float, eigenvalue: float, floor: float) -> tuple[float]:
    return (coefficient * eigenvalue / (eigenvalue * eigenvalue + floor),)


def require_nonzero_sum(kernel: np.ndarray, resolution: float = 0.0) -> None:
    """Refuse a kernel whose sum is zero, but for the rounding of its entries."""
    if abs(kernel.sum()) <= max(4 * resolution, 1e-12) * np.abs(kernel).sum():
        raise ValueError("the kernel sums to zero, so the brightness of u cannot be recovered")


class FreeBlur(Blur):
    """The same on a frame of a larger scene. u has the margins that the frame's cells see."""

    def __init__(self, kernel: np.ndarray) -> None:
        # No data lies in the margins, so what lies beyond them is of no account.
        super().__init__(kernel, reflect=True)

    def margins(self, axes: int) -> Margins | None:
        """Return how far the kernel reaches. A wrong number of axes is left for `on` to refuse."""
        shape = self._stacked(axes).shape[1:]
        return margins_of(shape) if len(shape) == axes else None
