"""What the two substructuring methods share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from ..domain import Interface, Subdomain
from ..local import LocalProblem
from ..model import Model
from ..options import Options
from .base import DecompositionMethod
from .coarse_start import coarse_start


class Substructuring(DecompositionMethod):
    """A method on subdomains that do not overlap, and that meet in the faces of an interface."""

    flatten = True
    citation = "LeePark2020"
    handles = DecompositionMethod.handles | {"general mesh"}
    subdomains: Sequence[Subdomain]
    problems: Sequence[LocalProblem]

    @classmethod
    def single_precision(cls, model: Model, options: Options) -> bool:
        """Choose float32 whenever the local solver gains by it."""
        return cls.local_solver(options).single_precision

    def setup(self) -> None:
        """Start from coarser grids, unless the papers' stopping rule asks for their start too."""
        if self.options.get("coarse", self.options.stops_on_gap):
            coarse_start(self)
        # On a large problem, collecting and checking an iterate costs as much as a step.
        self.check_every = 4 if self.domain.size > 2**17 and self.joins else 1

    def set_interface(self, interface: Interface) -> None:
        """Keep the interface, and about the share of all cells that touch it."""
        faces = self.domain.layout.sum(interface.owned.sum())
        self.interface = interface
        self.border = 2 * faces / self.domain.size

    def restricted(self, subdomain: Subdomain) -> LocalProblem:
        """Return the problem on a patch. Between solves, only its data will change."""
        return replace(self.whole.restricted(subdomain), drift=self.border)

    @abstractmethod
    def iterate(self) -> None:
        """Take one iteration on the local problems and the interface."""

    def collect(self, k: int) -> None:
        """Copy the answer of local problem `k` into `u` and `p`."""
        self.subdomains[k].place(self.problems[k].u, self.u)
        self.subdomains[k].place_faces(self.problems[k].p, self.p)

    def publish(self) -> None:
        """Bring `u`, `p` and `jump` up to date."""
        self.domain.team.map(self.collect, range(len(self.problems)))

    def step(self, publish: bool = True) -> None:
        """Take one iteration."""
        self.iterate()
        if publish:
            self.publish()

    def advance(self, steps: int) -> None:
        """Take `steps` iterations, and update `u` and `p` only after the last."""
        for _ in range(steps - 1):
            self.step(publish=False)
        self.step()
