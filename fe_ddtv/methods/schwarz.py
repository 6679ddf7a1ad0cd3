"""What the Schwarz methods share: an overlap, a sweep over colours, and a relaxation."""

import warnings
from collections.abc import Sequence
from typing import ClassVar

from ..domain import Subdomain
from ..options import Options
from .base import DecompositionMethod


class Schwarz(DecompositionMethod):
    """A method that corrects the iterate on coloured subdomains, all at once or colour by colour.

    Attributes
    ----------
    default_overlap, additive_by_default
        The defaults of ``ddtv_overlap`` and ``ddtv_sweep``.
    """

    default_overlap: ClassVar[int] = 0
    additive_by_default: ClassVar[bool] = False

    @classmethod
    def overlap(cls, options: Options) -> int:
        """Return the cells by which each subdomain grows."""
        return options.get("overlap", cls.default_overlap)

    @classmethod
    def additive(cls, options: Options) -> bool:
        """Tell whether all colours start from the same iterate."""
        return options.additive(cls.additive_by_default)

    @classmethod
    def halo(cls, options: Options) -> int:
        """Return the overlap and one ring."""
        return cls.overlap(options) + 1

    @property
    def colours(self) -> int:
        """The number of colours, on all ranks together."""
        return self.domain.colours(self.overlap(self.options))

    def stages(self, subdomains: Sequence[Subdomain]) -> list[list[int]]:
        """Return the indices of the subdomains to solve on together, for each stage of a sweep.

        All ranks have the same number of stages, and must go through their empty ones too.
        """
        if self.additive(self.options):
            return [list(range(len(subdomains)))]
        return [
            [k for k, subdomain in enumerate(subdomains) if subdomain.colour == colour]
            for colour in range(self.colours)
        ]

    def relaxation(self, proven: float | None = None) -> float:
        """Return ``ddtv_relaxation``, and warn if it is above `proven`, which is its default.

        That limit is by default 1 / colours for an additive sweep, and 1 for a multiplicative one.
        """
        if proven is None:
            proven = 1 / self.colours if self.additive(self.options) else 1.0
        omega = self.options.get("relaxation", proven)
        if omega > proven * (1 + 1e-12):
            warnings.warn(
                f"ddtv_relaxation {omega:g} is outside the proven range (0, {proven:.4g}], "
                "so the method may not converge",
                RuntimeWarning,
                stacklevel=2,
            )
        return omega
