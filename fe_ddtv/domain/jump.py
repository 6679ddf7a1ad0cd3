"""The jump across the interface between subdomains."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from ..parallel.petsc import after_cleanup, petsc
from .base import Domain
from .grid.space import Grid

if TYPE_CHECKING:
    from petsc4py.PETSc import Mat


class JumpOperator:
    """The operator B that measures how far a torn RT0 field is from being continuous.

    A torn field is a list with a face field for each of this rank's subdomains, in which every
    interface face occurs twice. B sums the two outward fluxes, so its kernel is RT0, and its
    squared norm is 2.

    Parameters
    ----------
    domain
        The decomposed domain.
    joined
        Whether a torn field is one array, on `Domain.joined_subdomains`.

    Attributes
    ----------
    subdomains
        The subdomains on whose patches a torn field lives.
    interface
        The faces that the rows of ``B(torn)`` stand for.

    Examples
    --------
    >>> from fe_ddtv import GridDomain
    >>> domain = GridDomain((6, 6), subdomains=(2, 2))
    >>> B = JumpOperator(domain)
    >>> B(B.tear(domain.space.faces(values=1.0))).any()
    np.False_
    """

    def __init__(self, domain: Domain, joined: bool = False) -> None:
        self.subdomains = domain.joined_subdomains() if joined else domain.subdomains()
        self.interface = domain.interface(joined)

    def tear(self, p: np.ndarray) -> list[np.ndarray]:
        """Return the torn copy of a face field whose halo is up to date."""
        torn = [subdomain.restrict_faces(p) for subdomain in self.subdomains]
        for subdomain, side, local in zip(self.subdomains, self.interface.sides, torn, strict=True):
            # Of the faces that the ring owns, only those of the interface are the subdomain's.
            fluxes = side.read(local)
            if isinstance(subdomain.space, Grid):  # on a mesh it owns no others
                subdomain.space.hold(subdomain.inside, 0.0, local)
            side.add(fluxes - side.read(local), local)
        return torn

    def mean(self, torn: Sequence[np.ndarray]) -> np.ndarray:
        """Return the mean of the two copies of each interface flux."""
        sides = self.interface.sides
        return self.interface.assemble(s.read(p) for s, p in zip(sides, torn, strict=True)) / 2

    def __call__(self, torn: Sequence[np.ndarray]) -> np.ndarray:
        """Return B applied to a torn field: a row per interface face, a column per channel."""
        pairs = zip(self.interface.sides, torn, strict=True)
        return self.interface.assemble(side.signs * side.read(p) for side, p in pairs)

    def adjoint(
        self, multipliers: np.ndarray, add_to: list[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """Return the torn field B* applied to `multipliers`, added to `add_to` if that is given."""
        torn = add_to or [subdomain.space.faces() for subdomain in self.subdomains]
        for side, p in zip(self.interface.sides, torn, strict=True):
            side.add(side.signs * multipliers.take(side.slots, axis=0), p)
        return torn

    def mat(self) -> Mat:
        """Return B as a new PETSc Mat.

        A rank's columns are its torn field, flattened and concatenated. Its rows are those of
        ``B(torn)[interface.owned]``, flattened. It is on the domain's communicator, and the
        caller's to destroy.
        """
        PETSc = petsc("the jump operator as a Mat")
        interface = self.interface
        layout = self.interface.layout
        shapes = [subdomain.space.face_shape for subdomain in self.subdomains]
        channels = shapes[0][1]
        sizes = [prod(shape) for shape in shapes]
        local = np.array([interface.owned.sum() * channels, sum(sizes)])
        before = layout.comm.scan(local) - local if layout.comm else 0 * local
        rows = np.zeros((len(interface.owned), channels))
        rows[interface.owned] = before[0] + np.arange(local[0]).reshape(-1, channels)
        interface.links.exchange(rows.T, add=True)
        entries = []
        for side, shape, first in zip(
            interface.sides, shapes, np.cumsum([0, *sizes]), strict=False
        ):
            columns = side.read(np.arange(prod(shape)).reshape(shape)) + before[1] + first
            entries.append(np.broadcast_arrays(rows[side.slots], columns, side.signs))
        i, j, values = (np.concatenate([e[k].ravel() for e in entries]) for k in range(3))
        matrix = PETSc.Mat().create(after_cleanup(layout.program_comm))
        matrix.setSizes(((local[0], None), (local[1], None)))
        matrix.setType("aij")
        matrix.setPreallocationCOO(i.astype(PETSc.IntType), j.astype(PETSc.IntType))
        matrix.setValuesCOO(values)
        return matrix
