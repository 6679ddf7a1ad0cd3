"""A user's operator on flattened images: a matrix, or its products with vectors."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from ...domain import GridDomain
from ...parallel.threads import even_parts
from .operators import Operator

# Entries below which a sparse product is not worth waking a thread for.
_WORK_PER_THREAD = 1_000_000


class Matrix(Operator):
    """An m × n operator, on each channel or, if n counts their values too, on all at once.

    Attributes
    ----------
    is_complex, takes_complex
        Whether it makes complex values of real ones, and whether it can be given complex ones.
    channel_axis
        Where the channels lie in the image that it flattens.
    """

    shape: tuple[int, int]
    is_complex, takes_complex, channel_axis = False, True, 0

    @abstractmethod
    def product(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        """Return A x or A* x for a vector, which it may overwrite."""

    def on(
        self, domain: GridDomain, data_domain: GridDomain, paired: tuple[bool, bool]
    ) -> Operator:
        """Check the operator's shape."""
        if domain.layout.size > 1:
            raise ValueError("an operator acts on the whole image, so it cannot run on MPI ranks")
        if self.is_complex and not paired[1]:
            raise TypeError("the operator gives complex numbers, so the image must be complex too")
        channels = domain.space.channels // (1 + paired[0])
        self._whole, self._paired = channels > 1 and self.shape[1] == channels * domain.size, paired
        values = data_domain.size * data_domain.space.channels // (1 + paired[1])
        wanted = (
            (values, channels * domain.size) if self._whole else (data_domain.size, domain.size)
        )
        if self.shape != wanted:
            raise ValueError(
                f"the operator has shape {self.shape}, but for this data and an image of shape "
                f"{domain.shape} it must have {wanted}"
            )
        self.mixes = self._whole or self.is_complex
        return super().on(domain, data_domain, paired)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._apply(u, False)

    def adjoint(self, q: np.ndarray) -> np.ndarray:
        return self._apply(q, True)

    def _apply(self, field: np.ndarray, adjoint: bool) -> np.ndarray:
        space = (self.domain if adjoint else self.data_domain).space
        source, target = self._paired[::-1] if adjoint else self._paired
        # A real operator takes the two parts as two channels.
        joins = source and self.mixes
        values = field[::2] + 1j * field[1::2] if joins else field.copy()
        if self._whole:
            flat = np.moveaxis(values, 0, self.channel_axis if len(values) > 1 else 0).ravel()
            y = (
                self.product(flat, adjoint)
                if self.is_complex or not joins
                else (
                    self.product(flat.real.copy(), adjoint)
                    + 1j * self.product(flat.imag.copy(), adjoint)
                )
            )
            count = space.channels // (1 + target)
            axis = self.channel_axis if count > 1 else 0
            values = np.moveaxis(
                y.reshape(*space.shape[:axis], count, *space.shape[axis:]), axis, 0
            )
        else:
            values = np.array([self.product(channel.ravel(), adjoint) for channel in values])
        out, values = np.empty(space.cell_shape, field.dtype), values.reshape(-1, *space.shape)
        if target and self.mixes:
            out[::2], out[1::2] = values.real, values.imag
        else:
            out[...] = values.real
        return out

    def gram(self) -> Any:
        """Return |A|², from below by Lanczos's method, with a margin."""
        shape = self.domain.space.cell_shape
        size, start = math.prod(shape), np.random.default_rng(0).normal(size=math.prod(shape))

        def normal(x: np.ndarray) -> np.ndarray:
            return self.adjoint(self(x.reshape(shape))).ravel()

        if size < 20:
            return np.linalg.norm([*map(normal, np.eye(size))], 2)
        if not normal(start).any():
            return 0.0
        operator = LinearOperator((size, size), normal, dtype=float)
        return 1.05 * eigsh(operator, 1, v0=start, ncv=12, tol=0.02, return_eigenvectors=False)[0]


