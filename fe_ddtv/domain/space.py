"""Cell and face fields as plain arrays, and the problems that are posed on them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..kernels.fidelity import QUADRATIC, Bounds, Term
from ..parallel import ThreadPool
from .checks import require_field
from .regulariser import Regulariser, regulariser_of
from .storage import filled

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: Slices (on a grid) or an index array (on a mesh) that select from a field's trailing axes.
Index = tuple[Any, ...]


class Mass(NamedTuple):
    """A mass matrix M as M / L, with L the cells' masses, and the ends of its spectrum."""

    matrix: csr_array
    least: float
    greatest: float

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Apply it to each channel of a cell field."""
        return np.ascontiguousarray((self.matrix @ u.T).T)


@dataclass(kw_only=True)
class Objective:
    """The data of a saddle-point problem on a `Space`.

    It is the minimum over u and maximum over feasible p of
    ``F(u) + <grad u, p> - (mu / 2) |p - centre|²``.

    Attributes
    ----------
    g
        The datum of F on free cells, and the value of u on the others.
    bound
        The bound on p: a number, or an array without the channel axis, per face (anisotropic) or
        per cell (isotropic).
    isotropic, paired
        With `smoothing` they select the `regulariser`, which is what solvers consult. Channels are
        `paired` if they are the real and imaginary parts of complex values.
    term, data_weight, parameters
        The fidelity F, by default ½ (u - g)².
    lower, upper
        Cell fields that narrow the box in `parameters`, or None for both.
    mass, offset
        On a `SparseSpace` only: the matrix of a quadratic F, and a face field that is subtracted
        from grad u. Either may be None.
    convexity, softness
        A modulus of strong convexity of F, or 0; and about how far u moves per unit of div p,
        by which iterations scale their steps.
    mu, centre
        The proximal term; `centre` is None without one.
    smoothing
        What is added to each square under a root of the total variation; not with a proximal term.
    free
        The cells on which u varies, by default all.
    clipped
        Whether `Space.measure` clips u to the box in `parameters`, and skips the faces beyond it.
    cell_steps, face_steps
        Fields that multiply tau and sigma in Chambolle and Pock's iteration, or None. With
        isotropic TV, `face_steps` must be the same on all the faces that one norm spans.
    """

    g: np.ndarray
    bound: Any
    isotropic: bool = False
    paired: bool = False
    term: Term = QUADRATIC
    data_weight: np.ndarray | None = None
    parameters: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    mass: Mass | None = None
    offset: np.ndarray | None = None
    convexity: float = 1.0
    softness: float = 1.0
    mu: float = 0.0
    centre: np.ndarray | None = None
    smoothing: float = 0.0
    free: Index | None = None
    clipped: bool = False
    cell_steps: np.ndarray | None = None
    face_steps: np.ndarray | None = None

    @property
    def regulariser(self) -> Regulariser:
        """The total variation that `isotropic`, `paired` and `smoothing` describe."""
        return regulariser_of(self.isotropic, self.smoothing, self.paired)

    @property
    def bounds(self) -> Bounds:
        """The bounds on u."""
        return self.parameters, self.lower, self.upper

    def arguments(self, dtype: DTypeLike) -> tuple[Any, ...]:
        """Return what every kernel takes of the problem, if it computes in `dtype`."""
        return self.g, self.bound_as(dtype), self.centre, self.data_weight, *self.bounds

    def bound_as(self, dtype: DTypeLike) -> Any:
        """Return `bound` for a kernel: an array as it is, and a number in `dtype`."""
        return self.bound if np.ndim(self.bound) else np.dtype(dtype).type(self.bound)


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
    cell_masses: Any
    norm2: float
    monotone, period = True, 0

    def cells(
        self, dtype: DTypeLike = np.float64, values: Any = None, team: ThreadPool | None = None
    ) -> np.ndarray:
        """Return a new cell field: zero, or a copy of `values`, written by `team`."""
        return filled(self.cell_shape, dtype, values, team)

    def faces(
        self, dtype: DTypeLike = np.float64, values: Any = None, team: ThreadPool | None = None
    ) -> np.ndarray:
        """Return a new face field: zero, or a copy of `values`, written by `team`."""
        return filled(self.face_shape, dtype, values, team)

    def checked_cells(self, u: np.ndarray, name: str = "u") -> np.ndarray:
        """Return values for each cell as a cell field, or say what is wrong with them."""
        return _as_field(u, self.cell_shape, name)

    def checked_faces(self, p: np.ndarray, name: str = "p") -> np.ndarray:
        """Return values for each face as a face field, or say what is wrong with them."""
        return _as_field(p, self.face_shape, name)

    def check(self, objective: Objective, state: tuple[np.ndarray, ...], written: bool) -> None:
        """Refuse an objective that does not fit, or a `state` of cell and then of face fields."""
        half = len(state) // 2
        for field in state[:half]:
            require_field(field, self.cell_shape, "u", written)
        for field in state[half:]:
            require_field(field, self.face_shape, "p", written)
        for name in ("g", "data_weight", "lower", "upper", "cell_steps"):
            require_field(getattr(objective, name), self.cell_shape, name)
        for name in ("centre", "offset", "face_steps"):
            require_field(getattr(objective, name), self.face_shape, name)
        if np.ndim(objective.bound):
            shape = objective.regulariser.bound_shape(self.face_shape)
            require_field(objective.bound, shape, "bound")

    def check_regions(self, bound: Any, u: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
        """Refuse arguments of `label` that do not fit."""
        self.check(Objective(g=u, bound=bound), (u, p), written=False)
        if out.shape != self.cell_shape or out.dtype.kind != "i" or not out.flags.writeable:
            raise ValueError(f"out must be a writable array of integers of shape {self.cell_shape}")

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
    def masses(self) -> tuple[Any, Any]:
        """Return the weights of the cell and face inner products, as numbers or flat arrays."""

    @abstractmethod
    def face_means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of each face's two cells; neither field has a channel axis."""

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat indices of each two cells that share a face, in both orders."""
        cells = abs(self.gradient_matrix()[:, : self.cells()[0].size])
        pairs = (cells.T @ cells).tocoo()
        return pairs.row[pairs.row != pairs.col], pairs.col[pairs.row != pairs.col]

    def face_loads(self, values: np.ndarray) -> np.ndarray:
        """Return by what to divide the faces' steps if the cells' are multiplied by `values`."""
        return self.face_means(values)

    def div_at(self, p: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the divergence in the cells with these flat indices, as a row per channel."""
        return self.div(p).reshape(p.shape[1], -1)[:, cells]

    def close(self, p: np.ndarray) -> None:  # noqa: B027
        """Zero the entries of a face field that stand for boundary faces, if there are any."""

    def project(self, p: np.ndarray, bound: Any, isotropic: bool) -> None:
        """Move a face field, in place, to the nearest one within an `Objective`'s bound."""
        self.close(p)
        regulariser_of(isotropic).project(p, bound)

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
        self, bound: Any, u: np.ndarray, p: np.ndarray, ripple: float, part: Index, out: np.ndarray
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
        self, bound: Any, u: np.ndarray, p: np.ndarray, ripple: float, part: Index, out: np.ndarray
    ) -> None:
        """Write into `part` of `out` the means of u over the regions of `label`."""
        sums, sizes = self.label(bound, u, p, ripple, part, labels := np.empty(u.shape, int)).T
        out[..., *part] = (sums / sizes)[labels[..., *part]]

    def hold(self, free: Index, values: Any, out: np.ndarray) -> None:
        """Copy a number or a cell field into the cells of `out` that are not `free`."""
        kept = out[..., *free].copy()
        out[...] = values
        out[..., *free] = kept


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
