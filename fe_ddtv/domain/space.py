"""Cell and face fields as plain arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..kernels.steps import State
from ..parallel import ThreadPool
from ..regularisers import Anisotropic, Bound, Isotropic
from .checks import require_field
from .objective import Index, Objective
from .storage import filled

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Space(ABC):
    """Cell and face fields on a set of cells, with no flux through its boundary.

    `grad` is a linear operator K from cells to faces, and `div` is minus its adjoint in the inner
    products of `masses`. `sparse.SparseSpace` spells out what every space computes.

    Attributes
    ----------
    cell_shape, face_shape
        ``(channels, ...)`` and ``(components, channels, ...)``.
    cell_masses
        The volume of each cell, without a channel axis; a number if they are all alike.
    norm2
        A bound on the squared norm of `grad`.
    monotone
        Whether clipping u to an interval never raises its total variation.
    period
        In a stack of separate problems, the length of each along the first axis; otherwise 0.
    """

    cell_shape: tuple[int, ...]
    face_shape: tuple[int, ...]
    cell_masses: np.ndarray | float
    norm2: float
    monotone = True
    period = 0

    def cells(
        self,
        dtype: DTypeLike = np.float64,
        values: ArrayLike | None = None,
        team: ThreadPool | None = None,
    ) -> np.ndarray:
        """Return a new cell field: zero, or a copy of `values`, written by `team`."""
        return filled(self.cell_shape, dtype, values, team)

    def faces(
        self,
        dtype: DTypeLike = np.float64,
        values: ArrayLike | None = None,
        team: ThreadPool | None = None,
    ) -> np.ndarray:
        """Return a new face field: zero, or a copy of `values`, written by `team`."""
        return filled(self.face_shape, dtype, values, team)

    @abstractmethod
    def div(self, p: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the divergence of a face field."""

    @abstractmethod
    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the gradient of a cell field."""

    @abstractmethod
    def gradient_matrix(self) -> csr_array:
        """Return `grad` as a sparse matrix on flattened fields; boundary faces have empty rows."""

    @abstractmethod
    def masses(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return the weights of the cell and face inner products, as numbers or flat arrays."""

    @abstractmethod
    def face_means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of each face's two cells; neither field has a channel axis."""

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat indices of each two cells that share a face, in both orders."""
        cells = abs(self.gradient_matrix()[:, : prod(self.cell_shape[1:])])
        pairs = (cells.T @ cells).tocoo()
        different = pairs.row != pairs.col
        return pairs.row[different], pairs.col[different]

    def face_loads(self, values: np.ndarray) -> np.ndarray:
        """Return by what to divide the faces' steps if the cells' are multiplied by `values`."""
        return self.face_means(values)

    def div_at(self, p: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the divergence in the cells with these flat indices, as a row per channel."""
        return self.div(p).reshape(p.shape[1], -1)[:, cells]

    def close(self, p: np.ndarray) -> None:  # noqa: B027
        """Zero the entries of a face field that stand for boundary faces, if there are any."""

    def project(self, p: np.ndarray, bound: Bound, isotropic: bool) -> None:
        """Move a face field, in place, to the nearest one within a `LocalProblem`'s bound."""
        self.close(p)
        (Isotropic() if isotropic else Anisotropic()).project(p, bound)

    @abstractmethod
    def sweep(
        self,
        objective: Objective,
        state: tuple[np.ndarray, ...],
        schedule: np.ndarray,
        team: ThreadPool,
    ) -> None:
        """Run first-order iterations in place, one per row (sigma, tau, theta, mu) of `schedule`.

        `state` is (u, ubar, p, q), from `cells` and `faces`. If q is p the iteration is Chambolle
        and Pock's, with ubar the extrapolated u, and two more columns may over-relax p and u.
        Otherwise it is a projected gradient step from q to p and an extrapolation back to q, which
        keeps ubar = g + div q and ignores u.
        """

    @abstractmethod
    def measure(
        self,
        objective: Objective,
        u: np.ndarray,
        p: np.ndarray,
        part: Index | None,
        team: ThreadPool,
    ) -> np.ndarray:
        """Return the energy, the absolute gap, and a number that is positive if p is infeasible.

        Only the cells of `part` (by default all), and the faces that they own, count.
        """

    @abstractmethod
    def label(
        self,
        bound: Bound,
        u: np.ndarray,
        p: np.ndarray,
        ripple: float,
        part: Index,
        out: np.ndarray,
    ) -> np.ndarray:
        """Number the flat regions within `part` in `out`; return each one's integral of u and size.

        A region is joined by faces on which p is below `bound` and u jumps by less than `ripple`.
        """

    @abstractmethod
    def exits(self, part: Index) -> tuple[np.ndarray, ...]:
        """Return the faces that `part` owns and that lead out of it.

        They come as flat indices: the component, the face, its own cell, and the other cell.
        """

    def flatten(
        self,
        bound: Bound,
        u: np.ndarray,
        p: np.ndarray,
        ripple: float,
        part: Index,
        out: np.ndarray,
    ) -> None:
        """Write into `part` of `out` the means of u over the regions of `label`."""
        labels = np.empty(u.shape, int)
        sums, sizes = self.label(bound, u, p, ripple, part, labels).T
        out[..., *part] = (sums / sizes)[labels[..., *part]]

    def hold(self, free: Index, values: np.ndarray | float, out: np.ndarray) -> None:
        """Copy a number or a cell field into the cells of `out` that are not `free`."""
        kept = out[..., *free].copy()
        out[...] = values
        out[..., *free] = kept

    # A kernel checks no index, so a space checks the arrays that it passes on.

    def _for_div(self, p: np.ndarray, out: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        faces = _as_field(p, self.face_shape, "p")
        require_field(out, self.cell_shape, "out", written=True)
        return faces, self.cells(faces.dtype) if out is None else out

    def _for_grad(self, u: np.ndarray, out: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        cells = _as_field(u, self.cell_shape, "u")
        require_field(out, self.face_shape, "out", written=True)
        return cells, self.faces(cells.dtype) if out is None else out

    def _for_sweep(self, objective: Objective, fields: tuple[np.ndarray, ...]) -> State:
        u, ubar, p, q = fields
        self._check(objective, u, p)
        require_field(ubar, self.cell_shape, "ubar")
        require_field(q, self.face_shape, "q")
        require_field(objective.cell_steps, self.cell_shape, "cell_steps")
        require_field(objective.face_steps, self.face_shape, "face_steps")
        return State(u, ubar, p, None if q is p else q, objective.cell_steps, objective.face_steps)

    def _check(self, objective: Objective, u: np.ndarray, p: np.ndarray) -> None:
        cells = self.cell_shape
        faces = self.face_shape
        require_field(u, cells, "u")
        require_field(p, faces, "p")
        require_field(objective.g, cells, "g")
        require_field(objective.data_weight, cells, "data_weight")
        sides = (cells[0], *[1] * (len(cells) - 1)) if objective.has_box_per_channel else cells
        require_field(objective.lower, sides, "lower")
        require_field(objective.upper, sides, "upper")
        require_field(objective.centre, faces, "centre")
        require_field(objective.offset, faces, "offset")
        if isinstance(objective.bound, np.ndarray) and objective.bound.ndim:
            require_field(objective.bound, objective.regulariser.bound_shape(faces), "bound")
        if cells[0] % objective.regulariser.joined_channels(cells[0]):
            raise ValueError(f"{objective.regulariser} cannot group {cells[0]} channels")

    def _check_labels(self, bound: Bound, u: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
        self._check(Objective(g=u, bound=bound), u, p)
        if out.shape != self.cell_shape or out.dtype.kind != "i":
            raise ValueError(f"out must be an array of integers of shape {self.cell_shape}")


def _as_field(values: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if values.size != prod(shape):
        raise ValueError(f"{name} has shape {values.shape}, but this space needs {shape}")
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    return values.astype(dtype, "C", "same_kind", copy=False).reshape(shape)


def indicator(space: Space, cells: Index | None) -> np.ndarray:
    """Return a cell field that is 1 on `cells`, by default all, and 0 elsewhere."""
    field = space.cells()
    field[(..., *(cells or ()))] = 1
    return field


def with_relaxation(schedule: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Return a schedule of `Space.sweep` in `dtype`, with rho = 1 if it has no such columns."""
    rows = np.ones((len(schedule), 6), dtype)
    rows[:, : schedule.shape[1]] = schedule
    return rows
