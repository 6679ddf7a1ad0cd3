"""The data terms."""

from __future__ import annotations

from typing import Any


class L2:
    """The fidelity ½ ∫ (u - f)², for Gaussian noise.

    Parameters
    ----------
    f
        The data, a DG0 Function. A solver reads its values anew at each solve.
    """

    def __init__(self, f: Any) -> None:
        self.f = f