class Entries(Matrix):
    """A dense or sparse matrix. The certificate multiplies its entries in double precision."""

    def __init__(self, matrix: Any) -> None:
        self.shape, self.is_complex = (
            (int(matrix.shape[0]), int(matrix.shape[1])),
            matrix.dtype.kind == "c",
        )
        if matrix.dtype.kind in "fc":
            self.resolution = max(float(np.finfo(matrix.dtype).eps), self.resolution)
        # It is kept with more rows than columns, so what is read out of order is short.
        self._turned, self._blocks = self.shape[0] < self.shape[1], dict[Any, list[Any]]()
        self.matrix = matrix = matrix.T if self._turned else matrix
        if sparse.issparse(matrix):
            self.matrix = matrix = sparse.csr_array(matrix)
            if max(matrix.nnz, *self.shape) < 2**31:
                matrix.indices, matrix.indptr = (
                    x.astype(np.int32, copy=False) for x in (matrix.indices, matrix.indptr)
                )
        if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
            raise ValueError("the operator holds NaN or infinity")

    def _rows(self, dtype: np.dtype) -> list[Any]:
        """Return shares for the threads: the slice of some rows, those, and their transpose."""
        if dtype not in self._blocks:
            A = self.matrix
            if not sparse.issparse(A):
                return self._blocks.setdefault(
                    dtype, [(slice(None), A := A.astype(dtype, copy=False), A.T)]
                )
            self._blocks[dtype], data = [], A.data.astype(dtype, copy=False)
            for a, b in even_parts(0, A.shape[0], min(A.nnz // _WORK_PER_THREAD + 1, 8)):
                block, kept = (
                    sparse.csr_array((b - a, A.shape[1]), dtype=dtype),
                    slice(*A.indptr[[a, b]]),
                )
                # The constructor would copy these views.
                block.data, block.indices = data[kept], A.indices[kept]
                block.indptr = A.indptr[a : b + 1] - A.indptr[a]
                (turned := sparse.csc_array(block.shape[::-1], dtype=dtype)).data = block.data
                turned.indices, turned.indptr = block.indices, block.indptr
                self._blocks[dtype].append((slice(a, b), block, turned))
        return self._blocks[dtype]

    def product(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        blocks = self._rows(np.result_type(x, np.complex64 if self.is_complex else x))
        x, team = x.conj() if adjoint else x, self.domain.team
        if adjoint == self._turned:
            y = np.concatenate(team.map(lambda block: block[1] @ x, blocks))
        else:
            y = np.sum(team.map(lambda block: block[2] @ x[block[0]], blocks), axis=0)
        return y.conj() if adjoint else y

    def gram(self) -> Any:
        """Return Gershgorin's bound for a matrix without signs, which evens out its rows."""
        entries = self.matrix.data if sparse.issparse(self.matrix) else self.matrix
        if self.is_complex or entries.min(initial=0) < 0:
            return super().gram()
        bound = self(self.adjoint(self.data_domain.space.cells(values=1.0)))
        return np.maximum(bound, 1e-3 * bound.max())


class Products(Matrix):
    """Anything with ``shape``, ``matvec`` and ``rmatvec``, which is tested to be the adjoint."""

    def __init__(self, operator: Any) -> None:
        self.operator, self.shape = operator, (int(operator.shape[0]), int(operator.shape[1]))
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
        left, right = np.vdot(q, forth.astype(complex)).real, np.vdot(back.astype(complex), u).real
        if abs(left - right) > max(1e-9, 100 * error) * size:
            raise ValueError(
                "the operator's rmatvec is not the adjoint of its matvec: for random u and q, "
                f"<A u, q> is {left:.12g} and <u, A* q> is {right:.12g}"
            )
        self.rounding = max(error, abs(left - right) / size) if error > 1e-11 else 0.0

    def product(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        name, (m, n) = ("rmatvec", self.shape[::-1]) if adjoint else ("matvec", self.shape)
        is_complex = self._wants_complex or np.iscomplexobj(x)
        x = x.astype(np.result_type(self._real, np.complex64 if is_complex else self._real))
        try:
            # A copy, because the operator may write its next result into the same array.
            y = np.array(getattr(self.operator, name)(x))
        except NotImplementedError as error:
            raise TypeError(f"the operator has no {name}, and needs its adjoint too") from error
        if y.size != m:
            raise ValueError(f"the operator's {name} makes {y.size} values of {n}, and not {m}")
        return y.ravel()


def matrix_of(operator: Any) -> Matrix:
    """Return what the argument `operator` stands for, or say what is wrong."""
    if hasattr(operator, "matvec"):
        if not hasattr(operator, "rmatvec") or len(getattr(operator, "shape", ())) != 2:
            raise TypeError("the operator needs a shape (m, n), and its adjoint as rmatvec")
        return Products(operator)
    matrix = operator if hasattr(operator, "tocsr") else np.asarray(operator)
    if matrix.ndim != 2 or matrix.dtype.kind not in "buifc":
        raise TypeError(
            "the operator must be a dense or sparse matrix, or have shape, matvec and rmatvec; "
            f"not {operator!r:.80}"
        )
    return Entries(matrix)
