"""The regularisers: norms of groups of entries of K u."""

from ..options.parsing import chosen
from .anisotropic import Anisotropic
from .base import Bound, Regulariser
from .isotropic import Isotropic
from .moduli import Moduli
from .smoothed import Smoothed

__all__ = [
    "REGULARISERS",
    "Anisotropic",
    "Bound",
    "Isotropic",
    "Moduli",
    "Regulariser",
    "Smoothed",
    "regulariser_of",
]

#: The names that ``tv`` takes.
REGULARISERS: dict[str, Regulariser] = {"anisotropic": Anisotropic(), "isotropic": Isotropic()}


def regulariser_of(
    tv: str | Regulariser, smoothing: float = 0.0, paired: bool = False
) -> Regulariser:
    """Return what ``tv`` and ``smoothing`` stand for.

    Channels are `paired` if they are the real and the imaginary parts of complex values.
    """
    regulariser = tv if isinstance(tv, Regulariser) else chosen("tv", tv, REGULARISERS)
    if paired and regulariser == Anisotropic():
        regulariser = Moduli()
    if paired and regulariser.joined_channels(2) == 1:
        raise ValueError(f"{regulariser} keeps the two parts of a complex value apart")
    if not smoothing:
        return regulariser
    if regulariser == Moduli():
        raise ValueError('smoothing of complex values needs tv="isotropic"')
    if regulariser not in REGULARISERS.values():
        raise ValueError('smoothing needs tv="anisotropic" or "isotropic"')
    return Smoothed(regulariser, smoothing)
