"""A space in plain NumPy and SciPy: the reference for the compiled ones."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..kernels.fidelity import cell_terms, proximal_points
from ..parallel import ThreadPool
from .regulariser import Anisotropic
from .space import Index, Objective, Space, indicator, with_relaxation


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

    def __init__(
        self,
        K: Any,
        cell_masses: np.ndarray,
        face_masses: np.ndarray,
        components: int = 1,
        channels: int = 1,
    ) -> None:
        self.K, self.cell_masses, self.face_masses = sparse.csr_array(K), cell_masses, face_masses
        self.cell_shape = (channels, len(cell_masses))
        self.face_shape = (components, channels, len(face_masses))
        self.inner = abs(self.K).sum(axis=1).reshape(components, 1, len(face_masses)) > 0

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

    def laplacian(self, conductance: Any = 1.0) -> sparse.csr_array:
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
        (components, channels, n), K = self.face_shape, self.K
        blocks = [sparse.block_diag([K[a * n : (a + 1) * n]] * channels) for a in range(components)]
        return sparse.csr_array(sparse.vstack(blocks))

    def masses(self) -> tuple[np.ndarray, np.ndarray]:
        cells, faces = self.cells(values=self.cell_masses), self.faces(values=self.face_masses)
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
        o, (u, ubar, p, q), free = objective, state, (..., *(objective.free or ()))
        for sigma, tau, theta, mu, rho_p, rho_u in with_relaxation(schedule, float):
            face_steps = sigma if o.face_steps is None else sigma * o.face_steps
            new_p = q + face_steps * self._jumps(o, ubar)
            if o.centre is not None:
                new_p = (new_p + sigma * mu * o.centre) / (1 + sigma * mu)
            self._project(o, new_p, p, face_steps)
            if q is p:
                new_p += (rho_p - 1) * (new_p - p)
                steps = tau if o.cell_steps is None else tau * o.cell_steps
                v, (g, curvature) = u + steps * self.div(new_p), self._tangent(o, u, "greatest")
                new_u = proximal_points(o.term, v, steps * curvature, g, o.data_weight, o.bounds)
                ubar[free] = (new_u + theta * (new_u - u))[free]
                u[free] = (new_u + (rho_u - 1) * (new_u - u))[free]
            else:
                q[...] = new_p + theta * (new_p - p)
                ubar[free] = (o.g + self.div(q))[free]
            p[...] = new_p

    def _jumps(self, o: Objective, u: np.ndarray) -> np.ndarray:
        return self.grad(u) if o.offset is None else self.grad(u) - o.offset

    def _tangent(self, o: Objective, u: np.ndarray, end: str) -> tuple[np.ndarray, float]:
        """Return the datum and the factor of a separable F that touches the true one at `u`.

        With the greatest eigenvalue of the mass it lies above, and with the least below.
        """
        if o.mass is None:
            return o.g, 1.0
        curvature = getattr(o.mass, end)
        return u - o.mass(u - o.g) / curvature, curvature

    def _project(self, o: Objective, p: np.ndarray, old: np.ndarray, sigma: Any) -> None:
        """Project p. Smoothing is one more entry per group, sqrt(smoothing), of the gradient."""
        R = o.regulariser
        if not R.smoothing:
            return R.project(p, o.bound)
        radii = R.radii(o.bound)
        extra = np.sqrt(np.maximum(radii**2 - R.squares(old), 0)) + sigma * np.sqrt(R.smoothing)
        p *= np.minimum(1, radii / np.sqrt(R.squares(p) + extra**2))

    def measure(
        self,
        objective: Objective,
        u: np.ndarray,
        p: np.ndarray,
        part: Index | None,
        team: ThreadPool,
    ) -> np.ndarray:
        o, R = objective, objective.regulariser
        u, p = u.astype(np.float64, copy=False), p.astype(np.float64, copy=False)
        z, counted = self._jumps(o, u), self.inner if R.separable else True
        if o.clipped and (beyond := u != np.clip(u, *o.bounds[0])).any():
            kept = (self.pattern @ beyond.T).T == 0
            kept = kept if R.separable else kept.all(axis=0)
            z, counted = z * kept, counted & kept
        if o.centre is None:
            variation, conjugate = R.value(z, o.bound), R.conjugate(p, o.bound)
        else:
            R.project(best := o.centre + z / o.mu, o.bound)
            conjugate = o.mu / 2 * R.squares(p - o.centre)
            variation = (best * z).sum(R.axes, keepdims=True) - o.mu / 2 * R.squares(
                best - o.centre
            )
        # By Fenchel and Young's inequality, each group's and each cell's part of the gap is >= 0.
        gaps = variation + conjugate - (p * z).sum(R.axes, keepdims=True)
        masses = self.face_masses * indicator(self, part)[0, self.owners] * counted
        cells = (self._cell_terms(o, u, self.div(p)) * self.cell_masses)[
            ..., *(o.free or part or ())
        ]
        excess = np.maximum(R.norms(p) - R.radii(o.bound), 0).sum()
        faces = [(variation * masses).sum(), (gaps * masses).sum()]
        return np.append(faces + cells.sum(axis=(1, 2)), excess)

    def _cell_terms(self, o: Objective, u: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return each cell's part of F(u), and of the gap F(u) + F*(z) - u z."""
        (g, curvature), c, f = self._tangent(o, u, "least"), o.data_weight, o.g
        if o.clipped:
            box = o.bounds[0] if o.lower is None else np.clip(o.bounds[1:], *o.bounds[0])
            u, f = np.clip(u, *box), np.clip(f, *box)
        terms = curvature * cell_terms(o.term, u, z / curvature, g, c, o.bounds)
        if o.mass is not None:
            terms[0] = (1 if c is None else c) * (u - f) * o.mass(u - f) / 2
        elif o.clipped:
            terms[0] = cell_terms(o.term, u, z, f, c, o.bounds)[0]
        return terms

    def label(
        self, bound: Any, u: np.ndarray, p: np.ndarray, ripple: float, part: Index, out: np.ndarray
    ) -> np.ndarray:
        inside, K = indicator(self, part).ravel() > 0, self.gradient_matrix().sign()
        joined = (np.abs(p) < Anisotropic().radii(bound)).ravel() & (abs(K @ u.ravel()) < ripple)
        links = K[joined & (abs(K) @ ~inside == 0)][:, inside]
        regions, masses = connected_components(links.T @ links)[1], self.masses()[0][inside]
        out.reshape(-1)[inside] = regions
        return np.transpose([np.bincount(regions, masses * x) for x in (u.ravel()[inside], 1)])

    def exits(self, part: Index) -> tuple[np.ndarray, ...]:
        inside, entries = indicator(self, part)[0] > 0, self.K.tocoo()
        components, faces = np.divmod(entries.row, self.face_shape[2])
        out = inside[self.owners[faces]] & ~inside[entries.col]
        return components[out], faces[out], self.owners[faces[out]], entries.col[out]
