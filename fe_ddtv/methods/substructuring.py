"""What the two substructuring methods share."""

from collections.abc import Sequence

from ..domain import Subdomain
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

    def collect(self, k: int) -> None:
        """Copy the answer of local problem `k` into `u` and `p`."""
        self.subdomains[k].place(self.problems[k].u, self.u)
        self.subdomains[k].place_faces(self.problems[k].p, self.p)
