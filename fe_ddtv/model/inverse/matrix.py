"""A user's operator on flattened images, and the kind that is given by its entries."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from ...domain import GridDomain
from ...parallel.threads import even_parts
from ..operator import Gram, Operator

# Entries below which a sparse product is not worth waking a thread for.
_WORK_PER_THREAD = 1_000_000

type _Entries = np.ndarray | sparse.sparray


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
    _measured: tuple[object, float] | None = None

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
        """Return |A|², which is kept for later models of the same problem."""
        key = (self.domain.space.cell_shape, self._paired)
        if self._measured is None or self._measured[0] != key:
            self._measured = (key, self._squared_norm())
        return self._measured[1]

    def _squared_norm(self) -> float:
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
        if self.approximate:
            # A* A is then not symmetric, which the power method does not mind.
            for _ in range(20):
                start = normal(start / np.linalg.norm(start))
            return 1.2 * float(np.linalg.norm(start))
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
        self.is_nonnegative = not self.is_complex and self._entries.min(initial=0) >= 0
        if self.is_nonnegative:
            self.norm_vectors = 0

    def memory(self, shape: tuple[int, ...], cells: float, dtypes: set[np.dtype]) -> float:
        """Count the copies of the entries and of the indices, and the vectors of a product."""
        entries = self._entries
        if self.is_complex:
            dtypes = {np.result_type(dtype, np.complex64) for dtype in dtypes}
        size: float = entries.size * sum(dtype.itemsize for dtype in dtypes - {entries.dtype})
        if not isinstance(self.matrix, np.ndarray):
            size += self.matrix.indices.nbytes + (1 + len(dtypes)) * self.matrix.indptr.nbytes
        # Each thread's product with a transpose is a whole vector, and their sum another two.
        size += 8 * cells * (2 + 2 * min(entries.size // _WORK_PER_THREAD + 1, 8))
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
        if not self.is_nonnegative:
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
