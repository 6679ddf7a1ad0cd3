"""The first-order iteration and the gap at one site, for any space, regulariser and fidelity.

`domain.sparse.SparseSpace` computes the same on whole fields, in NumPy.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from .generator import Fixed, Value, converted, fma
from .groups import Group, over_components
from .sites import Groups, Site

#: The least and the greatest value of u, or None.
Box = tuple[float, float] | None


class Norm(Protocol):
    """What the kernels call of a `Regulariser`."""

    joins_axes: bool

    def term(self, z: Group, radius: Group) -> Group: ...
    def dual_term(self, p: Group, radius: Group) -> Group: ...
    def excess(self, p: Group, radius: Group) -> Group: ...
    def projection(self, p: Group, radius: Group) -> Group: ...
    def ascent(self, v: Group, p: Group, sigma: Group, radius: Group) -> Group: ...


class CellTerm(Protocol):
    """What the kernels call of a fidelity's `Term`."""

    def proximal(self, v: Value, tau: Value, f: Value, c: Value, box: Box) -> Value: ...
    def measure(self, u: Value, z: Value, f: Value, c: Value, box: Box) -> tuple[Value, Value]: ...


class Data(NamedTuple):
    """An `Objective` as a kernel takes it. A group has `joined_channels` channels."""

    regulariser: Norm
    joined_channels: Fixed
    bound: np.ndarray | float
    offset: np.ndarray | None
    centre: np.ndarray | None
    mu: float
    term: CellTerm
    g: np.ndarray
    data_weight: np.ndarray | None
    box: Box
    lower: np.ndarray | None
    upper: np.ndarray | None
    box_per_channel: bool

    def groups(self, site: Site, channel: int) -> Groups:
        """Return the groups of a site that begin with this channel."""
        return Groups(site, channel, self.joined_channels, self.regulariser.joins_axes)

    def box_at(self, site: Site, channel: int) -> Box:
        """Return the part of the box that is nearest to each cell's own bounds."""
        if self.box is None or self.lower is None:
            return self.box
        lower, upper = (
            side[channel] if self.box_per_channel else site.cell(side, channel)
            for side in (self.lower, self.upper)
        )
        return np.clip(lower, *self.box), np.clip(upper, *self.box)


class State(NamedTuple):
    """The fields of `Space.sweep`. Without momentum `q` is None."""

    u: np.ndarray
    ubar: np.ndarray
    p: np.ndarray
    q: np.ndarray | None
    cell_steps: np.ndarray | None
    face_steps: np.ndarray | None


class Step(NamedTuple):
    """One row of the schedule of `Space.sweep`."""

    sigma: float
    tau: float
    theta: float
    mu: float
    rho_p: float
    rho_u: float

    @classmethod
    def of(cls, schedule: np.ndarray, t: int) -> Step:
        """Read the row of iteration `t`."""
        width = len(cls._fields)
        return cls(*(schedule[width * t + k] for k in range(width)))


def dual_step(site: Site, channel: int, data: Data, state: State, step: Step) -> None:
    """Ascend along K ubar and project. Then extrapolate to q, or without one over-relax."""
    groups = data.groups(site, channel)
    p = groups.read(state.p)
    sigma = step.sigma * groups.read(state.face_steps, 1.0)
    start = p if state.q is None else groups.read(state.q)
    v = fma(sigma * groups.scales(), groups.jumps(state.ubar), start)
    if data.offset is not None:
        v = fma(-sigma, groups.read(data.offset), v)
    if data.centre is not None:
        damping = step.sigma * step.mu / (1 + step.sigma * step.mu)
        v = fma(groups.read(data.centre) - v, damping, v)
    new = data.regulariser.ascent(v, p, sigma, groups.radius(data.bound))
    if state.q is None:
        groups.write((state.p, fma(new - p, step.rho_p - 1, new)))
    else:
        groups.write((state.p, new), (state.q, fma(new - p, step.theta, new)))


def primal_step(
    site: Site, channel: int, data: Data, state: State, step: Step, curvature: float = 1.0
) -> None:
    """Take a proximal step along div p and extrapolate. With momentum, set ubar = g + div q."""
    g = site.cell(data.g, channel)
    if state.q is not None:
        site.set_cell(state.ubar, channel, g + site.divergence(state.q, channel))
        return
    u = site.cell(state.u, channel)
    tau = step.tau * site.cell(state.cell_steps, channel, 1.0)
    v = fma(tau, site.divergence(state.p, channel), u)
    c = curvature * site.cell(data.data_weight, channel, 1.0)
    new = converted(data.term.proximal(v, tau, g, c, data.box_at(site, channel)), site.dtype)
    site.set_cell(state.u, channel, fma(new - u, step.rho_u - 1, new))
    site.set_cell(state.ubar, channel, fma(new - u, step.theta, new))


class Terms(NamedTuple):
    """A site's part of the energy, of the gap, and of the excess of p over its bound."""

    energy: Value
    gap: Value
    excess: Value | float = 0.0


def face_terms(
    site: Site, channel: int, data: Data, u: np.ndarray, p: np.ndarray, clipped: bool
) -> Terms:
    """Return the terms of R(K u). Each group's part of the gap is not negative.

    If `clipped`, the faces count as flat where they touch a value of u beyond the box.
    """
    R = data.regulariser
    groups = data.groups(site, channel)
    radius = groups.radius(data.bound)
    flux = groups.read(p)
    z = groups.gradient(u)
    if data.offset is not None:
        z = z - groups.read(data.offset)
    if clipped and data.box is not None:
        counted = _within(site, groups, u, *data.box)
        z = np.where(counted, z, 0)
        flux = np.where(counted, flux, 0)
    if data.centre is not None:
        # The term is the greatest value of q z - (mu / 2) |q - centre|² over the feasible q.
        centre = groups.read(data.centre)
        best = R.projection(centre + z * (1 / data.mu), radius)
        energy = (best * z - data.mu / 2 * (best - centre) ** 2).sum(axis=0)
        gap = ((best - flux) * (z - data.mu * ((best + flux) * 0.5 - centre))).sum(axis=0)
        return Terms(over_components(energy), over_components(gap))
    energy = R.term(z, radius)
    gap = energy + R.dual_term(flux, radius) - (flux * z).sum(axis=0)
    if not R.joins_axes:
        # A boundary face has no term, not even that of a smoothing.
        energy = np.where(groups.per_component(site.inner()), energy, 0)
    return Terms(*map(over_components, (energy, gap, R.excess(flux, radius))))


def _within(site: Site, groups: Groups, u: np.ndarray, low: float, high: float) -> Group | Value:
    """Tell whether all the values of u that a group touches lie between `low` and `high`."""

    def row(channel: int) -> list[Value]:
        within = site.all_around(lambda value: (low <= value) & (value <= high), u, channel)
        return [within + 0] * len(site.scales)

    return groups.of(row).min(axis=0) > 0


def cell_terms(
    site: Site, channel: int, data: Data, u: np.ndarray, p: np.ndarray, clipped: bool
) -> Terms:
    """Return the terms of F(u). If `clipped`, u is clipped to the box, and in the energy g too."""
    values = site.cell(u, channel)
    z = site.divergence(p, channel)
    g = site.cell(data.g, channel)
    c = site.cell(data.data_weight, channel, 1.0)
    box = data.box_at(site, channel)
    if not clipped or box is None:
        return Terms(*data.term.measure(values, z, g, c, box))
    values = np.clip(values, *box)
    energy, _ = data.term.measure(values, z, np.clip(g, *box), c, box)
    _, gap = data.term.measure(values, z, g, c, box)
    return Terms(energy, gap)
