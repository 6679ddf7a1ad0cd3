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
from .pieces import elementwise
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
        self._channel_box = None if self.exact.convexity else self._box_of_each_channel()
        self.bulk = self._certified
        if self._bulk_differs():
            self.bulk = replace(self.bulk, parameters=np.array(data.bulk), clipped=True)

    def _box_of_each_channel(self) -> np.ndarray | None:
        """Return the least and the greatest datum of each channel, if that narrows the box much.

        Without strong convexity the gap grows with the width of the box. Channels at different
        levels, such as the two parts of complex values with an offset, make the common box wide.
        """
        data = self.data
        f = self.f
        if len(f) == 1 or data.outliers or data.bounds.ndim > 1:
            return None
        if not (data.traits.least_at_data and self.domain.space.monotone):
            return None
        axes = tuple(range(1, f.ndim))
        ends = np.array([-f.min(axes, keepdims=True), f.max(axes, keepdims=True)], np.float64)
        below, above = self.domain.layout.max(ends)
        narrower = 4 * np.max(above + below) < self.high - self.low
        return np.array([-below, above]) if narrower else None

    @property
    def _certified(self) -> Objective:
        """`exact` with the narrowest box that is known to hold the minimiser."""
        if self._channel_box is None:
            return self.exact
        lower, upper = self._channel_box
        return replace(self.exact, lower=lower, upper=upper)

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
        return super().features if self.plain else super().features | {"fidelity"}

    def suits_single_precision(self) -> bool:
        """Tell whether float32 iterates resolve what the total variation does to the data."""
        magnitude = max(map(abs, self.data.bulk))
        move = self.div_scale * self.exact.softness
        weight = self.given_weight / self.units.dual
        in_range = 1e-15 < weight < 1e12 and (self.high - self.low) < 1e9 * magnitude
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
        if self.plain:
            return u
        lower, upper = np.clip(self.data.bounds, self.low, self.high)
        if u is self.f and self.data.bounds.ndim == 1:
            least, greatest = self.extremes(u)
            if lower <= least and greatest <= upper:
                return u
        return np.clip(u, lower, upper, out=np.empty_like(u))

    def default_start(self) -> np.ndarray:
        """Return the data, without the outliers that the total variation will remove."""
        data = self.data
        space = self.domain.space
        if data.plain or not data.outliers:
            return self.f
        inner = np.clip(self.f, *data.bulk)
        # The greatest pull of the total variation on the outliers.
        p = space.grad(1e30 * np.sign(self.f - inner, dtype=np.float64))
        self.project(p)
        z = space.div(p)
        del p
        below, above = map(self.slopes, data.bulk)
        survives = np.where(self.f > inner, z > above, z < below)
        u = np.where(survives, self.f, inner)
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
            energy, error, excess = self.measure(self._certified, u, p)
            if excess > 0:
                p = p.copy()
                self.project(p)
                domain.exchange_faces(p)
                energy, error, _ = self.measure(self._certified, u, p)
            bulk_energy = energy
            bulk_error = error
            if self.bulk is not self.exact:
                bulk_energy, bulk_error, _ = self.measure(self.bulk, u, p)
        floor = self._least_energy(u, p) if math.isfinite(energy) else 0.0
        # The last term allows for the rounding of the difference.
        lowerable = max(bulk_energy - floor, 0.0) + 1e-11 * abs(floor)
        # In this order, max keeps a NaN.
        error = max(error, 0.0)
        bulk_error = max(bulk_error, 0.0)
        return Certificate(u, p, energy + self._constant, error, lowerable, bulk_error)

    def by_problem(self, certificate: Certificate) -> np.ndarray | None:
        """Return the energy and the error of each problem of a stack, in the caller's units."""
        space = self.domain.space
        if not (isinstance(space, Grid) and space.period):
            return None
        team = self.domain.team
        sums = space.measure_slabs(self._certified, certificate.u, certificate.p, None, team)
        return (
            sums[:, :2].reshape(-1, space.period, 2).sum(1) * space.cell_masses * self.units.energy
        )

    def dual_point(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return a field near `p` at which the dual value within the box is the true one."""
        return p

    def _least_energy(self, u: np.ndarray, p: np.ndarray) -> float:
        """Return the bulk's dual value at p = 0, given any fields of finite energy."""
        if self._floor is None:
            self._floor = self._floor_of_fidelity(u, p)
            if self.data.outliers:
                self._floor -= self._edges_of_outliers(u, p)
            if self.regulariser.smoothing:
                flat = self.domain.space.cells(u.dtype)
                self._floor += self.measure_faces(self.bulk, flat, p)[0]
        return self._floor

    def _floor_of_fidelity(self, u: np.ndarray, p: np.ndarray) -> float:
        """Return the least value of the fidelity for the clipped data."""
        data = self.data
        if data.traits.least_at_data:
            return 0.0
        g = np.clip(self.f, *data.bulk) if data.outliers else self.f
        cells = replace(self.bulk, g=g, bound=0 * self.weight)
        energy, error, _ = self.measure(cells, u, self.domain.space.faces(p.dtype))
        return energy - error

    def _edges_of_outliers(self, u: np.ndarray, p: np.ndarray) -> float:
        """Return the total variation that the outliers would have as ordinary objects.

        Without it, a bulk that has no noise would have no energy to compare the error with.
        """
        data = self.data

        def mark(f: np.ndarray) -> np.ndarray:
            return data.width / 2 * np.sign(f - np.clip(f, *data.usual), dtype=u.dtype)

        marks = elementwise(mark, self.f)
        regulariser = self.regulariser
        if isinstance(regulariser, Smoothed):
            regulariser = regulariser.unsmoothed
        return self.measure_faces(replace(self.exact, regulariser=regulariser), marks, p)[0]

    def measure(self, objective: Objective, u: np.ndarray, p: np.ndarray) -> list[float]:
        """Return `Space.measure` over all ranks."""
        domain = self.domain
        sums = domain.space.measure(objective, u, p, domain.owned, domain.team)
        return domain.layout.sum(sums).tolist()

    def variation(self, u: np.ndarray) -> float:
        """Return weight TV(u), in the caller's units as `u` is."""
        u = self.units.inward(u)
        p = self.domain.space.faces()
        return self.measure_faces(self.exact, u, p)[0] * self.units.energy

    def measure_faces(self, objective: Objective, u: np.ndarray, p: np.ndarray) -> list[float]:
        """Return the total variation's part of `measure`."""
        no_cells = tuple(slice(0, 0) for _ in self.domain.owned)
        return self.measure(replace(objective, free=no_cells), u, p)
