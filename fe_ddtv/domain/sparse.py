"""A space in plain NumPy and SciPy: the reference for the compiled ones."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..kernels.fidelity import cell_terms, proximal_points
from ..parallel import ThreadPool
from .regulariser import Anisotropic
from .space import Index, Objective, Space, indicator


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
        weighted = self.K.T @ sparse.diags_array(np.tile(face_masses, components))
        self.adjoint = sparse.diags_array(1 / cell_masses) @ weighted
        self.norm2 = float(abs(self.adjoint @ self.K).sum(axis=1).max())  # by Gershgorin's theorem
        self.inner = abs(self.K).sum(axis=1).reshape(components, 1, -1) > 0

    def grad(self, u: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self.faces() if out is None else out
        out[...] = (self.K @ u.T).reshape(len(out), -1, len(u)).swapaxes(1, 2)
        return out

    def div(self, p: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return np.negative((self.adjoint @ np.concatenate(list(p), axis=1).T).T, out=out, order="C")

    def gradient_matrix(self) -> sparse.csr_array:
        (components, channels, n), K = self.face_shape, self.K
        blocks = [sparse.block_diag([K[a * n : (a + 1) * n]] * channels) for a in range(components)]
        return sparse.csr_array(sparse.vstack(blocks))

    def masses(self) -> tuple[np.ndarray, np.ndarray]:
        return self.cells(values=self.cell_masses).ravel(), self.faces(
            values=self.face_masses
        ).ravel()

    def face_means(self, values: np.ndarray) -> np.ndarray:
        touched = (self.K != 0).astype(float)
        means = touched @ values / np.maximum(touched.sum(axis=1), 1)
        return means.reshape(self.face_shape[::2])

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
        for sigma, tau, theta, mu in schedule:
            face_steps = sigma if o.face_steps is None else sigma * o.face_steps
            new_p = q + face_steps * self.grad(ubar)
            if o.centre is not None:
                new_p = (new_p + sigma * mu * o.centre) / (1 + sigma * mu)
            self._project(o, new_p, p, face_steps)
            if q is p:
                steps = tau if o.cell_steps is None else tau * o.cell_steps
                v = u + steps * self.div(new_p)
                new_u = proximal_points(o.term, v, steps, o.g, o.data_weight, o.parameters)
                ubar[free] = (new_u + theta * (new_u - u))[free]
                u[free] = new_u[free]
            else:
                q[...] = new_p + theta * (new_p - p)
                ubar[free] = (o.g + self.div(q))[free]
            p[...] = new_p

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
        o, R, z = objective, objective.regulariser, self.grad(u)
        if part is not None or o.clipped:
            raise NotImplementedError("a SparseSpace measures all of its cells, without clipping")
        if o.centre is None:
            variation, conjugate = R.value(z, o.bound), R.conjugate(p, o.bound)
        else:
            R.project(best := o.centre + z / o.mu, o.bound)
            conjugate = o.mu / 2 * R.squares(p - o.centre)
            variation = (best * z).sum(R.axes, keepdims=True) - o.mu / 2 * R.squares(
                best - o.centre
            )
        # By Fenchel and Young's inequality, each group's and each cell's part of the gap is >= 0.
        faces = np.array([variation, variation + conjugate - (p * z).sum(R.axes, keepdims=True)])
        faces *= self.face_masses * (self.inner if R.separable else 1)
        cells = cell_terms(o.term, u, self.div(p), o.g, o.data_weight, o.parameters)
        cells = (cells * self.cell_masses)[(..., *(o.free or ()))]
        excess = np.maximum(R.norms(p) - R.radii(o.bound), 0).sum()
        return np.append(faces.sum(axis=(1, 2, 3)) + cells.sum(axis=(1, 2)), excess)

    def flatten(
        self, bound: Any, u: np.ndarray, p: np.ndarray, ripple: float, part: Index, out: np.ndarray
    ) -> None:
        inside, masses = indicator(self, part) > 0, self.masses()[0]
        K = self.gradient_matrix().sign()
        joined = (np.abs(p) < Anisotropic().radii(bound)).ravel() & (abs(K @ u.ravel()) < ripple)
        links = K[joined & (abs(K) @ ~inside.ravel() == 0)]
        regions = connected_components(links.T @ links)[1]
        means = np.bincount(regions, masses * u.ravel()) / np.bincount(regions, masses)
        np.copyto(out, means[regions].reshape(u.shape), where=inside)
