"""The sum of the moduli of complex jumps."""

from dataclasses import dataclass

from .isotropic import Isotropic


@dataclass(frozen=True)
class Moduli(Isotropic):
    """Anisotropic TV of complex values, whose two parts are neighbouring channels."""

    joins_axes = False
    features = frozenset({"moduli"})

    def joined_channels(self, channels: int) -> int:
        return 2
