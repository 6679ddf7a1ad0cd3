"""A user's operator on flattened images: a matrix, or its products with vectors."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from ...domain import GridDomain
from ...parallel.threads import even_parts
from ..operator import Gram, Operator

# Entries below which a sparse product is not worth waking a thread for.
_WORK_PER_THREAD = 1_000_000

_Entries: TypeAlias = "np.ndarray | sparse.sparray"


class _Products(Protocol):
    """A caller's operator, such as SciPy's or PyLops's."""

    shape: tuple[int, int]

    def matvec(self, x: np.ndarray) -> np.ndarray: ...

    def rmatvec(self, x: np.ndarray) -> np.ndarray: ...


class _Share(NamedTuple):
    """One thread's share of a matrix: which `rows` it has, their `entries`, and the transpose."""

    rows: slice
    entries: _Entries
    transpose: _Entries


def _values(channels: int, paired: bool) -> int:
    """Return how many values, real or complex, a field has in each cell."""
    return channels // 2 if paired else channels


class Matrix(Operator):
    """An m × n operator, on each channel or, if n counts their values too, on all at once.

    Attributes
    ----------
    is_complex, takes_complex
        Whether it makes complex values of real ones, and whether it can be given complex ones.
    """

    shape: tuple[int, int]
    is_complex = False
    takes_complex = True
    norm_vectors = 32  # of Lanczos's method

    @abstractmethod
    def product(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        """Return A x or A* x for a vector, which it may overwrite."""

    def on(
        self, domain: GridDomain, data_domain: GridDomain, paired: tuple[bool, bool]
    ) -> Operator:
        """Check the operator's shape."""
        if domain.layout.size > 1:
            raise ValueError("an operator acts on the whole image, so it cannot run on MPI ranks")
        paired_u, paired_data = paired
        if self.is_complex and not paired_data:
            raise TypeError("the operator gives complex numbers, so the image must be complex too")
        channels = _values(domain.space.channels, paired_u)
        self._whole = channels > 1 and self.shape[1] == channels * domain.size
        self._paired = paired
        wanted = (data_domain.size, domain.size)
        if self._whole:
            data_channels = _values(data_domain.space.channels, paired_data)
            wanted = (data_channels * data_domain.size, channels * domain.size)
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
            channel_axis = self.channel_axis or 0
            flat = np.moveaxis(values, 0, channel_axis if len(values) > 1 else 0).ravel()
            if self.is_complex or not joins:
                y = self.product(flat, adjoint)
            else:
                real = self.product(flat.real.copy(), adjoint)
                y = real + 1j * self.product(flat.imag.copy(), adjoint)
            count = _values(space.channels, target)
            axis = channel_axis if count > 1 else 0
            image = y.reshape(*space.shape[:axis], count, *space.shape[axis:])
            values = np.moveaxis(image, axis, 0)
        else:
            values = np.array([self.product(channel.ravel(), adjoint) for channel in values])
        out = np.empty(space.cell_shape, field.dtype)
        values = values.reshape(-1, *space.shape)
        if target and self.mixes:
            out[::2] = values.real
            out[1::2] = values.imag
        else:
            out[...] = values.real
        return out

    def gram(self) -> Gram:
        """Return |A|², from below by Lanczos's method, with a margin."""
        shape = self.domain.space.cell_shape
        size = math.prod(shape)
        start = np.random.default_rng(0).normal(size=size)

        def normal(x: np.ndarray) -> np.ndarray:
            return self.adjoint(self(x.reshape(shape))).ravel()

        if size < 20:
            return float(np.linalg.norm([*map(normal, np.eye(size))], 2))
        if not normal(start).any():
            return 0.0
        operator = LinearOperator((size, size), normal, dtype=float)
        return 1.05 * eigsh(operator, 1, v0=start, ncv=12, tol=0.02, return_eigenvectors=False)[0]


class Entries(Matrix):
    """A dense or sparse matrix. The certificate multiplies its entries in double precision."""

    def __init__(self, matrix: _Entries) -> None:
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.is_complex = matrix.dtype.kind == "c"
        if matrix.dtype.kind in "fc":
            self.resolution = max(float(np.finfo(matrix.dtype).eps), self.resolution)
        # It is kept with more rows than columns, so what is read out of order is short.
        self._turned = self.shape[0] < self.shape[1]
        self._shares: dict[np.dtype, list[_Share]] = {}
        is_csr = getattr(matrix, "format", None) == "csr"
        self._copied = sparse.issparse(matrix) and (self._turned or not is_csr)
        if self._turned:
            matrix = matrix.T
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix)
            if max(matrix.nnz, *self.shape) < 2**31:
                matrix.indices = matrix.indices.astype(np.int32, copy=False)
                matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
        self.matrix: _Entries = matrix
        self._entries = matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.data)
        if not np.isfinite(self._entries).all():
            raise ValueError("the operator holds NaN or infinity")

    def memory(self, shape: tuple[int, ...], cells: float, dtypes: set[np.dtype]) -> float:
        """Count the copies of the entries, and of the indices."""
        entries = self._entries
        if self.is_complex:
            dtypes = {np.result_type(dtype, np.complex64) for dtype in dtypes}
        size = entries.size * sum(dtype.itemsize for dtype in dtypes - {entries.dtype})
        if not isinstance(self.matrix, np.ndarray):
            size += self.matrix.indices.nbytes + (1 + len(dtypes)) * self.matrix.indptr.nbytes
        return size + entries.nbytes if self._copied else size

    def _shares_of(self, dtype: np.dtype) -> list[_Share]:
        """Return the matrix in `dtype`, cut into shares for the threads."""
        if dtype not in self._shares:
            A = self.matrix
            entries = self._entries.astype(dtype, copy=False)
            if not isinstance(A, np.ndarray):
                parts = even_parts(0, A.shape[0], min(A.nnz // _WORK_PER_THREAD + 1, 8))
                self._shares[dtype] = [_sparse_share(A, entries, *ends) for ends in parts]
            else:
                self._shares[dtype] = [_Share(slice(None), entries, entries.T)]
        return self._shares[dtype]

    def product(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        shares = self._shares_of(np.result_type(x, np.complex64 if self.is_complex else x))
        x = x.conj() if adjoint else x
        team = self.domain.team
        if adjoint == self._turned:
            y = np.concatenate(team.map(lambda share: share.entries @ x, shares))
        else:
            y = np.sum(team.map(lambda share: share.transpose @ x[share.rows], shares), axis=0)
        return y.conj() if adjoint else y

    def gram(self) -> Gram:
        """Return Gershgorin's bound for a matrix without signs, which evens out its rows."""
        if self.is_complex or self._entries.min(initial=0) < 0:
            return super().gram()
        bound = self(self.adjoint(self.data_domain.space.cells(values=1.0)))
        return np.maximum(bound, 1e-3 * bound.max())


def _sparse_share(A: sparse.csr_array, entries: np.ndarray, start: int, stop: int) -> _Share:
    """Return some rows of A with other `entries`, as views. SciPy's constructors would copy."""
    block = sparse.csr_array((stop - start, A.shape[1]), dtype=entries.dtype)
    transpose = sparse.csc_array(block.shape[::-1], dtype=entries.dtype)
    kept = slice(A.indptr[start], A.indptr[stop])
    indptr = A.indptr[start : stop + 1] - A.indptr[start]
    for matrix in (block, transpose):
        matrix.data = entries[kept]
        matrix.indices = A.indices[kept]
        matrix.indptr = indptr
    return _Share(slice(start, stop), block, transpose)


class Products(Matrix):
    """Anything with ``shape``, ``matvec`` and ``rmatvec``, which is tested to be the adjoint."""

    def __init__(self, operator: _Products) -> None:
        self.operator = operator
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
        left = np.vdot(q, forth.astype(complex)).real
        right = np.vdot(back.astype(complex), u).real
        if abs(left - right) > max(1e-9, 100 * error) * size:
            raise ValueError(
                "the operator's rmatvec is not the adjoint of its matvec: for random u and q, "
                f"<A u, q> is {left:.12g} and <u, A* q> is {right:.12g}"
            )
        self.rounding = max(error, abs(left - right) / size) if error > 1e-11 else 0.0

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
        return y.ravel()


def matrix_of(operator: object) -> Matrix:
    """Return what the argument `operator` stands for, or say what is wrong."""
    if hasattr(operator, "matvec"):
        if not hasattr(operator, "rmatvec") or len(getattr(operator, "shape", ())) != 2:
            raise TypeError("the operator needs a shape (m, n), and its adjoint as rmatvec")
        return Products(cast(_Products, operator))
    matrix = cast(_Entries, operator) if hasattr(operator, "tocsr") else np.asarray(operator)
    if matrix.ndim != 2 or matrix.dtype.kind not in "buifc":
        raise TypeError(
            "the operator must be a dense or sparse matrix, or have shape, matvec and rmatvec; "
            f"not {operator!r:.80}"
        )
    return Entries(matrix)
