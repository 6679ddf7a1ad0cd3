"""A space in plain NumPy and SciPy: the reference for the compiled ones."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...fidelities import proximal_points
from ...parallel import ThreadPool
from ...regularisers import Anisotropic, Bound
from ..objective import Index, Objective
from ..space import Space, indicator, with_relaxation


class SparseSpace(Space):
    """A sparse operator K with masses: TV(u) is the sum over groups of mass weight |(K u)_group|.

    Parameters
    ----------
    K
        The gradient of one channel. Its rows are `components` blocks of equal length, and an
        isotropic group takes the same row of each. An empty row stands for a boundary face.
    cell_masses, face_masses
        The weights of the inner products: per column of K, and per row of a block.
    components, channels
        The number of blocks, and of values per cell.
    """

    cell_masses: np.ndarray

    def __init__(
        self,
        K: sparse.sparray | np.ndarray,
        cell_masses: np.ndarray,
        face_masses: np.ndarray,
        components: int = 1,
        channels: int = 1,
    ) -> None:
        self.K = sparse.csr_array(K)
        self.cell_masses = cell_masses
        self.face_masses = face_masses
        self.cell_shape = (channels, len(cell_masses))
        self.face_shape = (components, channels, len(face_masses))

    @cached_property
    def inner(self) -> np.ndarray:
        """Which entries of a face field are no boundary faces, for all channels alike."""
        components, _, faces = self.face_shape
        return abs(self.K).sum(axis=1).reshape(components, 1, faces) > 0

    @cached_property
    def norm2(self) -> float:  # type: ignore[override]
        """Gershgorin's bound."""
        return float((abs(self.laplacian()).sum(axis=1) / self.cell_masses).max())

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """A row per group, with a 1 for each of its cells."""
        blocks = sparse.hstack([sparse.eye_array(self.face_shape[2])] * self.face_shape[0], "csr")
        return (blocks @ abs(self.K)).sign().sorted_indices()

    @cached_property
    def owners(self) -> np.ndarray:
        """The cell that each group belongs to: its first."""
        return np.append(self.pattern.indices, 0)[self.pattern.indptr[:-1]]

    def laplacian(self, conductance: np.ndarray | float = 1.0) -> sparse.csr_array:
        """Return the matrix of minus mass div(conductance grad u), for one channel."""
        weights = np.tile(self.face_masses * conductance, self.face_shape[0])
        return sparse.csr_array(self.K.T @ sparse.diags_array(weights) @ self.K)

    def entry_sizes(self) -> sparse.csr_array:
        """Return a row per group, with the norm of each cell's column of K times the face mass."""
        blocks = sparse.hstack([sparse.eye_array(self.face_shape[2])] * self.face_shape[0], "csr")
        norms = (blocks @ self.K.power(2)).sqrt()
        return sparse.csr_array(sparse.diags_array(self.face_masses) @ norms)

    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self.faces() if out is None else out
        out[...] = (self.K @ u.T).reshape(len(out), -1, len(u)).swapaxes(1, 2)
        return out

    def div(self, p: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        flux = np.concatenate(list(p * self.face_masses), axis=1)
        return np.divide((self.K.T @ flux.T).T, -self.cell_masses, out=out, order="C")

    def gradient_matrix(self) -> sparse.csr_array:
        components, channels, n = self.face_shape
        K = self.K
        blocks = [sparse.block_diag([K[a * n : (a + 1) * n]] * channels) for a in range(components)]
        return sparse.csr_array(sparse.vstack(blocks))

    def masses(self) -> tuple[np.ndarray, np.ndarray]:
        cells = self.cells(values=self.cell_masses)
        faces = self.faces(values=self.face_masses)
        return cells.ravel(), faces.ravel()

    def face_means(self, values: np.ndarray) -> np.ndarray:
        touched = (self.K != 0).astype(float)
        means = touched @ values / np.maximum(touched.sum(axis=1), 1)
        return means.reshape(self.face_shape[::2])

    def face_loads(self, values: np.ndarray) -> np.ndarray:
        greatest = (self.pattern * values).max(axis=1).toarray().ravel() if values.size else values
        return np.tile(greatest, (self.face_shape[0], 1))

    def close(self, p: np.ndarray) -> None:
        p *= self.inner

    def sweep(
        self,
        objective: Objective,
        state: tuple[np.ndarray, ...],
        schedule: np.ndarray,
        team: ThreadPool,
    ) -> None:
        o = objective
        R = o.regulariser
        u, ubar, p, q = state
        free = (..., *(o.free or ()))
        for sigma, tau, theta, mu, rho_p, rho_u in with_relaxation(schedule, float):
            face_steps = sigma * (np.ones(p.shape) if o.face_steps is None else o.face_steps)
            v = q + face_steps * self._jumps(o, ubar)
            if o.centre is not None:
                v = (v + sigma * mu * o.centre) / (1 + sigma * mu)
            groups = R.ascent(R.groups(v), R.groups(p), R.groups(face_steps), R.radii(o.bound))
            new_p = R.field(groups, p.shape)
            if q is p:
                new_p += (rho_p - 1) * (new_p - p)
                steps = tau if o.cell_steps is None else tau * o.cell_steps
                curvature = 1.0 if o.mass is None else o.mass.greatest
                g = _tangent(o, u, curvature)
                v = u + steps * self.div(new_p)
                new_u = proximal_points(o.term, v, steps * curvature, g, o.data_weight, o.bounds)
                ubar[free] = (new_u + theta * (new_u - u))[free]
                u[free] = (new_u + (rho_u - 1) * (new_u - u))[free]
            else:
                q[...] = new_p + theta * (new_p - p)
                ubar[free] = (o.g + self.div(q))[free]
            p[...] = new_p

    def _jumps(self, o: Objective, u: np.ndarray) -> np.ndarray:
        return self.grad(u) if o.offset is None else self.grad(u) - o.offset

    def measure(
        self,
        objective: Objective,
        u: np.ndarray,
        p: np.ndarray,
        part: Index | None,
        team: ThreadPool,
    ) -> np.ndarray:
        o = objective
        u = u.astype(np.float64, copy=False)
        p = p.astype(np.float64, copy=False)
        masses = self.face_masses * indicator(self, part)[0, self.owners]
        faces = [(terms * masses).sum() for terms in self._face_terms(o, u, p)]
        cells = (_cell_terms(o, u, self.div(p)) * self.cell_masses)[..., *(o.free or part or ())]
        R = o.regulariser
        excess = R.excess(R.groups(p), R.radii(o.bound)).sum()
        return np.append(faces + cells.sum(axis=(1, 2)), excess)

    def _face_terms(self, o: Objective, u: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        """Return each group's part of R(K u), and of the gap R(K u) + R*(p) - p K u."""
        R = o.regulariser
        radii = R.radii(o.bound)
        z = R.groups(self._jumps(o, u))
        flux = R.groups(p)
        if o.clipped and o.parameters is not None:
            beyond = (self.pattern @ (u != np.clip(u, *o.parameters)).T).T > 0
            counted = ~R.groups(np.broadcast_to(beyond, p.shape)).any(axis=0)
            z = z * counted
            flux = flux * counted
        if o.centre is None:
            variation = R.term(z, radii)
            conjugate = R.dual_term(flux, radii)
        else:
            centre = R.groups(o.centre)
            best = R.projection(centre + z / o.mu, radii)
            variation = (best * z - o.mu / 2 * (best - centre) ** 2).sum(axis=0)
            conjugate = o.mu / 2 * ((flux - centre) ** 2).sum(axis=0)
        # By Fenchel and Young's inequality, each group's and each cell's part of the gap is >= 0.
        gaps = variation + conjugate - (flux * z).sum(axis=0)
        return [variation if R.joins_axes else variation * self.inner, gaps]

    def label(
        self,
        bound: Bound,
        u: np.ndarray,
        p: np.ndarray,
        ripple: float,
        part: Index,
        out: np.ndarray,
    ) -> np.ndarray:
        inside = indicator(self, part).ravel() > 0
        K = self.gradient_matrix().sign()
        joined = (np.abs(p) < Anisotropic().radii(bound)).ravel() & (abs(K @ u.ravel()) < ripple)
        links = K[joined & (abs(K) @ ~inside == 0)][:, inside]
        _, regions = connected_components(links.T @ links)
        masses = self.masses()[0][inside]
        out.reshape(-1)[inside] = regions
        return np.transpose([np.bincount(regions, masses * x) for x in (u.ravel()[inside], 1)])

    def exits(self, part: Index) -> tuple[np.ndarray, ...]:
        inside = indicator(self, part)[0] > 0
        entries = self.K.tocoo()
        components, faces = np.divmod(entries.row, self.face_shape[2])
        out = inside[self.owners[faces]] & ~inside[entries.col]
        return components[out], faces[out], self.owners[faces[out]], entries.col[out]


def _tangent(o: Objective, u: np.ndarray, curvature: float) -> np.ndarray:
    """Return the datum of a separable F of this curvature that touches the true one at `u`.

    With the greatest eigenvalue of the mass it lies above, and with the least below.
    """
    return o.g if o.mass is None else u - o.mass(u - o.g) / curvature


def _cell_terms(o: Objective, u: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return each cell's part of F(u), and of the gap F(u) + F*(z) - u z."""
    curvature = 1.0 if o.mass is None else o.mass.least
    g = _tangent(o, u, curvature).astype(np.float64)
    c = 1.0 if o.data_weight is None else o.data_weight.astype(np.float64)
    f = o.g.astype(np.float64)
    box = o.bounds.box()
    if o.clipped and box is not None:
        u = np.clip(u, *box)
        f = np.clip(f, *box)
    _, gaps = o.term.measure(u, z / curvature, g, c, box)
    if o.mass is None:
        energies, _ = o.term.measure(u, z, f, c, box)
    else:
        energies = c * (u - f) * o.mass(u - f) / 2
    return np.array([energies, curvature * gaps])
