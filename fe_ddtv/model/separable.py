"""A model whose fidelity is a sum over cells: denoising, inpainting and segmentation."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from ..domain import Grid, Objective
from ..fidelities import proximal_points
from ..parallel.petsc import event
from ..regularisers import Anisotropic, Smoothed
from .certificate import Certificate
from .data import NO_ANCHORS
from .model import Model
from .outliers import Range
from .problem import Problem


class SeparableModel(Model):
    """Minimise ∫ c phi(u, f) + weight TV(u), by default with phi = ½ (u - f)².

    The parameters are those of `Model`.

    Attributes
    ----------
    exact, bulk
        The objective of the certificate, in double precision, and that of the bulk's gap.
    """

    def __init__(self, problem: Problem, anchors: Range = NO_ANCHORS) -> None:
        super().__init__(problem, anchors)
        data = self.data
        self.plain = data.plain
        self._constant = problem.constant / self.units.energy
        self._floor: float | None = None
        self.exact = data.objective(self.regulariser, self.weight)
        if not self.plain:
            self.exact.convexity, self.exact.softness = data.scales(self.div_scale)
            self.binary = self._has_binary_minimiser()
        self.bulk = self.exact
        if self._bulk_differs():
            self.bulk = replace(self.exact, parameters=np.array(data.bulk), clipped=True)

    def _has_binary_minimiser(self) -> bool:
        """Tell whether the data has two values, and each level set of a minimiser gives another."""
        data = self.data
        coarea = self.regulariser == Anisotropic() and self.domain.space.monotone
        if not (coarea and data.traits.polyhedral) or data.outliers or data.bounds.ndim > 1:
            return False
        two_values = np.all((self.f == self.low) | (self.f == self.high))
        return not self.domain.layout.max(not two_values)

    def _bulk_differs(self) -> bool:
        """Tell whether the bulk's gap needs the data clipped to a box of its own."""
        data = self.data
        if data.outliers or not self.domain.space.monotone:
            return True
        cut = data.usual[0] < data.bulk[0] or data.bulk[1] < data.usual[1]
        # A user's f need not be in the units of u, so bounds on u are no reason to clip it.
        return (cut or data.bounds.ndim > 1) and data.traits.least_at_data

    @property
    def features(self) -> frozenset[str]:
        """Those of the total variation and the domain, and a fidelity that is not plain."""
        return super().features | (set() if self.plain else {"fidelity"})

    def suits_single_precision(self) -> bool:
        """Tell whether float32 iterates resolve what the total variation does to the data."""
        magnitude, move = max(map(abs, self.data.bulk)), self.div_scale * self.exact.softness
        weight = self.given_weight / self.units.dual
        in_range = 1e-12 < weight < 1e12 and (self.high - self.low) < 1e9 * magnitude
        resolved = move > 1e-3 * magnitude and self.data.pinned is None
        return self.low < self.high and resolved and in_range

    def objective(self, dtype: DTypeLike) -> Objective:
        """Return the problem for iterates of `dtype`."""
        objective = self.data.objective(self.regulariser, self.bound(dtype), dtype)
        objective.convexity = self.exact.convexity
        objective.softness = self.exact.softness
        objective.mass = self.exact.mass
        objective.offset = self.exact.offset
        return objective

    def admits(self, u: np.ndarray) -> bool:
        """Tell whether a finite first guess, in `units`, has a finite energy."""
        faces = self.domain.space.faces
        return self.data.traits.translates or math.isfinite(self.certify(u, faces(u.dtype)).energy)

    def start(self, u: np.ndarray | None) -> np.ndarray:
        """Return the first iterate, within the box."""
        u = super().start(u)
        return u if self.plain else np.clip(u, *np.clip(self.data.bounds, self.low, self.high))

    def default_start(self) -> np.ndarray:
        """Return the data, without the outliers that the total variation will remove."""
        data, space = self.data, self.domain.space
        if data.plain or not data.outliers:
            return self.f
        inner = np.clip(self.f, *data.bulk)
        p = space.grad(1e30 * np.sign(self.f - inner, dtype=np.float64))
        self.project(p)
        z = space.div(p)
        below, above = map(self.slopes, data.bulk)
        u = np.where(np.where(self.f > inner, z > above, z < below), self.f, inner)
        self.domain.exchange(u)
        return u

    def slopes(self, value: float, nearness: float = 1e-6) -> np.ndarray:
        """Return the slope of each cell's fidelity a short proximal step from u = `value`."""
        tau = nearness * self.exact.softness
        near = proximal_points(self.data.term, value, tau, self.f, self.data.c)
        return (value - near) / tau

    def certify(self, u: np.ndarray, p: np.ndarray) -> Certificate:
        """Return the certificate of two fields, whose halos it fills.

        It is about `u` as the answer can hold it, and about `p` projected if it is not feasible.
        """
        domain = self.domain
        with event("Gap"):
            domain.exchange_both([u], [p])
            u = self.data.admissible(u)
            p = self.dual_point(u, p)
            energy, error, excess = self.measure(self.exact, u, p)
            if excess > 0:
                p = p.copy()
                self.project(p)
                domain.exchange_faces(p)
                energy, error, _ = self.measure(self.exact, u, p)
            bulk = [energy, error] if self.bulk is self.exact else self.measure(self.bulk, u, p)
        floor = self._least_energy(u, p) if math.isfinite(energy) else 0.0
        # The last term allows for the rounding of the difference.
        lowerable = max(bulk[0] - floor, 0.0) + 1e-11 * abs(floor)
        errors = np.maximum([error, bulk[1]], 0.0).tolist()
        return Certificate(u, p, energy + self._constant, errors[0], lowerable, errors[1])

    def by_problem(self, certificate: Certificate) -> np.ndarray | None:
        """Return the energy and the error of each problem of a stack, in the caller's units."""
        space, (u, p) = self.domain.space, certificate[:2]
        if not (isinstance(space, Grid) and space.period):
            return None
        sums = space.measure_slabs(self.exact, u, p, None, self.domain.team)[:, :2]
        return sums.reshape(-1, space.period, 2).sum(1) * space.cell_masses * self.units.energy

    def dual_point(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return a field near `p` at which the dual value within the box is the true one."""
        return p

    def _least_energy(self, u: np.ndarray, p: np.ndarray) -> float:
        """Return the bulk's dual value at p = 0, given any fields of finite energy."""
        if self._floor is None:
            data, space, self._floor = self.data, self.domain.space, 0.0
            if not data.traits.least_at_data:  # the others are 0 at the clipped data
                g = np.clip(self.f, *data.bulk) if data.outliers else self.f
                cells = replace(self.bulk, g=g, bound=0 * self.weight)
                energy, error, _ = self.measure(cells, u, space.faces(p.dtype))
                self._floor += energy - error
            if data.outliers:
                # Their edges count as those of an ordinary object would, or a bulk without noise
                # would have no energy to compare with.
                marks = data.width / 2 * np.sign(self.f - data.winsorised(), dtype=u.dtype)
                R = self.regulariser
                sharp = replace(
                    self.exact, regulariser=R.unsmoothed if isinstance(R, Smoothed) else R
                )
                self._floor -= self.measure_faces(sharp, marks, p)[0]
            if self.regulariser.smoothing:
                flat = space.cells(u.dtype), space.faces(p.dtype)
                self._floor += self.measure_faces(self.bulk, *flat)[0]
        return self._floor

    def measure(self, objective: Objective, u: np.ndarray, p: np.ndarray) -> list[float]:
        """Return `Space.measure` over all ranks."""
        domain = self.domain
        sums = domain.space.measure(objective, u, p, domain.owned, domain.team)
        return domain.layout.sum(sums).tolist()

    def variation(self, u: np.ndarray) -> float:
        """Return weight TV(u), in the caller's units as `u` is."""
        u, p = self.units.inward(u), self.domain.space.faces()
        return self.measure_faces(self.exact, u, p)[0] * self.units.energy

    def measure_faces(self, objective: Objective, u: np.ndarray, p: np.ndarray) -> list[float]:
        """Return the total variation's part of `measure`."""
        no_cells = tuple(slice(0, 0) for _ in self.domain.owned)
        return self.measure(replace(objective, free=no_cells), u, p)
