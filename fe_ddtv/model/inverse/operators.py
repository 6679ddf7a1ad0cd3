"""The linear operator A in a fidelity of A u: a blur, or a user's own."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ...domain import GridDomain
from ...options.parsing import chosen
from .convolution import Convolution


class Operator(ABC):
    """A linear map of cell fields, which treats each channel alike.

    Attributes
    ----------
    halo
        The halo that the domain must have.
    """

    halo = 1
    domain: GridDomain

    def on(self, domain: GridDomain) -> Operator:
        """Check that the operator fits `domain`, and make it act on that domain's fields."""
        self.domain = domain
        return self

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return A u, which is right on the cells that this rank owns. It fills the halo of u."""
        return self._each_channel(u, adjoint=False)

    def adjoint(self, q: np.ndarray) -> np.ndarray:
        """Return A* q, likewise."""
        return self._each_channel(q, adjoint=True)

    def _each_channel(self, field: np.ndarray, adjoint: bool) -> np.ndarray:
        self.domain.exchange(field)
        out = np.empty_like(field)
        for source, target in zip(field, out, strict=True):
            self._apply(source, target, adjoint)
        return out

    @abstractmethod
    def _apply(self, source: np.ndarray, target: np.ndarray, adjoint: bool) -> None:
        """Write the operator or its adjoint, applied to one channel, into `target`."""

    @abstractmethod
    def gram(self) -> np.ndarray:
        """Return a positive cell field D with A A* <= diag(D), from which step sizes follow."""


class Blur(Operator):
    """``scipy.ndimage.convolve`` with a kernel.

    A rank convolves its block as if it were the whole image, which is wrong only in the halo.
    """

    def __init__(self, kernel: np.ndarray, reflect: bool) -> None:
        self.kernel, self.reflect = kernel, reflect
        self.halo = max(1, *(m // 2 for m in kernel.shape))
        self._convolutions: dict[np.dtype, Convolution] = {}

    def on(self, domain: GridDomain) -> Operator:
        """Check the kernel's axes, and that all ranks see far enough."""
        shape, flattened = self.kernel.shape, {domain.size, domain.size * domain.space.channels}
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
        return super().on(domain)

    def _apply(self, source: np.ndarray, target: np.ndarray, adjoint: bool) -> None:
        if (convolution := self._convolutions.get(source.dtype)) is None:
            convolution = Convolution(self.kernel, self.reflect, source.shape, source.dtype)
            self._convolutions[source.dtype] = convolution
        (convolution.adjoint if adjoint else convolution.apply)(source, target, self.domain.team)

    def gram(self) -> np.ndarray:
        """Return Gershgorin's bound, which is larger near a mirror: that counts cells twice."""
        size = self if self.kernel.min() >= 0 else Blur(np.abs(self.kernel), self.reflect)
        size.domain = self.domain
        bound = size(size.adjoint(self.domain.space.cells(values=1.0)))
        self.domain.exchange(bound)
        return np.maximum(bound, size.kernel.sum() ** 2)


class Matrix(Operator):
    """A user's square operator on flattened images, given by its products with vectors."""

    def __init__(self, shape: tuple[int, ...], *products: Callable[[np.ndarray], Any]) -> None:
        self.shape, self._products = shape, products

    def on(self, domain: GridDomain) -> Operator:
        """Check the operator's shape and its adjoint."""
        if domain.layout.size > 1:
            raise ValueError("an operator acts on the whole image, so it cannot run on MPI ranks")
        if self.shape != (domain.size, domain.size):
            raise ValueError(
                f"the operator has shape {self.shape}, but for this image it must have "
                f"{domain.size, domain.size}"
            )
        super().on(domain)
        # The gap is a proof only if the adjoint is the true one.
        u, q = np.random.default_rng(0).normal(size=(2, *domain.space.cell_shape))
        forth, back = self(u), self.adjoint(q)
        if not np.isfinite(forth).all() or not np.isfinite(back).all():
            raise ValueError("the operator gives NaN or infinity")
        left, right = domain.dot(forth, q), domain.dot(u, back)
        if abs(left - right) > 1e-9 * np.linalg.norm(forth):
            raise ValueError(
                "the operator's rmatvec is not the adjoint of its matvec in double precision: "
                f"for random u and q, <A u, q> is {left:.12g} and <u, A* q> is {right:.12g}"
            )
        return self

    def _apply(self, source: np.ndarray, target: np.ndarray, adjoint: bool) -> None:
        # The copy is in float64, and the user's function may overwrite it.
        product = self._products[adjoint](source.astype(np.float64).ravel())
        if np.iscomplexobj(product):
            raise TypeError("the operator must give real numbers")
        target[...] = np.reshape(product, source.shape)

    def gram(self) -> np.ndarray:
        """Return |A|² by the power method, which comes from below, and a margin."""
        x, norm2 = np.random.default_rng(0).random(self.domain.space.cell_shape), 0.0
        for _ in range(40):
            x = self(self.adjoint(x / (math.sqrt(self.domain.dot(x, x)) or 1.0)))
            norm2 = math.sqrt(self.domain.dot(x, x))
        return self.domain.space.cells(values=1.1 * norm2)


def operator_of(kernel: Any, boundary: str) -> Operator:
    """Return what the arguments `kernel` and `boundary` stand for, or say what is wrong."""
    reflect = chosen("boundary", boundary, {"reflect": True, "zero": False})
    if hasattr(kernel, "matvec") and hasattr(kernel, "rmatvec"):
        return Matrix(tuple(kernel.shape), kernel.matvec, kernel.rmatvec)
    if hasattr(kernel, "tocsr"):
        matrix = kernel.tocsr()
        return Matrix(matrix.shape, matrix.dot, matrix.T.dot)
    if np.ma.is_masked(values := np.asanyarray(kernel)):
        raise ValueError("the kernel has masked values; fe_ddtv.inpaint fills in those of an image")
    values = np.asarray(values)
    if values.dtype.kind not in "buif" or not values.ndim or not values.size:
        raise TypeError(
            "the kernel must be an array of real numbers, a sparse matrix, or a LinearOperator, "
            f"not {kernel!r}"
        )
    resolution = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
    values = values.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError("the kernel holds NaN or infinity")
    if abs(values.sum()) <= max(4 * float(resolution), 1e-12) * np.abs(values).sum():
        raise ValueError("the kernel sums to zero, so the brightness of u cannot be recovered")
    return Blur(values, reflect)
