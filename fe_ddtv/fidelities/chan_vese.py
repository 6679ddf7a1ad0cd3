"""The data term of a segmentation."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .base import Coefficient, Fidelity


class ChanVese(Fidelity):
    """The fidelity ∫ u (f - c₁)² + (1 - u) (f - c₀)² with 0 ≤ u ≤ 1, which segments f.

    u is a scalar also if f is a vector. The solver's result has `mask` and `means`.

    Parameters
    ----------
    f, missing, data_weight
        As for `Fidelity`.
    means
        The values c₀ and c₁ of the two phases. By default they are estimated.
    """

    default_weight = 0.05

    def __init__(
        self,
        f: Coefficient,
        means: ArrayLike | None = None,
        *,
        missing: Coefficient | None = None,
        data_weight: Coefficient | None = None,
    ) -> None:
        super().__init__(f, missing=missing, data_weight=data_weight)
        self.means = means
