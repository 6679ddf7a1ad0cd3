"""The one local problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..domain import Objective, Space, Subdomain
from ..domain.storage import filled
from ..parallel import ThreadPool
from ..regularisers import regulariser_of


@dataclass(kw_only=True)
class LocalProblem(Objective):
    """Minimise ½ ‖div p + g‖² + (mu / 2) ‖p - centre‖² on a patch, with p within `bound`.

    Frozen neighbours go into `g`, a partition of unity into `bound`, and a proximal step into `mu`
    and `centre`. On a cell that is not `free`, u is fixed at g and the term is g div p: with g = 0
    there, flux leaves the patch at no cost. A method may change the values of `g`, `bound`,
    `mu` and `centre` between solves.

    Attributes
    ----------
    g, mu, centre
        The data: a cell field, a number, and a face field or, if `mu` is 0, None.
    bound, regulariser
        A number or an array, which bounds each group of faces of the regulariser.
    isotropic, paired, smoothing
        What the regulariser is. It is `isotropic` if a group has a cell's forward faces and all
        channels. Otherwise a group is one face, in one channel or if `paired` in two.
    free
        The cells on which u varies, by default all.
    space
        The patch.
    u, p
        The starting point, which a solver overwrites in place with its answer. At the optimum
        u = g + div p on free cells.
    warm
        Whether `u` carries over from the last answer, and so needs only small steps.
    drift
        If `u` and `p` are just as the last solve left them, so that it can be continued: about the
        share of the cells whose data has changed since. Otherwise None.
    """

    space: Space
    u: np.ndarray
    p: np.ndarray
    warm: bool = True
    drift: float | None = None
    isotropic: bool = False
    paired: bool = False
    smoothing: float = 0.0
    _described: tuple[bool, bool, float] = (False, False, 0.0)

    def __post_init__(self) -> None:
        # A caller may give the regulariser by its description, also to `dataclasses.replace`.
        if (self.isotropic, self.paired, self.smoothing) != self._described:
            tv = "isotropic" if self.isotropic else "anisotropic"
            self.regulariser = regulariser_of(tv, self.smoothing, self.paired)
        self.isotropic = "isotropic" in self.regulariser.features
        self.paired = "moduli" in self.regulariser.features
        self.smoothing = self.regulariser.smoothing
        self._described = (self.isotropic, self.paired, self.smoothing)

    def restricted(self, subdomain: Subdomain) -> LocalProblem:
        """Return a copy of this problem, posed on a whole rank, on a subdomain's patch alone."""
        bound = self.bound
        if isinstance(bound, np.ndarray) and bound.ndim:
            groups = subdomain.cells if self.regulariser.joins_axes else subdomain.faces
            bound = subdomain.part_of(bound, groups)

        def restrict(field: np.ndarray | None) -> np.ndarray | None:
            return None if field is None else subdomain.restrict(field)

        return replace(
            self,
            space=subdomain.space,
            g=subdomain.restrict(self.g),
            data_weight=restrict(self.data_weight),
            lower=restrict(self.lower),
            upper=restrict(self.upper),
            bound=bound,
            u=subdomain.restrict(self.u),
            p=subdomain.restrict_faces(self.p),
        )

    def take(self, other: LocalProblem) -> None:
        """Take the data, the bound and the starting point of another problem on the same patch."""
        self.g[...] = other.g
        self.u[...] = other.u
        self.p[...] = other.p
        self.bound = other.bound
        self.warm = other.warm

    def close_bound(self) -> None:
        """Make an anisotropic bound zero on the boundary, which between joined patches is inner."""
        shape = self.regulariser.bound_shape(self.p.shape)
        self.bound = filled(shape, self.p.dtype, self.bound, None)
        self.space.close(self.bound[:, np.newaxis])

    def fix_ring(self, subdomain: Subdomain, values: np.ndarray | float) -> None:
        """Fix u at `values` (a number, or a field on the patch) on the ring of the patch."""
        self.free = subdomain.inside
        for field in (self.g, self.u):
            self.space.hold(self.free, values, field)

    def primal(self, p: np.ndarray, out: np.ndarray) -> None:
        """Write g + div p into the free cells of `out`, and g into the others."""
        np.add(self.g, self.space.div(p, out), out=out)
        if self.free is not None:
            self.space.hold(self.free, self.g, out)

    def project(self, p: np.ndarray) -> None:
        """Move a face field, in place, to the nearest one within `bound`."""
        self.space.close(p)
        self.regulariser.project(p, self.bound)

    def start_from_p(self) -> None:
        """Make `p` feasible, and replace `u` by the primal point of `p`."""
        self.project(self.p)
        self.primal(self.p, self.u)
        self.warm = False

    def error(self) -> float:
        """Return the absolute duality gap of `u` and `p`, which must be feasible."""
        return float(self.space.measure(self, self.u, self.p, None, ThreadPool())[1])
