"""A user's operator that is known only by its products with vectors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .matrix import Matrix


class HasProducts(Protocol):
    """An operator on flat vectors, such as SciPy's or PyLops's."""

    shape: tuple[int, int]

    def matvec(self, x: np.ndarray) -> np.ndarray: ...

    def rmatvec(self, x: np.ndarray) -> np.ndarray: ...


class Linop(Protocol):
    """An operator on shaped arrays, as SigPy has it. `H` is its adjoint."""

    ishape: Sequence[int]
    oshape: Sequence[int]
    H: Linop

    def __call__(self, x: np.ndarray) -> np.ndarray: ...


class Flattened:
    """A `Linop` on flat vectors."""

    def __init__(self, operator: Linop) -> None:
        self._forth = operator
        self._back = operator.H
        self.shape = (math.prod(operator.oshape), math.prod(operator.ishape))
        # It declares no type, and may multiply by complex numbers in place.
        self.dtype = np.dtype(complex)
        image = self.matvec(np.random.default_rng(0).normal(size=self.shape[1]) + 0j)
        # A real convolution by FFT leaves rounding in the imaginary part.
        if np.abs(image.imag).max() <= 1e-12 * np.abs(image).max():
            self.dtype = np.dtype(float)

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self._forth, x)

    def rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self._back, x)

    def _apply(self, operator: Linop, x: np.ndarray) -> np.ndarray:
        y = operator(x.reshape(operator.ishape))
        return y if self.dtype.kind == "c" or x.dtype.kind == "c" else y.real


class Products(Matrix):
    """Anything with ``shape``, ``matvec`` and ``rmatvec``, which is tested to be the adjoint.

    An `approximate` adjoint is scaled to fit instead, so that a weight keeps its meaning.
    """

    def __init__(self, operator: HasProducts, approximate: bool) -> None:
        self.operator = operator
        self.approximate = approximate
        self._adjoint_scale = 1.0
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        dtype = np.dtype(getattr(operator, "dtype", None) or float)
        self._real = np.float32 if dtype.char in "fF" else np.float64
        # PyLops wants complex input if that is its type, and SciPy does not mind it.
        self.is_complex = self._wants_complex = dtype.kind == "c"
        rng = np.random.default_rng(0)
        u, q = (rng.normal(size=(n, 2)).view(complex)[:, 0] for n in self.shape[::-1])
        self.is_complex = np.iscomplexobj(self.product(u.real, False))
        q = q if self.is_complex else q.real
        back = self.product(q, True)
        self.takes_complex = not self.is_complex or bool(np.iscomplexobj(back) and back.imag.any())
        u = u if self.is_complex and self.takes_complex else u.real
        forth = self.product(u, False)
        if not np.isfinite(forth).all() or not np.isfinite(back).all():
            raise ValueError("the operator gives NaN or infinity")
        size = np.linalg.norm(forth) or 1.0
        error = float(np.linalg.norm(self.product(0.7 * u, False) / 0.7 - forth) / size)
        if error > 1e-4:
            raise ValueError("the operator is not linear: A(0.7 u) is not 0.7 A(u)")
        if approximate:
            self._fit_adjoint(u)
            return
        left = np.vdot(q, forth.astype(complex)).real
        right = np.vdot(back.astype(complex), u).real
        if abs(left - right) > max(1e-9, 100 * error) * size:
            raise ValueError(
                "the operator's rmatvec is not the adjoint of its matvec: for random u and q, "
                f"<A u, q> is {left:.12g} and <u, A* q> is {right:.12g}. If it is only near the "
                'adjoint, pass adjoint="approximate", and do without the gap'
            )
        self.rounding = max(error, abs(left - right) / size) if error > 1e-11 else 0.0

    def _fit_adjoint(self, u: np.ndarray) -> None:
        """Scale the adjoint B so that <u, B A u> is |A u|², for a u that A does not weaken."""
        # Two discretisations agree least on noise, which a few products remove.
        for _ in range(2):
            u = self.product(self.product(u, False), True)
            u = u / (np.linalg.norm(u) or 1.0)
        image = self.product(u, False)
        wanted = np.vdot(image, image).real
        found = np.vdot(u, self.product(image, True)).real
        if wanted and not found > 0:
            raise ValueError(
                "the operator's rmatvec is not even near the adjoint of its matvec: "
                f"<u, A* A u> is {found:.3g}, and must be positive"
            )
        self._adjoint_scale = float(wanted / found) if wanted else 1.0

    def product(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        name = "rmatvec" if adjoint else "matvec"
        m, n = self.shape[::-1] if adjoint else self.shape
        is_complex = self._wants_complex or np.iscomplexobj(x)
        x = x.astype(np.result_type(self._real, np.complex64 if is_complex else self._real))
        try:
            # A copy, because the operator may write its next result into the same array.
            y = np.array(getattr(self.operator, name)(x))
        except NotImplementedError as error:
            raise TypeError(f"the operator has no {name}, and needs its adjoint too") from error
        if y.size != m:
            raise ValueError(f"the operator's {name} makes {y.size} values of {n}, and not {m}")
        return y.ravel() * self._adjoint_scale if adjoint and self.approximate else y.ravel()
