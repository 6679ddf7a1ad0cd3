"""Overlapping subspace correction with a coarse space, for the smoothed model."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, cast

import numpy as np

from ..domain import GridDomain
from ..domain.space import indicator
from ..local.lagged_diffusivity import Linearisation
from ..model import Model
from ..options import Options
from .primal_schwarz import PrimalSchwarz

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class TwoLevel(PrimalSchwarz):
    """Sweep over overlapping subdomains, and then correct u by a coarse function.

    With A(u) = 1 - div a grad for the diffusivity a of u, and P the coarse space's basis::

        for each colour:
            u = the solution of A(u) u' = f on its subdomains, with u' = u outside them
        u += P (P* A(u) P)^-1 P* (f - A(u) u)

    Without the last line (``ddtv_coarse false``) this is the paper's DD, and with it DDC. No line
    raises the energy, and since that is smooth the iteration cannot stall.

    References
    ----------
    Xu, Tai and Wang (2010), Algorithms SSC and DDC, with equations (19) and (20).
    """

    citation = "XuTaiWang2010"
    handles = PrimalSchwarz.handles | {"smoothing"}
    sub_type = "lagged_diffusivity"
    default_overlap = 2
    may_stall = False
    patience = None

    @classmethod
    def objection(cls, model: Model, options: Options) -> str | None:
        """Refuse a model without smoothing."""
        reason = super().objection(model, options)
        return reason if model.regulariser.smoothing else "it needs smoothing above 0"

    def setup(self) -> None:
        """Pose the local problems, and make the coarse space."""
        super().setup()
        coarse = self.options.get("coarse", True)
        self.basis = coarse_basis(cast(GridDomain, self.domain)) if coarse else None

    def take_data(self) -> None:
        """Pose the local problems again. The coarse space does not depend on the data."""
        super().take_data()

    def step(self) -> None:
        """Take one sweep and one coarse correction."""
        super().step()
        if self.basis is not None:
            self.u += self.coarse_correction(self.basis)
        self.p[...] = Linearisation(self.whole).flux

    def coarse_correction(self, P: csr_array) -> np.ndarray:
        """Solve the Galerkin system, which is small enough for every rank to do so."""
        from scipy.sparse.linalg import spsolve

        domain = self.domain
        A, residual = Linearisation(self.whole).system()
        restriction = P.T.multiply(indicator(domain.space, domain.owned).ravel()).tocsr()
        matrix = restriction @ (A.tocsr() @ P)
        rhs = domain.layout.sum(restriction @ residual)
        if domain.layout.comm is not None:
            matrix = domain.layout.comm.allreduce(matrix)
        return (P @ np.atleast_1d(spsolve(matrix, rhs))).reshape(self.u.shape)


def coarse_basis(domain: GridDomain) -> csr_array:
    """Return, on a rank's cells, the multilinear hat functions of the subdomains' corners."""
    from scipy import sparse

    cut = domain.decomposition
    factors = [sparse.eye_array(domain.space.channels)]
    for axis, side in enumerate(domain.block):
        corners = [cut.cut(axis, k) for k in range(cut.counts[axis])]
        nodes = np.unique([*corners, cut.shape[axis] - 1])
        cells = np.arange(side.start, side.stop)
        hats = [np.interp(cells, nodes, values) for values in np.eye(len(nodes))]
        factors.append(sparse.csr_array(np.transpose(hats)))
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, "csr"), factors))
